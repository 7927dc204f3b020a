"""The Redis side of a gateway on a thread, a real Redis, and a client that shows raw replies."""

import asyncio
import shutil
import socket
import subprocess
import threading
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pytest

from fides_bft import limits
from fides_bft.client.settings import Settings
from fides_bft.gateway.redis import serving
from fides_bft.gateway.secret import Secret
from fides_bft.gateway.upstream import KvConnection
from fides_bft.net import loops
from tests.real.support import PATIENCE_S, Background, reserve_ports, wait_for

HOST = "127.0.0.1"


@dataclass
class Gateway:
    port: int
    observed: list
    """The operation and the outcome of each command."""
    calls: list
    """The kind of each call to the cluster."""


@contextmanager
def gateway(folder, secret=None, tls=None, key=None, timeout_s=PATIENCE_S):
    listener = socket.create_server((HOST, 0))
    served, started = Gateway(listener.getsockname()[1], [], []), Future()

    class Counted(KvConnection):
        def submit(self, kind, commands, promise):
            super().submit(kind, commands, promise)
            served.calls.append(kind)

    def observe(operation, outcome, seconds):
        served.observed.append((operation, outcome))

    async def main():
        connection, stop = Counted(Settings.load(folder, key, timeout_s)), asyncio.Event()
        required = secret and Secret(secret)
        async with serving(connection, [listener], required, tls, observe, limits.REDIS_LINKS):
            started.set_result(lambda: connection.loop.call_soon_threadsafe(stop.set))
            await stop.wait()
        await connection.close()

    thread = threading.Thread(target=loops.run, args=[main()], daemon=True)
    thread.start()
    stop = started.result(PATIENCE_S)
    try:
        yield served
    finally:
        stop()
        thread.join(PATIENCE_S)
        assert not thread.is_alive()


def needs(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return program


def tool(program, port, *arguments, stdin=b""):
    """What one of Redis's own programs prints. It must not complain."""
    command = [needs(program), "-h", HOST, "-p", str(port), *map(str, arguments)]
    result = subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE_S)
    assert (result.returncode, result.stderr) == (0, b""), result.stdout
    return result.stdout.decode()


@contextmanager
def real_redis(folder):
    port, program = reserve_ports(), [needs("redis-server")]
    options = "--bind", HOST, "--port", port, "--save", "", "--databases", 1
    with Background(*options, program=program, cwd=folder) as server:
        wait_for(lambda: "Ready to accept" in server.stdout, "Redis to listen")
        yield port


def pack(command):
    """A string is split at its spaces."""
    words = command.encode().split(b" ") if isinstance(command, str) else command
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


class Raw:
    def __init__(self, port):
        self.socket = socket.create_connection((HOST, port), PATIENCE_S)
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._file.close()
        self.socket.close()

    def send(self, *commands):
        self.socket.sendall(b"".join(map(pack, commands)))

    def reply(self):
        line = self._file.readline()
        assert line.endswith(b"\r\n"), "the connection was closed"
        kind, rest = line[:1], line[1:-2]
        if kind == b"$" and int(rest) >= 0:
            return line + self._file.read(int(rest) + 2)
        items = {b"*": 1, b"%": 2}.get(kind, 0)
        return line + b"".join(self.reply() for _ in range(items and items * int(rest)))

    def pipeline(self, *commands):
        self.send(*commands)
        return [self.reply() for _ in commands]

    def ask(self, command):
        return self.pipeline(command)[0]

    def rest(self):
        """Everything until the other end closes."""
        data = b""
        with suppress(ConnectionResetError):
            while piece := self._file.read1():
                data += piece
        return data
