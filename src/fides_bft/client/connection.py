"""A session with links to every replica, on the running event loop."""

import asyncio
import math
import os
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fides_bft import crypto
from fides_bft.client.session import Promise, Session
from fides_bft.cluster import config, files
from fides_bft.cluster.config import Cluster
from fides_bft.codec import printable
from fides_bft.errors import ConfigError, OutcomeUnknown, Rejected
from fides_bft.net import messages
from fides_bft.net.handshake import Credentials, Dialler
from fides_bft.net.link import Link
from fides_bft.net.messages import Declined, Ping, Position, ToClient
from fides_bft.replica import requests
from fides_bft.replica.requests import Kind, Reply, Request

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Settings:
    cluster: Cluster
    signer: crypto.Signer
    timeout_s: float

    @classmethod
    def load(cls, cluster: Location, key: Location | None, timeout_s: float) -> "Settings":
        if not isinstance(timeout_s, int | float) or not 0 < timeout_s < math.inf:
            raise ConfigError(
                f"the timeout must be a positive number of seconds, not {timeout_s!r}"
            )
        path = config.cluster_file(cluster)
        key_path = path.parent / config.CLIENT_KEY_FILE if key is None else Path(key)
        settings = cls(Cluster.load(path), files.read_key(key_path), timeout_s)
        if settings.signer.key not in settings.cluster.genesis.clients_by_key:
            raise Rejected(f"the key in {key_path} is not a client's that {path} lists")
        return settings

    def credentials(self) -> Credentials:
        """For a new session."""
        return Credentials(self.cluster.genesis.id, self.signer, os.urandom(16))


class Connection:
    def __init__(self, settings: Settings) -> None:
        self.loop = asyncio.get_running_loop()
        self._timeout_s = settings.timeout_s
        genesis, own = settings.cluster.genesis, settings.credentials()
        self._client = genesis.clients_by_key[settings.signer.key]
        self._permitted: set[Kind] = set()
        self._session = Session(genesis, settings.signer, own.session, self._send)
        self._links: dict[int, Link] = {}
        self._poll_pending = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf
        self._tasks = [
            self.loop.create_task(
                Dialler(
                    address, member.key, own, partial(self._up, i), partial(self._down, i)
                ).run()
            )
            for i, (member, address) in enumerate(
                zip(genesis.members, settings.cluster.addresses, strict=True)
            )
        ]

    def submit(self, kind: Kind, commands: list[bytes], promise: Promise) -> None:
        if kind not in self._permitted:
            requests.check_role(self._client, kind)
            self._permitted.add(kind)
        self._session.submit(kind, commands, promise, time.monotonic() + self._timeout_s)
        self._poll_soon()

    async def close(self) -> None:
        self._session.abort(
            Rejected("the client was closed before it sent this call"),
            OutcomeUnknown("the client was closed with this call under way"),
        )
        if self._timer:
            self._timer.cancel()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _up(self, replica: int, link: Link, position: Position) -> None:
        self._links[replica] = link
        link.expect(messages.TO_CLIENT, partial(self._receive, replica))
        link.on_close.append(partial(self._down, replica))
        self._receive(replica, position)

    def _down(self, replica: int, reason: str) -> None:
        self._links.pop(replica, None)
        self._session.lost(replica, reason)
        self._poll_soon()

    def _send(self, replica: int, request: Request) -> None:
        if link := self._links.get(replica):
            link.send(request)

    def _receive(self, replica: int, message: ToClient) -> None:
        if isinstance(message, Reply):
            self._session.receive(replica, message, time.monotonic())
        elif isinstance(message, Position):
            self._session.heard(replica, message.position)
            self._links[replica].send(Ping())
        elif isinstance(message, Declined):
            self._session.refused(replica, message.request, printable(message.reason))
        self._poll_soon()

    def _poll_soon(self) -> None:
        # Not at once: calls made in the same turn of the loop then share a request.
        if not self._poll_pending:
            self._poll_pending = True
            self.loop.call_soon(self._poll)

    def _poll(self) -> None:
        self._poll_pending = False
        now_s = time.monotonic()
        wake_s = self._session.poll(now_s)
        if wake_s < self._timer_s:
            if self._timer:
                self._timer.cancel()
            self._timer_s = wake_s
            self._timer = self.loop.call_later(max(wake_s - now_s, 0.001), self._wake)

    def _wake(self) -> None:
        self._timer_s = math.inf
        self._poll_soon()
