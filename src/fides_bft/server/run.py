"""Starting and stopping one replica's process."""

import asyncio
import gc
import logging
import sys
import time
from collections.abc import Coroutine, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.cluster import files
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.errors import FidesError, Halt
from fides_bft.net import loops
from fides_bft.replica.node import Node
from fides_bft.replica.null_enclave import NullEnclave
from fides_bft.replica.ports import EnclavePort, Outbox, Ports
from fides_bft.server import layout, nudging, output
from fides_bft.server.apps import FolderApps, app_folders, find_app
from fides_bft.server.enclave_client import EnclaveClient
from fides_bft.server.ending import Ending
from fides_bft.server.listening import bind, bind_metrics, own_address
from fides_bft.server.server import Server
from fides_bft.server.step_loop import StepLoop
from fides_bft.storage.disk import RealDisk
from fides_bft.storage.inventory import Inventory


def run_replica(
    path: Path,
    metrics: Address | None = None,
    log_format: str = "text",
    is_supervised: bool = False,
) -> None:
    """Run until a signal, or until the replica must halt. `metrics` overrides `replica.toml`."""
    with output.Log(log_format) as log, Ending(log) as ending:
        folder = ReplicaFolder.load(path)
        log.logger = logging.getLogger(folder.name)
        with files.locked(path):
            steps = StepLoop()
            steps.run(_serve(folder, metrics, is_supervised, steps, log.logger, ending))


def check_replica(path: Path) -> None:
    """Raise `ConfigError` if its settings are wrong, or its folder or address is taken."""

    async def try_address(folder: ReplicaFolder) -> None:
        (await bind(folder, asyncio.Protocol)).close()
        if listener := bind_metrics(folder, None):
            listener.close()

    folder = ReplicaFolder.load(path)
    with files.locked(path):
        loops.run(try_address(folder))


async def _watch(disk: Inventory) -> None:
    while True:
        await asyncio.sleep(limits.INVENTORY_S)
        disk.check_all()


@contextmanager
def _beside(server: Server, work: Coroutine[None, None, None]) -> Iterator[None]:
    """Run a task whose failure halts the replica."""

    def ended(_: object) -> None:
        if not task.cancelled():
            server.stop(task.exception())

    task = asyncio.create_task(work)
    task.add_done_callback(ended)
    try:
        yield
    finally:
        task.cancel()


@contextmanager
def _blaming_lost_files(disk: Inventory) -> Iterator[None]:
    """Once the folder is gone much else fails, down to closing the store, and hides the cause."""
    try:
        yield
    except FidesError:
        disk.check_all()
        raise


async def _serve(
    folder: ReplicaFolder,
    metrics: Address | None,
    is_supervised: bool,
    steps: StepLoop,
    logger: logging.Logger,
    ending: Ending,
) -> None:
    loop, epoch, data = asyncio.get_running_loop(), folder.cluster.epoch, folder.path / "data"
    charter, address = epoch.charter, own_address(folder)
    app = find_app(charter.app, charter.store, app_folders(folder))
    apps = FolderApps(app, data / "store", logger)
    layout.prepare(folder)
    disk = Inventory(RealDisk(data))

    with _blaming_lost_files(disk), ExitStack() as stack:
        listener = stack.enter_context(closing(await bind(folder, lambda: server.accept())))
        probes, began_s = None, time.monotonic()
        if metrics_listener := bind_metrics(folder, metrics):
            from fides_bft.server.probes import Probes  # Its libraries are slow to import.

            probes = stack.enter_context(closing(Probes(metrics_listener)))
            bound = Address(*metrics_listener.getsockname()[:2])
            logger.info("metrics and probes are at http://%s", bound)
        logger.info("starting from %s, in the cluster %s", folder.path, epoch.cluster.hex()[:16])
        enclave: EnclavePort = NullEnclave(folder.identity)
        if charter.trusted != "none":
            enclave_client = EnclaveClient(folder, lambda: server.step_soon(), logger)
            enclave = stack.enter_context(closing(enclave_client))

        def make_node(outbox: Outbox) -> Node:
            parts = folder.identity, disk, enclave, apps, outbox, logger
            return Node(Ports(epoch, folder.move_on, *parts, steps))

        server: Server = Server(folder, make_node, steps, logger)
        stack.callback(server.node.close)
        stack.push(lambda _, error, __: ending.begin(error))  # The application's close may hang.
        loaded = server.node.progress.position
        server.node.replay()
        if replayed := server.node.progress.position - loaded:
            logger.info(
                "replayed %d commits, %.1f s into starting", replayed, time.monotonic() - began_s
            )
        if probes:
            probes.monitor = server.monitor
        # The hot path makes no cycles, so the collector need not keep walking the state.
        gc.freeze()
        gc.set_threshold(50_000)

        ending.stop = lambda: loop.call_soon_threadsafe(server.stop)
        if is_supervised:
            loop.add_reader(sys.stdin, server.stop, Halt("the command that started it has ended"))
            stack.callback(loop.remove_reader, sys.stdin)
        stack.enter_context(_beside(server, _watch(disk)))
        stack.enter_context(_beside(server, nudging.nudge(server, steps, folder.identity)))
        await listener.start_serving()
        position, trust = server.node.progress.position, folder.cluster.epoch.trust
        logger.info("serving at %s from commit %d, with the trust %s", address, position, trust)
        await server.run()
