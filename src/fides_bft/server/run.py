"""Starting and stopping one replica's process."""

import asyncio
import fcntl
import gc
import ipaddress
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fides_bft import limits
from fides_bft.address import Address
from fides_bft.cluster.config import CLUSTER_FILE, REPLICA_FILE, ReplicaFolder
from fides_bft.cluster.enclave_link import EnclaveLink
from fides_bft.cluster.local import STOP_SIGNALS, signals_held
from fides_bft.enclave.calls import Ready
from fides_bft.errors import ConfigError, Halt
from fides_bft.net import loops
from fides_bft.node.node import Node
from fides_bft.node.ports import Outbox, Ports
from fides_bft.server import tls
from fides_bft.server.apps import FolderApps, find_app
from fides_bft.server.server import Server
from fides_bft.storage.disk import RealDisk, sync_path


def run_replica(path: Path) -> None:
    """Run until a signal, or until the replica must halt."""
    for number in (*STOP_SIGNALS, signal.SIGALRM):  # Stopping anywhere is as safe as a crash.
        signal.signal(number, lambda *_: os._exit(0))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    folder = ReplicaFolder.load(path)
    logging.basicConfig(
        stream=sys.stdout, level=logging.INFO, format="%(asctime)s %(name)s: %(message)s"
    )
    with _locked(path):
        loops.run(_serve(folder, logging.getLogger(folder.name)))


def check_replica(path: Path) -> None:
    """Raise `ConfigError` if its settings are wrong, or its folder or address is taken."""

    async def try_address(folder: ReplicaFolder) -> None:
        (await _bind(folder, asyncio.Protocol)).close()

    folder = ReplicaFolder.load(path)
    with _locked(path):
        loops.run(try_address(folder))


@contextmanager
def _stopping_on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """Not through the loop, which a stuck application holds up, and whose closing would leave a
    second signal fatal.
    """
    stopping = False

    def on_signal(*_: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            signal.setitimer(signal.ITIMER_REAL, limits.SHUTDOWN_S * 3 / 4)
            stop()

    for number in STOP_SIGNALS:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        with signals_held():  # Python complains of a signal that arrives as its handler goes.
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    # The folder itself, so that wiping its data cannot let a second process at the same keys.
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"{path} is in use by another process: stop that one first") from None
        yield
    finally:
        os.close(descriptor)


async def _serve(folder: ReplicaFolder, logger: logging.Logger) -> None:
    loop, genesis, data = asyncio.get_running_loop(), folder.cluster.genesis, folder.path / "data"
    search = [Path.cwd(), folder.path.resolve(), Path(folder.settings.app_path or Path.cwd())]
    apps = FolderApps(find_app(genesis.app, genesis.store, search), data / "store", logger)
    if not (folder.path / "enclave").exists():
        raise ConfigError(f"{folder.path / 'enclave'} is missing: put back this replica's own")
    data.mkdir(exist_ok=True)
    sync_path(folder.path)

    with ExitStack() as stack:
        enclave = stack.enter_context(closing(EnclaveLink("serve", folder.path / "enclave")))
        listener = stack.enter_context(closing(await _bind(folder, lambda: server.accept())))
        if enclave.ask(None, Ready) != Ready(genesis.committee.domain, folder.index):
            raise ConfigError(f"{folder.path / 'enclave'} belongs to another cluster or replica")

        def make_node(outbox: Outbox) -> Node:
            disk = RealDisk(data)
            return Node(Ports(genesis, folder.identity, disk, enclave.call, apps, outbox, logger))

        server: Server = Server(folder, make_node, logger)
        stack.callback(server.node.close)
        server.node.replay()
        # The hot path makes no cycles, so the collector need not keep walking the state.
        gc.freeze()
        gc.set_threshold(50_000)

        stack.enter_context(_stopping_on_signals(lambda: loop.call_soon_threadsafe(server.stop)))
        # The enclave speaks only when asked, so anything else on its link is its end.
        loop.add_reader(enclave, server.stop, Halt("the enclave ended: restart this replica"))
        stack.callback(loop.remove_reader, enclave)
        if os.environ.get("FIDES_SUPERVISED"):
            loop.add_reader(sys.stdin, server.stop)
            stack.callback(loop.remove_reader, sys.stdin)
        await listener.start_serving()
        address, position = folder.cluster.addresses[folder.index], server.node.progress.position
        logger.info("serving at %s from commit %d, with a software enclave", address, position)
        await server.run()
    logger.info("stopped")


async def _bind(folder: ReplicaFolder, accept: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    listen = folder.settings.listen
    address = Address.parse(listen) if listen else folder.cluster.addresses[folder.index]
    context = tls.listener_context(folder.identity, folder.path)
    try:
        return await asyncio.get_running_loop().create_server(
            accept,
            address.host if listen or _is_fixed(address.host) else None,
            address.port,
            ssl=context,
            ssl_handshake_timeout=limits.SILENCE_S,
            start_serving=False,
        )
    except OSError as error:
        cause = (
            os.strerror(error.errno).lower() if error.errno and error.errno > 0 else error.strerror
        )
        source = REPLICA_FILE if listen else CLUSTER_FILE
        raise ConfigError(
            f"cannot listen on {address}: {cause}. Free that address, or change it in {source}"
        ) from None


def _is_fixed(host: str) -> bool:
    """Any other name may resolve late or move, so its replica listens on every interface."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return True
