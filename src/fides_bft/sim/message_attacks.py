"""Hosts that misbehave in any message: always or once in a while, towards some peers or all.

These attacks know next to nothing of what a message means, so a new kind is covered as it comes.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from functools import cache, partial
from random import Random
from typing import Any, cast

from msgspec import Raw, Struct, structs

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus.dag import Dag
from fides_bft.consensus.messages import Certified, Fetched
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.errors import ProtocolError
from fides_bft.replica.ports import PeerMessage
from fides_bft.sim.attacks import Attack
from fides_bft.sim.host import FROM_PEER, Host, vertex_in
from fides_bft.wire import checkpoints
from fides_bft.wire.checkpoints import Block, CheckpointStatus, GetBlock
from fides_bft.wire.requests import Reply, Request

_MEMORY = 512
"""Messages of one kind that a host keeps, to use again."""
_TRICKLES_S = 0.45, 0.9
_WAITS_S = 0.1, 0.45, 0.9, 1.9, 2.9, 4.5
"""Each is just short of a wait that replicas or clients are likely to have."""


class Selective(Attack):
    """Draws which kinds of message it meddles with, for which peers, and how often."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._rate = self.random.choice((0.03, 0.3, 1, 1, 1))
        self._is_target = cache(partial(self._draw, self.random.choice((0.5, 1, 1))))
        self._is_kind = cache(partial(self._draw, self.random.choice((0.25, 0.5, 0.75))))
        self._past: defaultdict[type, deque[PeerMessage]] = defaultdict(
            lambda: deque(maxlen=_MEMORY)
        )

    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        raise NotImplementedError

    def made(self, message: PeerMessage) -> None:
        self._past[type(message)].append(message)

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if self._is_target(peer) and not self.is_accomplice(peer) and self.picks(message):
            return self.tamper(peer, message)
        return [message]

    def picks(self, message: object) -> bool:
        if module := self.cluster.scenario.tampered:
            return type(message).__module__.endswith(f".{module}")
        return self._is_kind(type(message).__name__) and self.world.chance(self._rate)

    def earlier(self, message: PeerMessage) -> PeerMessage:
        return self.random.choice(self._past[type(message)] or [message])

    def _draw(self, probability: float, _: object) -> bool:
        return self.world.chance(probability)


class Omission(Selective):
    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        self.world.marks["omitted message"] += 1
        return []

    def admits(self, request: Request) -> bool:
        return not self.picks(request)

    def replies(self, reply: Reply) -> Iterable[Reply]:
        return [] if self.picks(reply) else [reply]


class Delay(Selective):
    """Sends each message late, or in a trickle: that long after the last of its kind."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._trickles = self.world.chance(0.75)
        self._wait_s = self.random.choice(_TRICKLES_S if self._trickles else _WAITS_S)
        self._free_s: dict[tuple[int | None, type], float] = {}
        self.cluster.network.schedules[Delay] = self._head_start_s

    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        return [message]

    def wait_s(self, peer: int | None, message: object) -> float:
        if not self.picks(message):
            return 0.0
        self.world.marks["delayed message"] += 1
        if not self._trickles:
            return self._wait_s
        now_s, queue = self.world.now_s, (peer, type(message))
        wait_s = max(0.0, self._free_s.get(queue, now_s) - now_s)
        if wait_s > limits.SILENCE_S:
            return math.inf
        self._free_s[queue] = now_s + wait_s + self._wait_s
        return wait_s

    def _head_start_s(self, sender: int, receiver: int, message: object) -> float:
        """It has the quickest links, so what it does not hold back is heard first."""
        return -0.5 * self.cluster.network.mean_delay_s * self.is_accomplice(sender)


class Replay(Selective):
    """Sends old messages, its own and others', as well as each new one."""

    def overhear(self, message: PeerMessage) -> None:
        self.made(message)

    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        self.world.marks["replayed message"] += 1
        return [message, self.earlier(message)]


