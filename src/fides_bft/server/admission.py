"""Lets in the peers and clients that the latest epoch lists, and keeps the clients informed.

It only reads the node. Whatever changes the node goes through the callbacks that it is given.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from logging import Logger

from fides_bft import limits
from fides_bft.base import framing
from fides_bft.errors import ProtocolError
from fides_bft.net import handshake
from fides_bft.net.handshake import PEER_SESSION, Credentials
from fides_bft.net.link import Link
from fides_bft.replica.node import Node
from fides_bft.wire import messages
from fides_bft.wire.messages import FromClient, Hello, Position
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
        self._logger = logger
        self.clients: dict[Route, Link] = {}
        self._links: dict[Link, None] = {}
        self._strangers: dict[Link, None] = {}
        self._told: dict[Route, int] = {}
        """The latest epoch that each client has been sent."""

    def accept(self) -> Link:
        return Link(self._on_open)

    async def run(self) -> None:
        """Send heartbeats until cancelled, and then close every link that was accepted."""
        try:
            while True:
                await asyncio.sleep(limits.SILENCE_S / 5)
                heartbeat = framing.frame(Position(self._node.progress.position))
                for link in self.clients.values():
                    link.send_frame(heartbeat)
                self.tell_clients()
        finally:
            for link in list(self._links):
                link.close("stopping")

    def tell_clients(self) -> None:
        """Send them any new epochs, and refuse those that the latest does not list."""
        latest = self._node.epoch_store.latest
        for route, link in list(self.clients.items()):
            if not link.speaks(latest.protocol):
                continue
            self._told[route] = self._tell(link, self._told[route], latest.number)
            if route[0] not in latest.parties:
                link.refuse(f"this key is not listed in epoch {latest.number}")

    def _on_open(self, link: Link) -> None:
        self._links[link] = self._strangers[link] = None
        link.on_close.append(lambda _: self._forget(link))
        handshake.challenge(link, self._own, self._admit)
        if len(self._strangers) > limits.STRANGERS:
            next(iter(self._strangers)).refuse("too slow to say hello")

    def _forget(self, link: Link) -> None:
        self._links.pop(link)
        self._strangers.pop(link, None)

    def _admit(self, link: Link, hello: Hello) -> None:
        epoch_store, is_peer = self._node.epoch_store, hello.session == PEER_SESSION
        if not link.speaks(epoch_store.latest.protocol):
            return
        if hello.key not in (epoch_store.peers if is_peer else epoch_store.latest.parties):
            self._tell(link, hello.epoch, epoch_store.dropped(hello.key, hello.epoch))
            raise ProtocolError(f"this key is not listed in epoch {epoch_store.latest.number}")
        if not is_peer and len(self.clients) >= limits.CLIENT_LINKS:
            raise ProtocolError(f"over the limit of {limits.CLIENT_LINKS} client connections")
        del self._strangers[link]
        link.trust()
        told = self._tell(link, hello.epoch, epoch_store.latest.number)
        link.send(Position(self._node.progress.position))
        if is_peer:
            self._callbacks.peer_up(hello.key, link)
            return
        route = hello.key, hello.session
        if route in self.clients:
            self.clients[route].close("replaced")
        self.clients[route], self._told[route] = link, told
        self._callbacks.client_up(route)
        link.on_close.append(lambda _: self._client_down(route))
        link.expect(messages.FROM_CLIENT, partial(self._callbacks.from_client, route, link))

    def _client_down(self, route: Route) -> None:
        del self._told[route]
        self._callbacks.client_down(route, self.clients.pop(route))

    def _tell(self, link: Link, known: int, through: int) -> int:
        """Send the epochs after `known`, as far as the link takes them. Returns how far that is."""
        while (page := self._node.epoch_store.chain.after(known, through)) and link.send(page):
            known = page.certificates[-1].epoch.number
        return known
