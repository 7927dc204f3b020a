"""Keeping links to a list of replicas that may change."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

from fides_bft.base.address import Address
from fides_bft.membership.chain import Epochs
from fides_bft.net.handshake import Credentials, Dialler
from fides_bft.net.link import Link
from fides_bft.wire.messages import Position


class Diallers:
    """Each callback is that of `Dialler`, with the replica's key first."""

    def __init__(
        self,
        own: Credentials,
        known_epoch: Callable[[], int],
        on_up: Callable[[bytes, Link, Position], None],
        on_down: Callable[[bytes, str], None],
        on_epochs: Callable[[bytes, Epochs], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._own = own
        self._known_epoch = known_epoch
        self._callbacks = on_up, on_down, on_epochs
        self._wanted: dict[tuple[bytes, Address], asyncio.Task[None]] = {}
        self._running: set[asyncio.Task[None]] = set()

    def keep(self, wanted: Mapping[bytes, Address]) -> None:
        for unwanted in self._wanted.keys() - wanted.items():
            self._wanted.pop(unwanted).cancel()
        on_up, on_down, on_epochs = self._callbacks
        for key, address in wanted.items():
            if (key, address) not in self._wanted:
                events = partial(on_up, key), partial(on_down, key), partial(on_epochs, key)
                dialler = Dialler(address, key, self._own, self._known_epoch, *events)
                task = self._wanted[key, address] = self._loop.create_task(dialler.run())
                self._running.add(task)
                task.add_done_callback(self._running.discard)

    async def close(self) -> None:
        self.keep({})
        await asyncio.gather(*self._running, return_exceptions=True)
