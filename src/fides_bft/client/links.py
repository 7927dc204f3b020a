"""A client's links to every member, through whatever changes the members can prove."""

import asyncio
import os
from collections.abc import Callable
from functools import partial

from fides_bft.client.settings import Settings
from fides_bft.membership.chain import Chain, Epochs
from fides_bft.membership.epoch import Epoch
from fides_bft.net.dialling import Diallers
from fides_bft.net.handshake import Credentials
from fides_bft.net.link import Link
from fides_bft.wire import messages
from fides_bft.wire.messages import Ping, Position, ToClient


class Links:
    def __init__(
        self,
        settings: Settings,
        on_message: Callable[[bytes, ToClient], None],
        on_down: Callable[[bytes, str], None],
        on_epoch: Callable[[Epoch], None] = lambda _: None,
    ) -> None:
        """A link's first message is a `Position`. Only members of the latest epoch are heard."""
        self.cluster = settings.cluster
        self.chain = Chain(self.cluster.epoch)
        self.session = settings.session or os.urandom(16)
        self.open: dict[bytes, Link] = {}
        self.moved_on = asyncio.Event()
        self._on_message, self._on_down, self._on_epoch = on_message, on_down, on_epoch
        own = Credentials(self.cluster.epoch.cluster, settings.signer, self.session)
        self._is_closed = False
        self._diallers = Diallers(
            own, lambda: self.chain.latest.number, self._up, self._down, self._receive
        )
        self._diallers.keep(self.cluster.by_key())

    def send(self, member: bytes, message: object) -> None:
        if link := self.open.get(member):
            link.send(message)

    async def close(self) -> None:
        self._is_closed = True
        await self._diallers.close()

    def _up(self, member: bytes, link: Link, position: Position) -> None:
        if member in self.open:
            self.open[member].close("it has moved")
        self.open[member] = link
        link.expect(messages.TO_CLIENT, partial(self._receive, member))
        link.on_close.append(partial(self._closed, member))
        self._receive(member, position)

    def _closed(self, member: bytes, reason: str) -> None:
        del self.open[member]
        self._down(member, reason)

    def _down(self, member: bytes, reason: str) -> None:
        if member in self.cluster.epoch.indices and member not in self.open:
            self._on_down(member, reason)

    def _receive(self, member: bytes, message: ToClient) -> None:
        if self._is_closed:
            return
        if isinstance(message, Epochs):
            try:
                self.chain.learn(message.certificates)
            finally:  # A page may be sound at first and forged later.
                self._follow()
        elif member in self.cluster.epoch.indices:
            if isinstance(message, Position):
                self.send(member, Ping())
            self._on_message(member, message)

    def _follow(self) -> None:
        before = self.cluster
        while later := self.chain.get(self.cluster.epoch.number + 1):
            self.cluster = self.cluster.then(later)
        if self.cluster is not before:
            self._diallers.keep(self.cluster.by_key())
            self._on_epoch(self.cluster.epoch)
            self.moved_on.set()
