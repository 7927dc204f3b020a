"""What did this replica sign before it started?

A sealed enclave resumes from its host's log. If that log is lost, damaged or an old copy, the
replica could sign a round twice, so it hears from its peers before its first proposal.

Usually they show nothing past the log, and it goes on. Otherwise it trusts the log no longer. Any
round r that it signed rests on a quorum of round r-1, which holds another correct member's vertex.
That member has synced the vertex's parents, of round r-2, though perhaps not its own signature. So
once *every* peer has said how far it has come, the replica sits out two rounds past the furthest.
It first comes that far itself, so a liar cannot keep it out of rounds that may never be made.

A peer that stays silent, or claims rounds that it does not deliver, holds this up for as long as it
does so. Nothing tells it from a correct peer on a slow link that alone has seen our last vertex.

An enclave that is not sealed needs none of this, since its counter is as old as its keys.
"""

import math

from fides_bft import limits
from fides_bft.enclave.committee import Committee

MARGIN_ROUNDS = 2


class AmnesiaRecovery:
    def __init__(self, committee: Committee, signed: int | None) -> None:
        self._committee = committee
        self.signed = signed
        """No round past this one has been signed. None while that is unknown."""
        self.finished = False
        self._heard: dict[int, bool] = {}
        self._reached: dict[int, int] = {}
        self._shown = 0
        self._patience_ends_s = math.inf
        self._began = False

    def begin(self, now_s: float) -> None:
        if not self._began:
            self._began, self._patience_ends_s = True, now_s + limits.STARTUP_PEER_WAIT_S

    @property
    def deadline_s(self) -> float:
        return math.inf if self.finished else self._patience_ends_s

    def receive(self, peer: int, reached: int, knows_its_past: bool) -> None:
        self._reached[peer] = min(reached, self._reached.get(peer, reached))
        self._heard[peer] = knows_its_past

    def unheard(self, me: int) -> list[int]:
        return [p for p in range(self._committee.size) if p != me and p not in self._heard]

    def shown(self, round: int) -> None:
        """We have seen our own signature for this round, whatever else the peers say."""
        self._shown = max(self._shown, round)

    def ahead_of(self, reached: int) -> list[int]:
        return sorted(peer for peer, theirs in self._reached.items() if theirs > reached)

    def skip(self, signed: int) -> None:
        """For when something better than the peers can tell."""
        self.signed, self.finished = signed, True

    def forget(self) -> None:
        self.signed, self.finished = None, False

    def poll(self, now_s: float, reached: int) -> None:
        if self.finished or not self._began:
            return
        if now_s >= self._patience_ends_s:
            self._patience_ends_s = math.inf
        everyone = len(self._heard) == self._committee.size - 1
        if self.signed is not None:
            impatient = self._patience_ends_s == math.inf
            self.finished = everyone or (
                impatient and len(self._heard) >= self._committee.quorum - 1
            )
        elif (
            everyone
            and sum(self._heard.values()) >= self._committee.quorum
            and not self.ahead_of(reached)
        ):
            self.signed, self.finished = max(reached + MARGIN_ROUNDS, self._shown), True
