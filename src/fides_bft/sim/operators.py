"""The correct members' operators, who change the epoch while the faults go on."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from fides_bft.base import crypto
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import Epoch, ListedClient
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage
from fides_bft.wire import version1
from fides_bft.wire.governance import Approve, check

_MOST_MEMBERS = 7
_SHAPES = (0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0)
"""How many members a change may remove and add."""


class Operators:
    def __init__(
        self, stage: Stage, unreliable: Collection[Host], fragile: Collection[Host]
    ) -> None:
        """The unreliable may never help. The fragile may lose their data. Both are faults."""
        self._stage = stage
        self._random = stage.world.random
        self._unreliable = unreliable
        self._faulty = {*unreliable, *fragile}
        self._pending: Change | None = None
        self._since = 0

    @property
    def is_done(self) -> bool:
        epochs = self._stage.oracle.epochs
        pending = self._pending
        return pending is None or any(map(pending.shows_in, epochs[self._since + 1 :]))

    def propose(
        self, on_new_host: Callable[[Host], None], shapes: Sequence[tuple[int, int]] = _SHAPES
    ) -> None:
        """One change at a time, and only such as leaves no more than f members faulty."""
        stage, epoch = self._stage, self._stage.oracle.latest
        if not self.is_done:
            return
        removed, added = self._random.choice(shapes)
        leaving = self._random.sample(stage.members(), min(removed, len(epoch.members)))
        staying = [host for host in stage.members() if host not in leaving]
        size, helpful = len(staying) + added, sum(map(self._is_helpful, staying))
        after = replace(epoch.committee, enclave_keys=(b"",) * size)
        if (
            not staying
            or size > _MOST_MEMBERS
            or sum(host in self._faulty for host in staying) > after.faults
            or helpful < min(after.quorum, len(staying))
            or (after.faults < 1 and (after.spare_enclaves or not after.trusts("mc")))
            or (len(staying) <= after.faults and not after.trusts("rng"))
        ):
            return
        members = tuple(stage.add_machine() for _ in range(added))
        for _ in members:
            stage.hosts.append(Host(stage, len(stage.hosts), epoch))
            on_new_host(stage.hosts[-1])
        addresses = tuple((member.name, "sim:1") for member in members)
        change = Change(tuple(host.key for host in leaving), members, addresses)
        self._pending = change if removed or added else self._client_change(epoch)
        check(self._pending, epoch)
        self._since = epoch.number
        stage.oracle.approved(self._pending)
        stage.world.marks[f"change of -{removed} +{added} members"] += 1
        self._approve(self._pending)

    def upgrade(self) -> None:
        epoch, members = self._stage.oracle.latest, self._stage.members()
        voters = sum(self._is_helpful(host) or host.enclave.is_dead for host in members)
        if self.is_done and version1.rules(epoch) and voters >= version1.votes_needed(epoch):
            self._pending, self._since = version1.UPGRADE, epoch.number
            self._stage.world.marks["upgrade"] += 1
            self._approve(self._pending)

    def _is_helpful(self, host: Host) -> bool:
        """One that has lost its log proposes nothing until it has heard from the unreliable too."""
        return not (self._unreliable and host in self._faulty) and not host.enclave.is_dead

    def _client_change(self, epoch: Epoch) -> Change:
        if len(epoch.clients) > len(self._stage.client_keys):
            return Change((epoch.clients[-1].key,))
        key = crypto.Signer(self._random.randbytes(32)).key
        return Change(add_clients=(ListedClient("visitor", key, "read"),))

    def _approve(self, change: Change) -> None:
        """Again and again, since a crash may lose the request."""
        if self._pending is not change or self.is_done:
            return
        for host in self._stage.members():
            if host in self._unreliable:
                continue
            if change is version1.UPGRADE:
                host.approve_upgrade()
            else:
                host.address_council(Approve(change, host.anchor.policy))
        delay_s = self._stage.network.mean_delay_s * self._random.uniform(5, 15)
        if self._stage.is_load_paused:  # On a narrow link these requests are a load too.
            delay_s *= 8
        self._stage.world.after(delay_s, lambda: self._approve(change))
