"""What stands in for the network and consensus: a lock, under which each call is a commit."""

import math
import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path

import msgspec

from fides_bft import limits
from fides_bft.application import StateMachine
from fides_bft.base import crypto, versions
from fides_bft.client.session import Results, Session
from fides_bft.consensus.rules import DEFAULT_RULE
from fides_bft.errors import ConfigError, Rejected
from fides_bft.membership.epoch import Epoch, GenesisParams, ListedClient, Member
from fides_bft.testing.comparison import KINDS, Comparison
from fides_bft.wire.requests import Kind, Request


def _signer(role: str, name: str) -> crypto.Signer:
    """Anyone can derive these keys, and nothing outside this process accepts them."""
    return crypto.Signer(crypto.digest("test key", role, name))


def _genesis(app: str, clients: Mapping[str, str]) -> Epoch:
    keys = {kind.name: _signer("member", kind.name).key for kind in KINDS}
    members = tuple(Member(name, key, key, key, "software") for name, key in keys.items())
    sizes = limits.HORIZON_ROUNDS, limits.CHECKPOINT_BYTES
    charter = GenesisParams(app, "memory", DEFAULT_RULE, "mc,rac,rng", "sealed", *sizes)
    rows = [{"name": n, "key": _signer("client", n).key, "role": r} for n, r in clients.items()]
    try:
        listed = msgspec.convert(rows, tuple[ListedClient, ...])
        return Epoch(charter, members, listed, (), protocol=versions.LATEST)
    except (ValueError, msgspec.ValidationError) as error:
        raise ConfigError(f"`clients` maps names to read, write or admin: {error}") from None


class Engine:
    def __init__(
        self, app: str, app_class: type[StateMachine], clients: Mapping[str, str], time_ms: int
    ) -> None:
        self.app, self.time_ms = app, time_ms
        self._epoch = _genesis(app, clients)
        self._lock = threading.RLock()
        self._outbox: list[Request] = []
        self._sessions: dict[str, Session] = {}
        self._waiting: dict[Future[bool], int] = {}
        self._failure: BaseException | None = None
        self._position = 0
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fides-test-")))
            self._comparison = Comparison(app_class, self._epoch, folder, stack)
            self._cleanup = stack.pop_all()

    def session(self, name: str) -> Session:
        """The real one, so that roles and limits are enforced as they are in production."""
        names = [client.name for client in self._epoch.clients]
        if name not in names:
            raise ConfigError(f"there is no client {name!r}: add it to `clients`, beside {names}")
        session = Session(
            self._epoch, _signer("client", name), bytes(16), lambda _, r: self._outbox.append(r)
        )
        return self._sessions.setdefault(name, session)

    def call(self, session: Session, kind: Kind, commands: list[bytes]) -> Results:
        with self._lock:
            if self._failure:
                raise self._failure
            for member in self._epoch.indices:
                session.heard(member, self._position)
            # The limits are on the whole call, but commands are run and checked one at a time.
            whole: Future[Results] = Future()
            session.submit(kind, commands, whole, math.inf)
            whole.cancel()
            session.poll(0)
            return [self._run(session, kind, command)[0] for command in commands]

    def _run(self, session: Session, kind: Kind, command: bytes) -> Results:
        future: Future[Results] = Future()
        session.submit(kind, [command], future, math.inf)
        session.poll(0)
        if self._outbox:  # Otherwise the session has refused it.
            try:
                reply = self._comparison.run(self._outbox.pop(), self.time_ms)
            except BaseException as error:
                self._stop(error)  # The replicas are no longer level.
                raise
            self._position = reply.position
            for member in self._epoch.indices:
                session.receive(member, reply, 0)
            self._wake()
        return future.result(0)

    def next_write(self, position: int) -> "Future[bool]":
        """Settled once a command is applied at this position or later. Cancel it when done."""
        future: Future[bool] = Future()
        with self._lock:
            self._waiting[future] = position
            self._wake()
        return future

    def _wake(self) -> None:
        for future, position in list(self._waiting.items()):
            is_written = position <= self._comparison.written
            if is_written or self._failure or future.cancelled():
                del self._waiting[future]
                if future.set_running_or_notify_cancel():
                    future.set_result(is_written)

    def _stop(self, failure: BaseException) -> None:
        self._failure = failure
        self._wake()

    def close(self) -> None:
        with self._lock:
            self._stop(Rejected("the test cluster is closed"))
            self._cleanup.close()
