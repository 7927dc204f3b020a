"""A machine in an attacker's hands, all but its enclave, which it reaches only by real calls."""

from collections.abc import Callable
from functools import partial

from fides_bft.consensus.vertex import Body
from fides_bft.errors import ConfigError
from fides_bft.membership.epoch import Epoch
from fides_bft.replica.ports import PeerMessage
from fides_bft.sim import attacks, epoch_attacks, governance_attacks, message_attacks
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.host import Decline, Host
from fides_bft.sim.twins import Twins
from fides_bft.wire.requests import Reply, Request, Route

ATTACKS: dict[str, type[attacks.Attack]] = {
    "silent": attacks.Silence,
    "delivery": attacks.Delivery,
    "early-coin": attacks.EarlyCoin,
    "withhold": attacks.Withholding,
    "equivocate": attacks.Equivocation,
    "phantom": attacks.Phantoms,
    "flood": attacks.Flood,
    "forge": attacks.Forgery,
    "censor": attacks.Censorship,
    "lie": attacks.Lies,
    "coup": epoch_attacks.UnilateralChange,
    "clone": epoch_attacks.Cloning,
    "omit": message_attacks.Omission,
    "delay": message_attacks.Delay,
    "replay": message_attacks.Replay,
    "stale": message_attacks.Staleness,
    "alter": message_attacks.Alteration,
    "hide": message_attacks.Hiding,
    "repeat": message_attacks.Repetition,
}

EPOCH_ATTACKS: dict[str, type[attacks.Attack]] = {
    "hoard": governance_attacks.Hoarding,
    "rotate": governance_attacks.Rotation,
}
"""Protocol version 1 is open to these, so only presets draw them."""


class HostileHost(Host):
    """Runs a real node, and lets each attack alter what goes in and out of it."""

    is_correct = False

    def __init__(self, cluster: SimCluster, index: int, trusted_epoch: Epoch) -> None:
        super().__init__(cluster, index, trusted_epoch)
        known = ATTACKS | EPOCH_ATTACKS
        if unknown := sorted(set(cluster.scenario.attacks) - set(known)):
            raise ConfigError(f"unknown attack {unknown[0]!r}: choose from {', '.join(known)}")
        self._attacks = [
            Twins(self)
            if name == "equivocate" and not cluster.charter.trusts("mc")
            else known[name](self)
            for name in cluster.scenario.attacks
        ]
        self._turns_s = cluster.scenario.loyal_delays * cluster.network.mean_delay_s
        self.is_silent = False
        host = self

        class Subverted(cluster.protocol.consensus):  # type: ignore[name-defined,misc]
            def compose(self, round: int, clock_ms: int) -> tuple[int, Body]:
                parents, body = super().compose(round, clock_ms)
                for attack in host._active:
                    parents = attack.parents(self.dag, round, parents)
                    body = attack.body(self.dag, round, body)
                return parents, body

        self.protocol = Subverted

    @property
    def _active(self) -> list[attacks.Attack]:
        """Until it turns, its attacks only watch."""
        return self._attacks if self.world.now_s >= self._turns_s else []

    def fall_silent(self) -> None:
        """Keep the links open, and take and give nothing, unless it has been mended."""
        self.is_silent = bool(self._attacks)
        self.world.marks["fell silent"] += self.is_silent

    def mend(self) -> None:
        """Its operator takes it back, and trusts nothing that it has stored."""
        self._attacks, self.is_silent = [], False
        self.crash(cut_power=False)
        if not self.enclave.keys.sealed:
            self.disk.replace_with({})
            self.apps.blank()
        self.start()

    def submit(self, request: Request, decline: Decline) -> None:
        if all(attack.admits(request) for attack in self._active):
            self._in_time(None, request, partial(super().submit, request, decline))

    def receive(self, sender: Host, message: PeerMessage) -> None:
        if self.is_silent:
            return
        for attack in self._attacks:
            attack.overhear(message)
        for attack in self._active:
            if answer := attack.answer(message):
                self.transmit(sender.index, answer)
                return
        super().receive(sender, message)

    def send(self, peer: bytes | None, message: PeerMessage) -> None:
        for attack in self._attacks:
            attack.made(message)
        super().send(peer, message)

    def transmit(self, peer: int, message: PeerMessage) -> None:
        messages = [message]
        for attack in self._active:
            messages = [sent for each in messages for sent in attack.outgoing(peer, each)]
        for each in messages:
            self._in_time(peer, each, partial(super().transmit, peer, each))

    def reply(self, route: Route, reply: Reply) -> None:
        replies = [reply]
        for attack in self._active:
            replies = [sent for each in replies for sent in attack.replies(each)]
        for each in replies:
            self._in_time(None, each, partial(super().reply, route, each))

    def position(self) -> int | None:
        position = super().position()
        for attack in self._active:
            position = attack.position(position)
        return position

    def _in_time(self, peer: int | None, message: object, pass_on: Callable[[], None]) -> None:
        def unless_silent() -> None:
            if not self.is_silent:
                pass_on()

        if wait_s := sum(attack.wait_s(peer, message) for attack in self._active):
            self.world.after(wait_s, unless_silent)
        else:
            unless_silent()
