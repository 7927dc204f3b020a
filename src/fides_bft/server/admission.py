"""Lets in the peers and clients that the latest epoch lists, and keeps the clients informed.

It only reads the node. Whatever changes the node goes through the callbacks that it is given.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from logging import Logger

from fides_bft import limits
from fides_bft.base import framing
from fides_bft.errors import ProtocolError
from fides_bft.membership.epoch import Member
from fides_bft.net import handshake
from fides_bft.net.handshake import PEER_SESSION, Credentials
from fides_bft.net.link import CROWDED, Link
from fides_bft.net.occasional import OccasionalWarning
from fides_bft.replica.node import Node
from fides_bft.server.client_shares import Memory, Turns
from fides_bft.server.client_slots import ClientSlots
from fides_bft.server.listening import connection_limit
from fides_bft.wire import messages
from fides_bft.wire.messages import FromClient, Hello, Ping, Position, ReportWrites
from fides_bft.wire.requests import Route


@dataclass(frozen=True)
class Callbacks:
    peer_up: Callable[[bytes, Link], None]
    client_up: Callable[[Route], None]
    client_down: Callable[[Route, Link], None]
    from_client: Callable[[Route, Link, FromClient], None]


class Admission:
    def __init__(self, own: Credentials, node: Node, callbacks: Callbacks, logger: Logger) -> None:
        self._own = own
        self._node = node
        self._callbacks = callbacks
        self._warn_links, self._warn_bytes = OccasionalWarning(logger), OccasionalWarning(logger)
        self._slots, self._turns, self._memory = ClientSlots(), Turns(), Memory(self._over_memory)
        members = len(node.epoch_store.latest.members)
        connections = connection_limit(members)
        self._room = connections - connections // 5
        """For clients and peers. The rest is for strangers."""
        if (most := self._most_clients()) < limits.CLIENT_LINKS:
            logger.warning(
                "the limit on open files leaves room for %d clients' links, not %d: raise it with"
                " `ulimit -n` or systemd's LimitNOFILE",
                *(most, limits.CLIENT_LINKS),
            )
        self.clients: dict[Route, Link] = {}
        self._links: dict[Link, None] = {}
        self._told: dict[Route, int] = {}
        """The latest epoch that each client has been sent."""

    def accept(self) -> Link:
        return Link(self._on_open)

    async def run(self) -> None:
        """Send heartbeats until cancelled, and then close every link that was accepted."""
        try:
            while True:
                # In parts, spread over the interval: thousands at once would hold up consensus.
                routes, size = list(self.clients), limits.HEARTBEATS_PER_TURN
                starts = range(0, max(1, len(routes)), size)
                due_s = time.monotonic()
                for start in starts:
                    due_s += limits.SILENCE_S / 5 / len(starts)
                    if (wait_s := due_s - time.monotonic()) > 0:  # Slow turns must not add up.
                        await asyncio.sleep(wait_s)
                    self._beat(routes[start : start + size])
        finally:
            for link in list(self._links):
                link.close("stopping")

    def tell_clients(self) -> None:
        """Send them any new epochs, and refuse those that the latest does not list."""
        for route, link in list(self.clients.items()):
            self._tell_client(route, link)

    def _beat(self, routes: list[Route]) -> None:
        heartbeat = framing.frame(Position(self._node.progress.position))
        for route in routes:
            if link := self.clients.get(route):
                link.send_frame(heartbeat)
                self._tell_client(route, link)

    def _tell_client(self, route: Route, link: Link) -> None:
        latest = self._node.epoch_store.latest
        if not link.speaks(latest.protocol):
            return
        if self._told[route] < latest.number:
            self._told[route] = self._tell(link, self._told[route], latest.number)
        if route[0] not in latest.parties:
            link.refuse(f"this key is not listed in epoch {latest.number}")

    def _on_open(self, link: Link) -> None:
        self._links[link] = None
        link.on_close.append(lambda _: self._links.pop(link))
        handshake.challenge(link, self._own, self._admit)

    def _admit(self, link: Link, hello: Hello) -> None:
        epoch_store, is_peer = self._node.epoch_store, hello.session == PEER_SESSION
        if not link.speaks(epoch_store.latest.protocol):
            return
        is_listed = hello.key in (epoch_store.peers if is_peer else epoch_store.latest.parties)
        if not (is_peer and is_listed):
            link.on_held = partial(self._memory.changed, hello.key)
        if not is_listed:
            self._tell(link, hello.epoch, epoch_store.dropped(hello.key, hello.epoch))
            raise ProtocolError(f"this key is not listed in epoch {epoch_store.latest.number}")
        route = hello.key, hello.session
        if not is_peer:
            self._make_room(route)
        link.trust()
        told = self._tell(link, hello.epoch, epoch_store.latest.number)
        link.send(Position(self._node.progress.position))
        if is_peer:
            self._callbacks.peer_up(hello.key, link)
            return
        self.clients[route], self._told[route] = link, told
        link.on_close.append(lambda _: self._client_down(route))
        link.expect(messages.FROM_CLIENT, partial(self._from_client, route, link))
        link.schedule = partial(self._turns.deliver, hello.key)
        self._callbacks.client_up(route)

    def _most_clients(self) -> int:
        return max(1, min(limits.CLIENT_LINKS, self._room - len(self._node.epoch_store.peers)))

    def _make_room(self, route: Route) -> None:
        if route in self.clients:
            self.clients[route].close("replaced")
        party, most = self._node.epoch_store.latest.parties[route[0]], self._most_clients()
        is_privileged = isinstance(party, Member) or party.role == "admin"
        if (evicted := self._slots.add(route, is_privileged, most, time.monotonic())) is None:
            return
        name, count = self._name(evicted[0]), self._slots.count(evicted[0])
        reason = f"{CROWDED}: the key of {name} has {count}, and the limit for all keys is {most}"
        self._warn_links("%s. Its idlest give way: does it leak clients?", reason)
        if evicted == route:
            self._slots.remove(route)
            raise ProtocolError(reason)
        self.clients[evicted].refuse(reason)

    def _over_memory(self, key: bytes, held_bytes: int) -> None:
        self._warn_bytes(
            "clients' links hold over %d MiB of unsent and unread messages: dropping some of %s,"
            " which has %d MiB",
            *(limits.CLIENT_HELD_BYTES // limits.MIB, self._name(key), held_bytes // limits.MIB),
        )

    def _name(self, key: bytes) -> str:
        party = self._node.epoch_store.latest.parties.get(key)
        return party.name if party else "a former client"

    def _from_client(self, route: Route, link: Link, message: FromClient) -> None:
        if not isinstance(message, Ping | ReportWrites):  # These only answer heartbeats.
            self._slots.used(route)
        self._callbacks.from_client(route, link, message)

    def _client_down(self, route: Route) -> None:
        del self._told[route]
        self._slots.remove(route)
        self._callbacks.client_down(route, self.clients.pop(route))

    def _tell(self, link: Link, known: int, through: int) -> int:
        """Send the epochs after `known`, as far as the link takes them. Returns how far that is."""
        while (page := self._node.epoch_store.chain.after(known, through)) and link.send(page):
            known = page.certificates[-1].epoch.number
        return known