class Staleness(Selective):
    """Goes on saying what once was true, and may keep every snapshot so as to make that good."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._age = self.random.choice((0.2, 0.4, 0.6))
        self._is_frozen = self.world.chance(0.3)
        self._hoards = self.world.chance(0.5)
        self._frozen: dict[type, PeerMessage] = {}
        self._blocks: dict[tuple[bytes, int], Block] = {}

    def made(self, message: PeerMessage) -> None:
        super().made(message)
        if (
            isinstance(message, CheckpointStatus)
            and message.certificate
            and (node := self.host.node)
        ):
            checkpoint = message.certificate.checkpoint
            block_bytes = checkpoints.block_bytes(self.cluster.charter.checkpoint_bytes)
            is_new = (checkpoint.digest, 0) not in self._blocks
            for index in range(is_new and checkpoints.block_count(checkpoint, block_bytes)):
                if block := node.checkpoints.serve(GetBlock(checkpoint.digest, index)):
                    self._blocks[checkpoint.digest, index] = block

    def answer(self, message: PeerMessage) -> PeerMessage | None:
        if isinstance(message, GetBlock) and self._hoards:
            return self._blocks.get((message.snapshot, message.index))
        return None

    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        past = self._past[type(message)]
        if isinstance(message, Block) or not past:
            return [message]
        self.world.marks["stale message"] += 1
        old = past[int(len(past) * (1 - self._age))]
        return [self._frozen.setdefault(type(message), old) if self._is_frozen else old]


class Alteration(Selective):
    """Changes one field, however deep, to an extreme or to what it held in an earlier message."""

    def tamper(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        self.world.marks["altered message"] += 1
        data = codec.encode(altered(self.random, message, self.earlier(message)))
        try:
            return [codec.decode(FROM_PEER, data)]
        except ProtocolError:  # It is sent all the same, but no other attack can read it.
            return [cast(PeerMessage, Raw(data))]

    def replies(self, reply: Reply) -> Iterable[Reply]:
        if not self.picks(reply):
            return [reply]
        data = codec.encode(altered(self.random, reply, reply))
        try:
            return [codec.decode(codec.Decoder(type(reply)), data)]
        except ProtocolError:
            return []


class Hiding(Attack):
    """Now and then keeps back one of its own vertices for good, from fetches too."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._hidden: set[tuple[int, int, int]] = set()
        self._next = 0, 0

    def outgoing(self, peer: int, message: PeerMessage) -> Iterable[PeerMessage]:
        if self.is_accomplice(peer):
            return [message]
        own = self.host.last_vertex
        if own and vertex_in(message) is own and (own.epoch, own.header.round) >= self._next:
            self._hidden.add((own.epoch, *own.ref))
            gap = self.cluster.charter.horizon_rounds * self.random.uniform(1.1, 2)
            self._next = own.epoch, own.header.round + int(gap)
            self.world.marks["hidden vertex"] += 1
        if isinstance(message, Fetched):
            shown = tuple(v for v in message.vertices if (v.epoch, *v.ref) not in self._hidden)
            return [structs.replace(message, vertices=shown)]
        if isinstance(message, Certified):
            name = message.epoch, message.round, own.header.source if own else -1
            return [] if name in self._hidden else [message]
        is_hidden = isinstance(message, Vertex) and (message.epoch, *message.ref) in self._hidden
        return [] if is_hidden else [message]


class Repetition(Attack):
    """Proposes a few of the requests and queries that it has seen, again and again."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._seen: list[bytes] = []
        self._copies = self.random.choice((1, 2, 6))

    def overhear(self, message: PeerMessage) -> None:
        if (vertex := vertex_in(message)) and len(self._seen) < 8:
            self._seen += vertex.body.payload

    def body(self, dag: Dag, round: int, body: Body) -> Body:
        if not self._seen:
            return body
        self.world.marks["repeated request"] += 1
        payload = (*body.payload, *self.random.choices(self._seen, k=self._copies))
        return structs.replace(body, payload=payload[: limits.VERTEX_REQUESTS])


def altered(random: Random, value: Any, earlier: Any) -> Any:
    """`value` with one part changed. `earlier` is what stood in its place in another message."""
    if earlier != value and random.random() < 0.2:
        return earlier
    if isinstance(value, Struct) and random.random() < 0.95:
        name = random.choice(value.__struct_fields__)
        old = getattr(value, name)
        new = altered(random, old, getattr(earlier, name, old))
        try:
            return structs.replace(value, **{name: new})
        except (ValueError, TypeError, AttributeError):  # It checks itself, as a receiver's would.
            return value
    if isinstance(value, tuple) and value and random.random() < 0.7:
        at = random.randrange(len(value))
        old = earlier[at] if isinstance(earlier, tuple) and at < len(earlier) else value[at]
        return (*value[:at], altered(random, value[at], old), *value[at + 1 :])
    return random.choice(_extremes(value))


def _extremes(value: object) -> tuple[object, ...]:
    match value:
        case bool():
            return (not value,)
        case int():
            return 0, value - 1, value + 1, value + 300, 2**31, 2**62, 2**62
        case bytes():
            return b"", bytes(len(value)), b"\xff" * len(value), value[::-1], b"\xff" * 16
        case str():
            return "", value * 2, "\x1b\n" * 100
        case tuple():
            return (), value[:1], value[1:], value[::-1], value * 2
    return None, 0, 2**62
