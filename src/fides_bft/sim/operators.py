"""The correct members' operators, who change the epoch while the faults go on."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from fides_bft.base import crypto
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch, ListedClient
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.host import Host
from fides_bft.wire import version1
from fides_bft.wire.governance import Approve, check

_MOST_MEMBERS = 7
_SHAPES = (0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0)
"""How many members a change may remove and add."""


class Operators:
    def __init__(
        self, cluster: SimCluster, unreliable: Collection[Host], fragile: Collection[Host]
    ) -> None:
        """The unreliable may never help. The fragile may lose their data. Both are faults."""
        self._cluster = cluster
        self._random = cluster.world.random
        self._unreliable = unreliable
        self._faulty = {*unreliable, *fragile}
        self._pending: ConfigChange | None = None
        self._since = 0

    @property
    def is_done(self) -> bool:
        epochs = self._cluster.oracle.epochs
        pending = self._pending
        return pending is None or any(map(pending.shows_in, epochs[self._since + 1 :]))

    def propose(
        self, on_new_host: Callable[[Host], None], shapes: Sequence[tuple[int, int]] = _SHAPES
    ) -> None:
        """One change at a time, and only such as leaves no more than f members faulty."""
        cluster, epoch = self._cluster, self._cluster.oracle.latest
        if not self.is_done:
            return
        removed, added = self._random.choice(shapes)
        leaving = self._random.sample(cluster.members(), min(removed, len(epoch.members)))
        staying = [host for host in cluster.members() if host not in leaving]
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
        members = tuple(cluster.add_machine() for _ in range(added))
        for _ in members:
            cluster.hosts.append(Host(cluster, len(cluster.hosts), epoch))
            on_new_host(cluster.hosts[-1])
        addresses = tuple((member.name, "sim:1") for member in members)
        change = ConfigChange(tuple(host.key for host in leaving), members, addresses)
        self._pending = change if removed or added else self._client_change(epoch)
        check(self._pending, epoch)
        self._since = epoch.number
        cluster.oracle.approved(self._pending)
        cluster.world.marks[f"change of -{removed} +{added} members"] += 1
        self._approve(self._pending)

    def upgrade(self) -> None:
        epoch, members = self._cluster.oracle.latest, self._cluster.members()
        voters = sum(self._is_helpful(host) or host.enclave.is_dead for host in members)
        if self.is_done and version1.applies_to(epoch) and voters >= version1.votes_needed(epoch):
            self._pending, self._since = version1.UPGRADE, epoch.number
            self._cluster.world.marks["upgrade"] += 1
            self._approve(self._pending)

    def _is_helpful(self, host: Host) -> bool:
        """One that has lost its log proposes nothing until it has heard from the unreliable too."""
        return not (self._unreliable and host in self._faulty) and not host.enclave.is_dead

    def _client_change(self, epoch: Epoch) -> ConfigChange:
        if len(epoch.clients) > len(self._cluster.client_keys):
            return ConfigChange((epoch.clients[-1].key,))
        key = crypto.Signer(self._random.randbytes(32)).key
        return ConfigChange(add_clients=(ListedClient("visitor", key, "read"),))

    def _approve(self, change: ConfigChange) -> None:
        """Again and again, since a crash may lose the request."""
        if self._pending is not change or self.is_done:
            return
        for host in self._cluster.members():
            if host in self._unreliable:
                continue
            if change is version1.UPGRADE:
                host.approve_upgrade()
            else:
                host.address_governance(Approve(change, host.trusted_epoch.policy))
        delay_s = self._cluster.network.mean_delay_s * self._random.uniform(5, 15)
        if self._cluster.is_load_paused:  # On a narrow link these requests are a load too.
            delay_s *= 8
        self._cluster.world.after(delay_s, lambda: self._approve(change))
