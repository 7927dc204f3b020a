"""Operators who do not act in step: each approves, repeats itself, comes late or withdraws."""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from fides_bft.base import codec, crypto
from fides_bft.errors import Rejected
from fides_bft.membership.config_change import Change
from fides_bft.membership.epoch import ListedClient
from fides_bft.sim.consent import Consent
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage
from fides_bft.wire import requests
from fides_bft.wire.governance import (
    AGENDA,
    NO_CHANGE,
    Approve,
    SequencedAgenda,
    Withdraw,
    check,
    replacing,
)
from fides_bft.wire.requests import Reply, Request, Route

_MOST_WANTED = 4
"""By one operator at a time, so that the council has room for the change that a member needs."""
_REMEMBERED_CHANGES = 3
_HABITS = (0.2, 0.3, 0.6), (1.0, 0.0, 0.0), (1.0, 0.8, 0.0), (0.7, 0.3, 0.2)
"""How often a change moves a member, a move renews its enclave, and an approval is withdrawn."""


class WaveringOperators:
    def __init__(self, stage: Stage, hosts: list[Host]) -> None:
        self._stage = stage
        self._random = stage.world.random
        self._hosts = hosts
        self._consent = Consent(stage)
        # Only one, since a sealed enclave that is replaced is a fault until the new one is listed.
        self._mover = self._random.choice(hosts)
        self._moves, self._renews, self._withdraws = self._random.choice(_HABITS)
        self._changes: list[Change] = []
        self._awaited: dict[bytes, Callable[[SequencedAgenda], None]] = {}
        stage.on_reply.append(self._hear)
        self._act()

    def settle(self) -> None:
        """Agree at last on the enclave that is running, where no replica would do so for them."""
        stage, mover = self._stage, self._mover
        if mover.enclave.keys.sealed and not mover.has_enclave_of(stage.oracle.latest):
            change = self._move("sim:1")
            for host in self._hosts:
                self._approve(host, change)
        stage.world.after(10 * stage.network.mean_delay_s, self.settle)

    def _act(self) -> None:
        """Some operators take up a change: the next, or one that they have come late to."""
        stage, random = self._stage, self._random
        stage.later(8, 25, self._act)
        if not self._changes or stage.world.chance(0.7):
            self._changes.append(change := self._draft())
        else:
            change = random.choice(self._changes[-_REMEMBERED_CHANGES:])
        for host in random.sample(self._hosts, random.choice((1, len(self._hosts)))):
            stage.later(0, random.choice((0, 0, 80)), partial(self._take_up, host, change))

    def _take_up(self, host: Host, change: Change) -> None:
        wanted = self._consent.wanted[host.key]
        if len(wanted) >= _MOST_WANTED:
            self._withdraw(host, next(iter(wanted)))
            return
        self._approve(host, change)
        if self._stage.world.chance(self._withdraws):
            self._stage.later(0, 10, partial(self._withdraw, host, change))
        else:
            self._stage.later(10, 20, partial(self._follow_up, host, change))

    def _follow_up(self, host: Host, change: Change) -> None:
        """If its approval has not shown up, an operator mostly gives up, and else tries again."""
        if change in self._consent.wanted[host.key] and not _shows_approval(host, change):
            (self._withdraw if self._stage.world.chance(0.7) else self._take_up)(host, change)

    def _draft(self) -> Change:
        world, mover = self._stage.world, self._mover
        if not (world.chance(self._moves) and mover.enclave.identity):
            if guests := self._stage.oracle.latest.clients[len(self._stage.client_keys) :]:
                return Change((guests[0].key,))
            name = f"guest-{len(self._changes)}"
            return Change(add_clients=(ListedClient(name, crypto.digest(name), "read"),))
        if world.chance(self._renews):
            mover.crash(cut_power=False)
            mover.enclave.renew()
            mover.start()
            world.marks["enclave renewed"] += 1
        return self._move(f"sim:{len(self._changes) + 2}")

    def _move(self, address: str) -> Change:
        epoch, identity = self._stage.oracle.latest, self._mover.enclave.core.identity
        keys = {"enclave_key": identity.signing_key, "box_key": identity.box_key, "boxes": b""}
        member = replace(epoch.member(self._mover.key), **keys)
        return replacing(Change((member.key,), (member,), ((member.name, address),)), epoch)

    def _approve(self, host: Host, change: Change) -> None:
        try:
            check(change, host.anchor)
        except Rejected:
            return
        if request := host.council_request(Approve(change, host.anchor.policy)):
            self._consent.signed(host.key, change)
            self._send(request, self._stage.unreliable)

    def _withdraw(self, host: Host, change: Change) -> None:
        """Again and again, until it is counted."""
        if change not in self._consent.wanted[host.key]:
            return
        self._stage.later(8, 15, partial(self._withdraw, host, change))
        command = Withdraw(change.id if _shows_approval(host, change) else NO_CHANGE)
        if request := host.council_request(command):
            name = requests.request_id(request.statement(host.anchor.cluster), request.signature)
            counted = self._consent.withdrawing(host.key, change)
            self._awaited[name] = partial(_unless_approved, host.key, change, counted)
            self._send(request)

    def _send(self, request: Request, eager: Sequence[Host] = ()) -> None:
        """To any replica. The eager make themselves a likelier choice."""
        self._random.choice([*self._stage.members(), *eager]).submit(request, lambda *_: None)

    def _hear(self, host: Host, route: Route, reply: Reply) -> None:
        if host.is_correct and (answered := self._awaited.pop(reply.request, None)):
            for result in codec.decode(requests.OUTCOME, reply.outcome).results:
                if isinstance(result, bytes):
                    answered(codec.decode(AGENDA, result))


def _shows_approval(host: Host, change: Change) -> bool:
    motion = host.node.council.motions.get(change.id) if host.node else None
    return motion is not None and host.key in motion.approvals


def _unless_approved(
    member: bytes, change: Change, action: Callable[[], None], agenda: SequencedAgenda
) -> None:
    if not any(motion.change == change and member in motion.approvals for motion in agenda.motions):
        action()
