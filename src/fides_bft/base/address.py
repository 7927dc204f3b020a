"""Where a replica listens."""

import re
from typing import NamedTuple

from fides_bft.errors import ConfigError

_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%]+)\]|([A-Za-z0-9._-]{1,253})):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _FORM.fullmatch(text.strip())
        if not match or not 0 < int(match[3]) < 65536:
            raise ConfigError(f"{text!r} is no address: write HOST:PORT, or [IPV6]:PORT")
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
