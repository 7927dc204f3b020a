"""Reading a backup, in order to found a new cluster on it."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fides_bft.cluster.config import Cluster
from fides_bft.cluster.founding import Origin
from fides_bft.errors import ConfigError
from fides_bft.genesis import Genesis
from fides_bft.replica.checkpoints import block_bytes
from fides_bft.replica.executor import notes_for_new_cluster
from fides_bft.storage.disk import RealFile
from fides_bft.storage.snapshots import Damaged, SnapshotFile, read_trailer


@contextmanager
def open_backup(path: Path, cluster_toml: Path | None) -> Iterator[tuple[Genesis, Origin]]:
    """The cluster that made a backup, and its state, checked against that cluster's signatures.

    A backup names its own cluster. Given `cluster_toml`, it must be that one's instead, and then
    a replica's own snapshot file serves as well.
    """
    if not path.is_file():
        raise ConfigError(f"{path} is not a file: name one that `fides backup` made")
    with closing(RealFile(path, os.O_RDONLY)) as file:
        owner, trailer = read_trailer(file, str(path))
        if cluster_toml:
            genesis = Cluster.load(cluster_toml).genesis
        elif trailer.cluster_toml:
            genesis = Cluster.parse(trailer.cluster_toml, path).genesis
        else:
            raise ConfigError(f"{path} is a replica's snapshot: name its cluster with --signed-by")
        if owner != genesis.id or not trailer.certificate.is_valid(genesis):
            raise Damaged(f"{path} is not signed by the members of cluster {genesis.id.hex()}")
        snapshot = SnapshotFile(file, str(path), block_bytes(genesis.checkpoint_bytes))
        notes, chunks = snapshot.contents(trailer.certificate.checkpoint)
        yield genesis, Origin(*notes_for_new_cluster(notes), chunks)
