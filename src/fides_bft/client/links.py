"""A client's links to every member, through whatever changes the members can prove."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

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
        self.is_inherited = False
        """Whether this is the copy that a fork left in the child."""
        self._sockets: WeakKeyDictionary[Link, tuple[int, os.stat_result]] = WeakKeyDictionary()
        _in_use.add(self)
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

    def disown(self) -> None:
        """In a child: let go of the parent's sockets, in silence, and never dial as its session.

        The transports still own the descriptors' numbers, so those are pointed at /dev/null.
        """
        self.is_inherited = self._is_closed = True
        for descriptor, socket in self._sockets.values():
            with suppress(OSError):
                if os.path.samestat(os.fstat(descriptor), socket):  # Or the number was reused.
                    with Path(os.devnull).open("r+b", buffering=0) as null:
                        os.dup2(null.fileno(), descriptor, inheritable=False)
        with suppress(RuntimeError):  # The loop is closed, or is another thread's: it will not run.
            self._diallers.keep({})

    def _up(self, member: bytes, link: Link, position: Position) -> None:
        if member in self.open:
            self.open[member].close("it has moved")
        self.open[member] = link
        if socket := link.transport.get_extra_info("socket"):
            with suppress(OSError):  # It has just been reset.
                self._sockets[link] = socket.fileno(), os.fstat(socket.fileno())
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


_in_use: WeakSet[Links] = WeakSet()
_inherited: list[Links] = []
"""Kept from the garbage collector, which would close their transports on the parent's loop."""


def _disown_all() -> None:
    _inherited.extend(_in_use)
    for links in _in_use:
        links.disown()
    _in_use.clear()


os.register_at_fork(after_in_child=_disown_all)
