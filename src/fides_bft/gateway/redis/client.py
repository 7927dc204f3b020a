"""Serving one connection: read what has come, run it in batches, and reply in order."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from fides_bft import limits
from fides_bft.client.connection import Connection
from fides_bft.errors import ProtocolError
from fides_bft.gateway.redis import table
from fides_bft.gateway.redis.batches import Batches
from fides_bft.gateway.redis.connection_commands import Caller, Unchecked
from fides_bft.gateway.redis.parsing import Parser, Words
from fides_bft.gateway.redis.plans import Plan, at_once
from fides_bft.gateway.redis.replies import Error, Reply, Unknown, Unsupported, encode
from fides_bft.gateway.redis.scanning import Cursors
from fides_bft.gateway.redis.session import Session
from fides_bft.gateway.redis.wire import Wire
from fides_bft.gateway.secret import Secret, TooManyGuesses
from fides_bft.net.accepting import Accepted

log = logging.getLogger("gateway")

_HTTP = b"post", b"host:"  # Every request from a browser has one of them before its body.


@dataclass(frozen=True)
class Shared:
    """What all connections have in common."""

    connection: Connection
    secret: Secret | None
    cursors: Cursors
    observe: Callable[[str, str, float], None]
    unsent_bytes: Callable[[], int]


@dataclass(slots=True)
class _Asked:
    plan: Plan
    operation: str
    version: int
    """Of the protocol, which a later command of the same pipeline may change."""
    offset: int
    """Where it ends, among all the bytes received."""


class Client:
    def __init__(self, accepted: Accepted, caller: Caller, shared: Shared) -> None:
        self._accepted = accepted
        self.caller = caller
        self.wire = Wire()
        self.batches = Batches(shared.connection)
        self._shared = shared
        self._parser = Parser(self.wire.buffer)
        self._commands = self._parser.commands()
        self._session = Session(caller, shared.cursors)
        self._patience = asyncio.timeout(None)
        self._is_over = self._was_right = False
        self._halt_offset, self._halt_reason = 0, ""

    async def serve(self) -> None:
        try:
            async with self._patience:
                self._set_limits(is_stranger=True)
                await self._accepted.open(self.wire)
                self._set_limits(self.caller.is_stranger)
                await self._converse()
                await self.wire.close()
        except OSError as error:  # A reset, a failed handshake, or one of our time limits.
            log.debug("dropped the Redis client at %s: %r", self.caller.address, error)
        finally:
            self.wire.abort()

    def stop(self) -> None:
        self.wire.end()
        self._halt("the gateway is stopping")

    def _halt(self, reason: str) -> None:
        """Run none of the commands that have been received so far."""
        if self.wire.received_bytes > self._halt_offset:
            self._halt_offset, self._halt_reason = self.wire.received_bytes, reason

    def _set_limits(self, is_stranger: bool) -> None:
        if is_stranger:
            self._parser.most_bytes = self.wire.read_ahead_bytes = limits.REDIS_STRANGER_BYTES
            self._patience.reschedule(asyncio.get_running_loop().time() + limits.REDIS_STRANGER_S)
        else:
            self._parser.most_bytes = limits.REDIS_COMMAND_BYTES
            self.wire.read_ahead_bytes = limits.REDIS_READ_AHEAD_BYTES
            self._patience.reschedule(None)
            self._accepted.mark_busy()

    async def _converse(self) -> None:
        while not (self._is_over or self.wire.is_lost):
            began_s = time.monotonic()
            asked, is_starved = await self._read()
            self.wire.read_on()
            if asked or not is_starved:
                await self._answer(asked, began_s)
                await asyncio.sleep(0)  # Other connections get a turn even if nothing waited.
            elif self.wire.has_ended:
                return
            else:
                await self.wire.changed()

    async def _read(self) -> tuple[list[_Asked], bool]:
        """A batch of the commands that have come, and whether more bytes are needed."""
        asked: list[_Asked] = []
        for _ in range(limits.REDIS_BATCH_COMMANDS):
            try:
                command = next(self._commands)
            except ProtocolError as error:
                self._is_over = True
                plan = at_once(Error(f"ERR Protocol error: {error}"))
                return [*asked, self._note(plan, b"")], False
            if command is None:
                return asked, True
            if not command:
                continue
            name = command[0].lower() if isinstance(command, list) else b""
            if name in _HTTP:
                log.warning("dropped %s, which sent HTTP to the Redis port", self.caller.address)
                self._is_over = True
                return [], False
            was_stranger = self.caller.is_stranger
            plan = await self._plan(command)
            if self.caller.is_stranger != was_stranger:
                self._set_limits(self.caller.is_stranger)
            asked.append(self._note(plan, name))
            if self._session.is_over:
                self._is_over = True
                break
        return asked, False

    async def _plan(self, command: Words | Unsupported) -> Plan:
        try:
            return self._session.plan(command)
        except Unchecked as unchecked:
            guess = unchecked.guess
        caller, secret = self.caller, self._shared.secret
        assert secret
        try:
            self._was_right = await secret.check(guess, self._accepted.source, self._was_right)
        except TooManyGuesses as error:
            return at_once(Error(f"ERR {error}"))
        caller.is_guess_right = self._was_right
        try:
            return self._session.plan(command)
        finally:
            caller.is_guess_right = None

    def _note(self, plan: Plan, name: bytes) -> _Asked:
        operation = name.decode() if name in table.COMMANDS else "other"
        offset = self.wire.received_bytes - len(self.wire.buffer)
        return _Asked(plan, operation, self.caller.version, offset)

    async def _answer(self, asked: list[_Asked], began_s: float) -> None:
        while asked and not self.wire.is_lost:
            if asked[0].offset <= self._halt_offset:
                replies = [self._skip(a.plan) for a in asked if a.offset <= self._halt_offset]
            else:
                replies = await self.batches.run_some([each.plan for each in asked])
            took_s = time.monotonic() - began_s
            encoded = []
            for each, reply in zip(asked, replies, strict=False):
                encoded.append(encode(reply, each.version))
                outcome = "rejected" if isinstance(reply, Error) else "ok"
                if isinstance(reply, Unknown):
                    # What was sent behind it must not overtake it.
                    self._halt("the outcome of an earlier command is unknown")
                    outcome = "unknown"
                self._shared.observe(each.operation, outcome, took_s)
            asked = asked[len(replies) :]
            self.wire.send(b"".join(encoded))
            if self.wire.is_backed_up and (
                self.caller.is_stranger or self._shared.unsent_bytes() > limits.REDIS_UNSENT_BYTES
            ):
                await self.wire.drain()

    def _skip(self, plan: Plan) -> Reply:
        if plan.needs_store:
            return Error(f"{plan.refusal} not run, since {self._halt_reason}")
        return plan.finish([])
