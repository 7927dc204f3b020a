"""A session with links to every replica, on the running event loop."""

import asyncio
import time

from fides_bft.base.codec import printable
from fides_bft.client import results
from fides_bft.client.flight import FutureLike
from fides_bft.client.links import Links
from fides_bft.client.session import Results, Session
from fides_bft.client.settings import Settings
from fides_bft.client.wakeups import Wakeups
from fides_bft.errors import OutcomeUnknown, Rejected
from fides_bft.membership.epoch import Epoch
from fides_bft.net.link import REFUSED
from fides_bft.net.stepper import Stepper
from fides_bft.wire.messages import Declined, Position, ToClient, Written
from fides_bft.wire.requests import Kind, Reply


class Connection:
    def __init__(self, settings: Settings) -> None:
        self.loop = asyncio.get_running_loop()
        self._timeout_s = settings.timeout_s
        self.links = links = Links(settings, self._receive, self._down, self._follow)
        self._session = Session(settings.cluster.epoch, settings.signer, links.session, links.send)
        self._wakeups = Wakeups(links)
        self._stepper = Stepper(self._poll)
        self._stepper.soon()  # The session times the handshakes from its first poll.

    def submit(self, kind: Kind, commands: list[bytes], future: FutureLike) -> None:
        self._session.submit(kind, commands, future, time.monotonic() + self._timeout_s)
        self._stepper.soon()

    async def call(self, kind: Kind, command: bytes) -> bytes:
        future: asyncio.Future[Results] = self.loop.create_future()
        self.submit(kind, [command], future)
        return results.only(await future)

    async def wait_for_write(self, position: int, wait_s: float) -> bool:
        return await self._wakeups.wait(position, min(wait_s, self._timeout_s))

    async def close(self) -> None:
        self._wakeups.close()
        self._session.abort(
            Rejected("the client was closed before it sent this call"),
            OutcomeUnknown("the client was closed with this call under way"),
        )
        self._stepper.cancel_timer()
        await self.links.close()

    def _follow(self, epoch: Epoch) -> None:
        self._session.follow(epoch)
        self._stepper.soon()

    def _down(self, replica: bytes, reason: str) -> None:
        self._session.lost(replica, reason, turned_away=reason.startswith(REFUSED))
        self._stepper.soon()

    def _receive(self, replica: bytes, message: ToClient) -> None:
        if isinstance(message, Reply):
            self._session.receive(replica, message, time.monotonic())
        elif isinstance(message, Position):
            self._session.heard(replica, message.position)
            self._wakeups.connected(replica)
        elif isinstance(message, Written):
            self._wakeups.receive(replica, message.position)
        elif isinstance(message, Declined):
            self._session.refused(replica, message.request, printable(message.reason))
        self._stepper.soon()

    def _poll(self) -> None:
        self._stepper.by(self._session.poll(time.monotonic()))
