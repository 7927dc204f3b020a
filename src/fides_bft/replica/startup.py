"""Opening a replica's log, and deciding whether it is safe to go on from it."""

from fides_bft.base import codec, crypto
from fides_bft.base.codec import Record
from fides_bft.consensus.messages import Conflict, Watermark
from fides_bft.errors import Halt
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.storage.dag_store import Journal
from fides_bft.storage.dag_stores import Logbook
from fides_bft.storage.disk import Disk
from fides_bft.storage.snapshot_store import Shelf

PROOF_FILE = "conflict.msgpack"


class Proof(Record, frozen=True):
    """Enough for anyone to check that an enclave of this epoch is broken."""

    epoch: Epoch
    conflict: Conflict


def create_journal(genesis: Epoch, identity: crypto.Signer, disk: Disk) -> None:
    """For a founder. From then on, a missing log is one that was lost."""
    journal = Logbook(disk, identity, lambda _: None).open(genesis)
    if not journal.exists:
        journal.create(signed=0)
    journal.close()


def open_journal(logbook: Logbook, disk: Disk, epoch: Epoch, is_unsigned: bool) -> Journal:
    """`is_unsigned` says that with no log for the epoch, this member has signed nothing in it."""
    journal = logbook.open(epoch)
    if journal.conflict:
        raise conflict_found(epoch, disk, journal.conflict)
    if not journal.exists:
        journal.create(signed=0 if is_unsigned else None)
    elif journal.signed is None:
        journal.append([Watermark(None)], sync=True)
    return journal


def check_data(
    anchor: Epoch, disk: Disk, logbook: Logbook, shelf: Shelf, progress: Progress
) -> None:
    """For a member of `anchor`: refuse data that is not whole, if no peer can be relied on."""
    if not (journal := logbook.find(anchor.number)):
        logbook.damage.append(f"{disk.describe('log-*')} is missing")
    for number in range(progress.epoch, anchor.number):
        logbook.find(number)  # They are about to be replayed.
    if logbook.damage:
        check_repairable(anchor, logbook.damage[0])
    if anchor.committee.faults > 0 or journal is None:
        return
    current = logbook.find(progress.epoch)
    # A commit is synced before it is saved, unless the state came from a peer's snapshot.
    is_taken = len(anchor.members) > 1 and any(
        held.checkpoint.position == progress.position for held in shelf.certified
    )
    if current and progress.cursor.anchor > current.top and not is_taken:
        check_repairable(anchor, f"{disk.describe('log-*')} is cut short or an old copy")
    needed = progress.epoch, max(0, progress.cursor.anchor - anchor.charter.horizon_rounds)
    if logbook.floor(anchor.number) > needed or (anchor.charter.origin and not progress.position):
        cause = shelf.damage[0] if shelf.damage else f"{disk.describe('snapshot-*')} is missing"
        check_repairable(anchor, cause)


def check_repairable(epoch: Epoch, cause: str) -> None:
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
        epoch.members[stamp.source].name for stamp in (conflict.first, conflict.second)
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
