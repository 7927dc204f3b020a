"""Whether a replica's data folder holds all that its member has ever signed.

If so, the replica has signed nothing in an epoch that it has no log for. If not, that says nothing,
and neither does `cluster.toml`, which may be an old copy. It must then hear from every peer.
"""

from fides_bft.base import codec, crypto
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.epoch_driver import Term
from fides_bft.storage.dag_stores import Logbook, journal_owner
from fides_bft.storage.disk import Disk
from fides_bft.storage.record_files import Slips

_FILE = "continuity"
_IS_UNBROKEN = codec.Decoder(bool)


def record_new_member(epoch: Epoch, identity: crypto.Signer, disk: Disk) -> None:
    """For a key that was made just now, in order to join the cluster."""
    Slips(disk, journal_owner(epoch.cluster, identity)).write({_FILE: True})


class Continuity:
    def __init__(self, anchor: Epoch, key: bytes, slips: Slips, logbook: Logbook) -> None:
        self._slips = slips
        self._first = anchor.number
        self.is_current = False
        """Whether a roll call since this start has shown that the data is no old copy."""
        self._recovered: tuple[int, int] | None = None
        stored = slips.read(_FILE, _IS_UNBROKEN)
        self.is_unbroken = any(stored)
        if key in anchor.seats:
            journal = logbook.find(anchor.number)
            has_its_log = journal is not None and journal.signed is not None
            is_unbroken = has_its_log and all(stored)
        else:
            is_unbroken = any(stored)
        if stored != [is_unbroken]:
            self._record(is_unbroken)

    def observe(self, term: Term) -> None:
        if not term.is_member or term.epoch.number < self._first:  # We only replay earlier ones.
            return
        roll_call, number = term.consensus.roll_call, term.epoch.number
        self.is_current |= roll_call.finished
        if roll_call.signed is None:
            if self.is_unbroken:
                self._record(False)
            self.is_current, self._recovered = False, None
        elif roll_call.finished and not self.is_unbroken:
            if self._recovered is None or self._recovered[0] != number:
                self._recovered = number, roll_call.signed
            # A commit past the roll call shows that no later epoch had begun by then.
            if term.consensus.dag.cursor.anchor > self._recovered[1]:
                self._record(True)

    def _record(self, is_unbroken: bool) -> None:
        self._slips.write({_FILE: is_unbroken})
        self.is_unbroken = is_unbroken
