"""Opening a replica's log, and deciding whether it is safe to go on from it."""

from fides_bft import codec, crypto
from fides_bft.consensus.messages import Conflict, Watermark
from fides_bft.errors import Halt
from fides_bft.genesis import Genesis
from fides_bft.replica.executor import Progress
from fides_bft.storage.disk import Disk
from fides_bft.storage.journal import Journal
from fides_bft.storage.log import Log
from fides_bft.storage.shelf import Shelf

_EVIDENCE = "conflict.msgpack"


def member_index(genesis: Genesis, identity: crypto.Signer) -> int:
    return [member.key for member in genesis.members].index(identity.key)


def _journal(genesis: Genesis, identity: crypto.Signer, disk: Disk) -> Journal:
    owner = crypto.digest("log owner", genesis.id, identity.key)
    log = Log(disk, owner, identity.secret, segment_bytes=genesis.checkpoint_bytes // 2)
    return Journal(log, len(genesis.members), member_index(genesis, identity))


def create_journal(genesis: Genesis, identity: crypto.Signer, disk: Disk) -> None:
    """Only founding does this. From then on, a missing log is one that was lost."""
    journal = _journal(genesis, identity, disk)
    journal.create(signed=0)
    journal.close()


def open_journal(genesis: Genesis, identity: crypto.Signer, disk: Disk) -> Journal:
    journal = _journal(genesis, identity, disk)
    journal.recover()
    if journal.conflict:
        raise conflict_found(genesis, disk, journal.conflict)
    if not journal.exists:
        journal.damage.append(f"{disk.describe('log-*')} is missing")
    if journal.damage and genesis.committee.faults == 0:
        raise beyond_repair(genesis, journal.damage[0])
    if not journal.exists:
        journal.create(signed=None)
    elif journal.signed is None:
        journal.append([Watermark(None)], sync=True)
    return journal


def check_state(
    genesis: Genesis, disk: Disk, journal: Journal, shelf: Shelf, progress: Progress
) -> None:
    """Refuse a state that the log cannot bring up to date, if no peer can be relied on to."""
    if genesis.committee.faults > 0:
        return
    if progress.cursor.anchor > journal.top:  # A commit is synced before any state rests on it.
        raise beyond_repair(genesis, f"{disk.describe('log-*')} is cut short or an old copy")
    reached = journal.floor <= max(0, progress.cursor.anchor - genesis.horizon_rounds)
    if not reached or (genesis.origin and not progress.position):
        cause = shelf.damage[0] if shelf.damage else f"{disk.describe('snapshot-*')} is missing"
        raise beyond_repair(genesis, cause)


def beyond_repair(genesis: Genesis, cause: str) -> Halt:
    return Halt(
        f"{cause}, and a cluster of {len(genesis.members)} cannot repair a replica from its peers."
        " Put the data back, or make a new cluster from a backup with `fides restore`"
    )


def conflict_found(genesis: Genesis, disk: Disk, conflict: Conflict) -> Halt:
    file = disk.open(_EVIDENCE)
    file.write(0, codec.encode(conflict))
    file.close()
    return Halt(
        f"the enclave of {genesis.members[conflict.first.source].name} signed two vertices for"
        f" round {conflict.first.round}, so it is broken or was rolled back. The proof is in"
        f" {disk.describe(_EVIDENCE)}. Make a new cluster from a backup, without that machine"
    )
