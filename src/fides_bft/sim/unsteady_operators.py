"""Operators who do not act in step: each approves, repeats itself, comes late or withdraws."""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from fides_bft.base import codec, crypto
from fides_bft.errors import Rejected
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.epoch_checks import ApprovalCheck
from fides_bft.sim.host import Host
from fides_bft.wire import requests
from fides_bft.wire.governance import (
    NO_CHANGE,
    PENDING_CHANGES,
    Approve,
    SequencedPendingChanges,
    Withdraw,
    check,
    replacing,
)
from fides_bft.wire.requests import Reply, Request, Route

_MOST_WANTED = 4
"""By one operator at a time, so that governance has room for the change that a member needs."""
_REMEMBERED_CHANGES = 3
_HABITS = (0.2, 0.3, 0.6), (1.0, 0.0, 0.0), (1.0, 0.8, 0.0), (0.7, 0.3, 0.2)
"""How often a change moves a member, a move renews its enclave, and an approval is withdrawn."""


class UnsteadyOperators:
    def __init__(self, cluster: SimCluster, hosts: list[Host]) -> None:
        self._cluster = cluster
        self._random = cluster.world.random
        self._hosts = hosts
        self._approval_check = ApprovalCheck(cluster)
        # Only one, since a sealed enclave that is replaced is a fault until the new one is listed.
        self._mover = self._random.choice(hosts)
        self._moves, self._renews, self._withdraws = self._random.choice(_HABITS)
        self._changes: list[ConfigChange] = []
        self._awaited: dict[bytes, Callable[[SequencedPendingChanges], None]] = {}
        cluster.on_reply.append(self._receive)
        self._act()

    def settle(self) -> None:
        """Agree at last on the enclave that is running, where no replica would do so for them."""
        cluster, mover = self._cluster, self._mover
        if mover.enclave.keys.sealed and not mover.has_enclave_of(cluster.oracle.latest):
            change = self._move("sim:1")
            for host in self._hosts:
                self._approve(host, change)
        cluster.world.after(10 * cluster.network.mean_delay_s, self.settle)

    def _act(self) -> None:
        """Some operators take up a change: the next, or one that they have come late to."""
        cluster, random = self._cluster, self._random
        cluster.later(8, 25, self._act)
        if not self._changes or cluster.world.chance(0.7):
            self._changes.append(change := self._draft())
        else:
            change = random.choice(self._changes[-_REMEMBERED_CHANGES:])
        for host in random.sample(self._hosts, random.choice((1, len(self._hosts)))):
            cluster.later(0, random.choice((0, 0, 80)), partial(self._take_up, host, change))

    def _take_up(self, host: Host, change: ConfigChange) -> None:
        wanted = self._approval_check.wanted[host.key]
        if len(wanted) >= _MOST_WANTED:
            self._withdraw(host, next(iter(wanted)))
            return
        self._approve(host, change)
        if self._cluster.world.chance(self._withdraws):
            self._cluster.later(0, 10, partial(self._withdraw, host, change))
        else:
            self._cluster.later(10, 20, partial(self._follow_up, host, change))

    def _follow_up(self, host: Host, change: ConfigChange) -> None:
        """If its approval has not shown up, an operator mostly gives up, and else tries again."""
        if change in self._approval_check.wanted[host.key] and not _shows_approval(host, change):
            (self._withdraw if self._cluster.world.chance(0.7) else self._take_up)(host, change)

    def _draft(self) -> ConfigChange:
        world, mover = self._cluster.world, self._mover
        if not (world.chance(self._moves) and mover.enclave.identity):
            if guests := self._cluster.oracle.latest.clients[len(self._cluster.client_keys) :]:
                return ConfigChange((guests[0].key,))
            name = f"guest-{len(self._changes)}"
            return ConfigChange(add_clients=(ListedClient(name, crypto.digest(name), "read"),))
        if world.chance(self._renews):
            mover.crash(cut_power=False)
            mover.enclave.renew()
            mover.start()
            world.marks["enclave renewed"] += 1
        return self._move(f"sim:{len(self._changes) + 2}")

    def _move(self, address: str) -> ConfigChange:
        epoch, identity = self._cluster.oracle.latest, self._mover.enclave.core.identity
        keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
        member = replace(epoch.member(self._mover.key), **keys)
        return replacing(ConfigChange((member.key,), (member,), ((member.name, address),)), epoch)

    def _approve(self, host: Host, change: ConfigChange) -> None:
        try:
            check(change, host.trusted_epoch)
        except Rejected:
            return
        if request := host.governance_request(Approve(change, host.trusted_epoch.policy)):
            self._approval_check.signed(host.key, change)
            self._send(request, self._cluster.unreliable)

    def _withdraw(self, host: Host, change: ConfigChange) -> None:
        """Again and again, until it is counted."""
        if change not in self._approval_check.wanted[host.key]:
            return
        self._cluster.later(8, 15, partial(self._withdraw, host, change))
        command = Withdraw(change.id if _shows_approval(host, change) else NO_CHANGE)
        if request := host.governance_request(command):
            name = requests.request_id(
                request.statement(host.trusted_epoch.cluster), request.signature
            )
            counted = self._approval_check.withdrawing(host.key, change)
            self._awaited[name] = partial(_unless_approved, host.key, change, counted)
            self._send(request)

    def _send(self, request: Request, eager: Sequence[Host] = ()) -> None:
        """To any replica. The eager make themselves a likelier choice."""
        self._random.choice([*self._cluster.members(), *eager]).submit(request, lambda *_: None)

    def _receive(self, host: Host, route: Route, reply: Reply) -> None:
        if host.is_correct and (answered := self._awaited.pop(reply.request, None)):
            for result in codec.decode(requests.OUTCOME, reply.outcome).results:
                if isinstance(result, bytes):
                    answered(codec.decode(PENDING_CHANGES, result))


def _shows_approval(host: Host, change: ConfigChange) -> bool:
    pending_change = host.node.governance.pending_changes.get(change.id) if host.node else None
    return pending_change is not None and host.key in pending_change.approvals


def _unless_approved(
    member: bytes,
    change: ConfigChange,
    action: Callable[[], None],
    show_pending: SequencedPendingChanges,
) -> None:
    if not any(
        pending_change.change == change and member in pending_change.approvals
        for pending_change in show_pending.pending_changes
    ):
        action()
