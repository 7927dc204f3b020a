import math
import os
from dataclasses import dataclass
from pathlib import Path

from fides_bft.base import crypto
from fides_bft.cluster import config, files
from fides_bft.cluster.config import Cluster
from fides_bft.errors import ConfigError

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Settings:
    """What a client is given. Whether its key is listed now, only the replicas can say."""

    cluster: Cluster
    signer: crypto.Signer
    timeout_s: float
    session: bytes | None = None
    """By default a random one. It picks the replica to try first, and must not be used twice."""

    @classmethod
    def load(cls, cluster: Location, key: Location | None, timeout_s: float) -> "Settings":
        if not isinstance(timeout_s, int | float) or not 0 < timeout_s < math.inf:
            raise ConfigError(
                f"the timeout must be a positive number of seconds, not {timeout_s!r}"
            )
        path = config.cluster_file(cluster)
        if key is None:
            key, member = (path.parent / n for n in (config.CLIENT_KEY_FILE, config.IDENTITY_FILE))
            key = member if member.exists() and not key.exists() else key
        return cls(Cluster.load(path), files.read_key(Path(key)), timeout_s)
