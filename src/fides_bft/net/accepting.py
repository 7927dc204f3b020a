"""Accepting connections, and bounding them from that moment on.

A *stranger* has yet to prove who it is. Its *source* is its address, or for IPv6 its /64.

    waiting ---> handshaking ---> busy <---> idle
    (a file)     (TLS state)      (proved, and never evicted while busy)

A connection waits, at the cost of only its file, until it has sent something and its source's turn
has come. A few handshakes begin in each turn of the loop, so that they cannot starve other work.

Accepting never stops for want of room, since the kernel's queue would then fill with a flood and
treat everybody alike. Instead a stranger is evicted, from the source that has the most. So a flood
displaces only its own source's connections, and of those it spares any whose handshake is recent.
"""

import asyncio
import socket
import ssl
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from contextlib import suppress
from logging import Logger
from typing import Any

from fides_bft import limits
from fides_bft.net.groups import Groups
from fides_bft.net.occasional import OccasionalWarning


def source_of(host: str) -> str:
    """One IPv6 machine can use any address of its network."""
    if "." in host:
        return host.removeprefix("::ffff:")
    packed = socket.inet_pton(socket.AF_INET6, host.partition("%")[0])
    return socket.inet_ntop(socket.AF_INET6, packed[:8] + bytes(8)) + "/64"


class Accepted:
    """One connection. Whoever serves it opens it, and says when it is busy or idle."""

    def __init__(self, listener: "Listener", link: socket.socket, host: str) -> None:
        self._listener = listener
        self.socket, self.host, self.source = link, host, source_of(host)
        self.began_s = 0.0
        self.timer: asyncio.TimerHandle | None = None
        self.task: asyncio.Task[None] | None = None
        self._is_opened = False
        self._transport: asyncio.Transport | None = None

    async def open(self, protocol: asyncio.BaseProtocol) -> None:
        """Raises `OSError` if the other end leaves, dawdles or does not speak TLS."""
        tls, self._is_opened = self._listener.tls, True
        self._transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: protocol,
            self.socket,
            ssl=tls,
            ssl_handshake_timeout=self._listener.patience_s if tls else None,
        )

    def mark_busy(self) -> None:
        self._listener.mark(self, is_idle=False)

    def mark_idle(self) -> None:
        self._listener.mark(self, is_idle=True)

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()
        elif self._is_opened:  # The loop owns the file, and might wait for an orderly close.
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)
        else:
            self.socket.close()


