"""Carries out `version1.resumption`, as `Resumer` does the later one."""

import math

from fides_bft.base import codec
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.ports import PeerMessage, Ports
from fides_bft.replica.reconfiguration.unanimous_recovery import Situation
from fides_bft.replica.version1.unanimous_recovery import Promise, Resumption, Stance, Vacancy
from fides_bft.storage.record_files import Slips

_PROMISE = codec.Decoder(Promise)
_FILE = "promise"


class Version1Resumer:
    only_follows = False
    has_lost_peers = False
    """Only their cards tell."""

    def __init__(self, ports: Ports, slips: Slips, epoch: Epoch) -> None:
        self._ports = ports
        self._slips = slips
        self._epoch = epoch
        promise = next(iter(slips.read(_FILE, _PROMISE)), None)
        self.resumption = Resumption(epoch, ports.identity.key, promise)
        self._saved = self.resumption.promise
        self._is_vacant = False

    @property
    def is_frozen(self) -> bool:
        return self.resumption.promise is not None

    def last_position(self) -> float:
        last = self.resumption.last_position
        return math.inf if last is None else last

    def unheard(self) -> list[str] | None:
        return self.resumption.unheard() if self.is_frozen else None

    def successor(self, end: Progress) -> Epoch | None:
        return self.resumption.successor(end)

    def about_to_execute(self, position: int) -> None:
        self.resumption.about_to_execute(position)
        self._save()

    def reconnected(self, peer: bytes) -> None:
        """Its last word stands."""

    def hear(self, peer: bytes, message: PeerMessage) -> None:
        if isinstance(message, Stance) and message.epoch == self._epoch.number:
            self.resumption.hear(peer, message)
        elif isinstance(message, Vacancy) and message.epoch == self._epoch.number:
            self.resumption.vacant.add(peer)

    def share(self, peer: bytes) -> None:
        if self._is_vacant:
            self._ports.outbox.send(peer, Vacancy(self._epoch.number))
        if self.resumption.stance:
            self._ports.outbox.send(peer, self.resumption.stance)

    def poll(self, now: Situation, is_spent: bool) -> None:
        resumption, me, before = self.resumption, self._ports.identity.key, self.resumption.stance
        self._is_vacant = is_spent and me not in now.cards
        if is_spent:
            resumption.vacant.add(me)
        resumption.poll(now.cards, now.progress.position, not now.is_closed, now.deal)
        self._save()
        if resumption.stance != before and resumption.stance:
            self._ports.outbox.send(None, resumption.stance)

    def _save(self) -> None:
        if self.resumption.promise != self._saved:
            self._slips.write({_FILE: self.resumption.promise})
            self._saved = self.resumption.promise
