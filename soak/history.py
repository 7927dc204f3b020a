"""Calls on single keys, as their callers saw them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import msgspec

Kind = Literal["get", "put", "delete", "cas", "incr"]
Outcome = Literal["ok", "rejected", "unknown"]
Result = str | bool | int | None


class Call(msgspec.Struct, frozen=True, gc=False):
    key: str
    kind: Kind
    arguments: tuple[str | int | None, ...]
    """Those that follow the key."""
    began_s: float
    ended_s: float
    outcome: Outcome = "ok"
    """A rejected call never takes effect. An unknown one may, at any time after it began."""
    result: Result = None

    def __str__(self) -> str:
        arguments = ", ".join(map(repr, (self.key, *self.arguments)))
        result = repr(self.result) if self.outcome == "ok" else self.outcome
        return (
            f"{self.kind}({arguments}) -> {result} from {self.began_s:.4f} to {self.ended_s:.4f} s"
        )


def save(path: Path, calls: Iterable[Call]) -> None:
    """As JSON, a call to a line."""
    path.write_bytes(msgspec.json.Encoder().encode_lines(calls))


def load(path: Path) -> list[Call]:
    return msgspec.json.Decoder(Call).decode_lines(path.read_bytes())
