"""Opening a replica's log, and deciding whether it is safe to go on from it."""

from fides_bft.base import codec, crypto
from fides_bft.base.codec import Record
from fides_bft.consensus.messages import Conflict, Watermark
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.storage.dag_store import DagStore
from fides_bft.storage.dag_stores import DagStores
from fides_bft.storage.disk import Disk
from fides_bft.storage.snapshot_store import SnapshotStore

PROOF_FILE = "conflict.msgpack"


class Proof(Record, frozen=True):
    """Enough for anyone to check that an enclave of this epoch is broken."""

    epoch: Epoch
    conflict: Conflict


def create_dag_store(genesis: Epoch, identity: crypto.Signer, disk: Disk) -> None:
    """For a founder. From then on, a missing log is one that was lost."""
    dag_store = DagStores(disk, identity, lambda _: None).open(genesis)
    if not dag_store.exists:
        dag_store.create(signed=0)
    dag_store.close()


def open_dag_store(
    dag_stores: DagStores, disk: Disk, epoch: Epoch, has_signed_nothing: bool
) -> DagStore:
    """`has_signed_nothing` holds if the epoch has no log. Otherwise a missing log was lost."""
    dag_store = dag_stores.open(epoch)
    if dag_store.conflict:
        raise conflict_found(epoch, disk, dag_store.conflict)
    if not dag_store.exists:
        dag_store.create(signed=0 if has_signed_nothing else None)
    elif dag_store.signed is None:
        dag_store.append([Watermark(None)], sync=True)
    return dag_store


def check_data(
    trusted_epoch: Epoch,
    disk: Disk,
    dag_stores: DagStores,
    snapshot_store: SnapshotStore,
    progress: Progress,
) -> None:
    """For a member of that epoch: refuse data that is not whole, if no peer can be relied on."""
    if not (dag_store := dag_stores.find(trusted_epoch.number)):
        dag_stores.damage.append(f"{disk.describe('log-*')} is missing")
    for number in range(progress.epoch, trusted_epoch.number):
        dag_stores.find(number)  # They are about to be replayed.
    if dag_stores.damage:
        halt_unless_peers_can_repair(trusted_epoch, dag_stores.damage[0])
    if trusted_epoch.committee.faults > 0 or dag_store is None:
        return
    current = dag_stores.find(progress.epoch)
    # A commit is synced before it is saved, unless the state came from a peer's snapshot.
    is_from_a_peer = len(trusted_epoch.members) > 1 and any(
        held.checkpoint.position == progress.position for held in snapshot_store.certified
    )
    if current and progress.cursor.anchor > current.top and not is_from_a_peer:
        halt_unless_peers_can_repair(
            trusted_epoch, f"{disk.describe('log-*')} is cut short or an old copy"
        )
    needed = (
        progress.epoch,
        max(0, progress.cursor.anchor - trusted_epoch.charter.horizon_rounds),
    )
    if dag_stores.floor(trusted_epoch.number) > needed or (
        trusted_epoch.charter.origin and not progress.position
    ):
        cause = (
            snapshot_store.damage[0]
            if snapshot_store.damage
            else f"{disk.describe('snapshot-*')} is missing"
        )
        halt_unless_peers_can_repair(trusted_epoch, cause)


def halt_unless_peers_can_repair(epoch: Epoch, cause: str) -> None:
    if epoch.committee.faults == 0:
        raise Halt(
            f"{cause}, and a cluster of {len(epoch.members)} cannot repair a replica from its"
            " peers. Put the data back, or make a new cluster with `fides restore`: from a backup,"
            " or from the other replica's folder with `--unverified`"
        )


def conflict_found(epoch: Epoch, disk: Disk, conflict: Conflict) -> Halt:
    file = disk.open(PROOF_FILE)
    file.write(0, codec.encode(Proof(epoch, conflict)))
    file.close()
    first, second = (
        epoch.members[header.source].name for header in (conflict.first, conflict.second)
    )
    if first != second:
        what, so = f"the enclaves of {first} and {second} drew different coins", "one is broken"
    elif epoch.charter.trusts("mc"):
        what, so = f"the enclave of {first} signed two vertices", "it is broken or was rolled back"
    else:
        what, so = f"{first} signed two vertices", "more is wrong than this protocol survives"
    return Halt(
        f"{what} for round {conflict.first.round} of epoch {epoch.number}, so {so}. The proof"
        f" is in {disk.describe(PROOF_FILE)}. Make a new cluster from a backup, without that"
        " machine"
    )