class Listener:
    def __init__(
        self,
        sockets: list[socket.socket],
        serve: Callable[[Accepted], Coroutine[Any, Any, None]],
        most: int,
        tls: ssl.SSLContext | None,
        patience_s: float,
        logger: Logger,
        when_full: bytes = b"",
    ) -> None:
        """`serve` runs for as long as its connection lasts, and is cancelled to evict it.

        `patience_s` bounds a TLS handshake. `when_full` is sent to one that finds no room.
        """
        self._loop = asyncio.get_running_loop()
        self._sockets, self._serve, self._most = sockets, serve, most
        self.tls, self.patience_s = tls, patience_s
        self._logger, self._when_full = logger, when_full
        self._warn_full, self._warn_failed = OccasionalWarning(logger), OccasionalWarning(logger)
        self._all: set[Accepted] = set()
        self._strangers: Groups[str, Accepted] = Groups()
        self._waiting: Groups[str, Accepted] = Groups()
        """With no TLS there is no handshake to protect, so every stranger counts as waiting."""
        self._spoken: Groups[str, Accepted] = Groups()
        self._handshaking: Groups[str, Accepted] = Groups()
        self._idle: OrderedDict[Accepted, None] = OrderedDict()
        self._next_handshakes: asyncio.Handle | None = None

    def __len__(self) -> int:
        return len(self._all)

    async def start_serving(self) -> None:
        for listener in self._sockets:
            listener.setblocking(False)
            listener.listen(max(self._most, socket.SOMAXCONN))
            self._watch(listener)

    def close(self) -> None:
        """Stop accepting. Connections that are being served go on."""
        while self._sockets:
            listener, *self._sockets = self._sockets
            self._loop.remove_reader(listener.fileno())
            listener.close()
        for accepted in [each for each in self._all if not each.task]:
            self._drop(accepted)

    async def abort_connections(self) -> None:
        tasks = [each.task for each in self._all if each.task]
        for accepted in list(self._all):
            self._drop(accepted)
        await asyncio.gather(*tasks, return_exceptions=True)

    def mark(self, accepted: Accepted, is_idle: bool) -> None:
        self._unlist(accepted)
        if is_idle and accepted in self._all:
            self._idle[accepted] = None

    # Accepting

    def _watch(self, listener: socket.socket) -> None:
        if listener in self._sockets:
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        # The loop takes a few turns to close the file of one that is being served. So only a few
        # of those go in each, and then those that wait: or a flood would be accepted too slowly.
        closing = 0
        for _ in range(limits.ACCEPTS_PER_TURN):
            try:
                link, address = listener.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError as error:
                self._warn_failed("cannot accept a connection: %s", error.strerror)
                self._loop.remove_reader(listener.fileno())
                self._loop.call_later(limits.ACCEPT_RETRY_S, self._watch, listener)
                return
            link.setblocking(False)
            evicted = self._admit(Accepted(self, link, address[0]), closing)
            closing += bool(evicted and evicted.task)
            if closing > limits.HANDSHAKES_PER_TURN:
                return

    def _admit(self, new: Accepted, closing: int) -> Accepted | None:
        """Returns the connection that gave way, if one had to."""
        self._all.add(new)
        self._strangers.add(new.source, new)
        self._waiting.add(new.source, new)
        evicted = self._choose_to_evict(closing) if len(self._all) > self._most else None
        if evicted is new:
            with suppress(OSError):
                new.socket.send(self._when_full)
        elif self.tls:
            self._loop.add_reader(new.socket.fileno(), self._has_spoken, new)
            # Any later, its other end would give up in the middle of the handshake.
            new.timer = self._loop.call_later(self.patience_s / 2, self._drop, new)
        else:
            self._start(new)
        if evicted:
            self._drop(evicted)
        return evicted

    def _choose_to_evict(self, closing: int) -> Accepted:
        # Strangers get room to prove themselves, but cannot displace all who have.
        if self._idle and len(self._strangers) <= max(1, self._most // 4):
            return next(iter(self._idle))
        source = self._strangers.largest()
        waiting, handshaking = self._waiting.count(source), self._handshaking.count(source)
        self._warn_full(
            "at the limit of %d connections: dropping unidentified ones from %s, which has %d",
            *(self._most, source, waiting + handshaking),
        )
        prefers_handshake = waiting <= handshaking and closing < limits.HANDSHAKES_PER_TURN
        if not waiting or (prefers_handshake and self._grace_left_s(source) <= 0):
            return self._handshaking.first(source)
        return self._waiting.first(source)

    # Handshakes

    def _has_spoken(self, accepted: Accepted) -> None:
        self._loop.remove_reader(accepted.socket.fileno())
        self._spoken.add(accepted.source, accepted)
        self._next_handshakes = self._next_handshakes or self._loop.call_soon(self._handshake)

    def _handshake(self) -> None:
        self._next_handshakes = None
        for _ in range(limits.HANDSHAKES_PER_TURN):
            if not self._spoken:
                return
            if len(self._handshaking) >= limits.STRANGERS:
                source = self._handshaking.largest()
                if (left_s := self._grace_left_s(source)) > 0:
                    # One may also finish before then.
                    pause_s = min(left_s, limits.ACCEPT_RETRY_S) + 0.001
                    self._next_handshakes = self._loop.call_later(pause_s, self._handshake)
                    return
                self._drop(self._handshaking.first(source))
            source, accepted = self._spoken.pop_in_turn()
            self._waiting.discard(source, accepted)
            self._handshaking.add(source, accepted)
            self._start(accepted)
        self._next_handshakes = self._loop.call_soon(self._handshake)

    def _grace_left_s(self, source: str) -> float:
        return self._handshaking.first(source).began_s + limits.STRANGER_GRACE_S - time.monotonic()

    # Serving and ending

    def _start(self, accepted: Accepted) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._drop(accepted)
            accepted.abort()
            accepted.task = None  # A failed task's traceback would close a cycle.
            error = None if task.cancelled() else task.exception()
            if error and not isinstance(error, OSError):
                self._logger.error("failed to serve %s", accepted.host, exc_info=error)

        if accepted.timer:
            accepted.timer.cancel()
        accepted.began_s = time.monotonic()
        accepted.task = self._loop.create_task(self._serve(accepted))
        accepted.task.add_done_callback(finished)

    def _drop(self, accepted: Accepted) -> None:
        if accepted not in self._all:
            return
        self._all.remove(accepted)
        self._unlist(accepted)
        if accepted.task:
            accepted.task.cancel()
            return
        if accepted.timer:
            accepted.timer.cancel()
            self._loop.remove_reader(accepted.socket.fileno())
        accepted.abort()

    def _unlist(self, accepted: Accepted) -> None:
        self._idle.pop(accepted, None)
        for groups in (self._strangers, self._waiting, self._spoken, self._handshaking):
            groups.discard(accepted.source, accepted)
