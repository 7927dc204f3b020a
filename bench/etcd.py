"""Three etcd members on loopback, with their log synced as usual.

Calls go over gRPC straight to the leader, and a batch is one transaction. There is no TLS and no
authentication, and the client takes the leader's word alone. Afterwards the keys are counted, to
show that every acknowledged put was real.
"""

import asyncio
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from bench import etcd_wire as wire
from bench.common import BenchError, Figures
from bench.grpc_client import Channel
from fides_bft.admin.local import free_addresses
from fides_bft.base.address import Address
from fides_bft.lab.harness.load import Load, measure, random_pairs
from fides_bft.net import loops

FLAGS = {
    "max-txn-ops": 10_000,
    "quota-backend-bytes": 8 << 30,
    # Otherwise it spends time on a warning for each slow transaction.
    "logger": "zap",
    "log-level": "error",
}
ENVIRONMENT = {"GOGC": "400"}  # Collect garbage less often, for more memory.

_MEMBERS = 3
_PATIENCE_S = 30.0


def version() -> str:
    if not shutil.which("etcd"):
        raise BenchError(
            "etcd is not on the PATH. On Debian or Ubuntu: apt-get install etcd-server."
            " Elsewhere, unpack a release of etcd-io/etcd. Or leave out its rows with --rows"
        )
    return subprocess.check_output(["etcd", "--version"], text=True).split()[2]


def run(load: Load) -> Figures:
    with tempfile.TemporaryDirectory(prefix="etcd-") as name, _members(Path(name)) as addresses:
        try:
            return loops.run(_drive(addresses, load))
        except (BenchError, TimeoutError) as error:
            last_words = (Path(name) / "log").read_text().strip().rpartition("\n")[2]
            raise BenchError(f"etcd: {str(error) or 'timed out'}. {last_words}") from None


@contextmanager
def _members(folder: Path) -> Iterator[list[Address]]:
    addresses = free_addresses(2 * _MEMBERS)
    clients, peers = addresses[:_MEMBERS], addresses[_MEMBERS:]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ETCD_")}
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("ab"))
        for index, (client, peer) in enumerate(zip(clients, peers, strict=True)):
            flags = FLAGS | {
                "name": f"m{index}",
                "data-dir": folder / f"m{index}",
                "listen-client-urls": f"http://{client}",
                "advertise-client-urls": f"http://{client}",
                "listen-peer-urls": f"http://{peer}",
                "initial-advertise-peer-urls": f"http://{peer}",
                "initial-cluster": ",".join(f"m{i}=http://{at}" for i, at in enumerate(peers)),
            }
            command = ["etcd", *(f"--{name}={value}" for name, value in flags.items())]
            process = subprocess.Popen(command, stdout=log, stderr=log, env=inherited | ENVIRONMENT)
            stack.enter_context(process)
            stack.callback(process.kill)
        yield clients


async def _drive(addresses: list[Address], load: Load) -> Figures:
    async with asyncio.timeout(_PATIENCE_S):
        leader = await _find_leader(addresses)

    def call(_: int) -> "asyncio.Future[bytes]":
        if load.batch == 1:
            return leader.call(wire.PUT, wire.put(*random_pairs(1)[0]))
        return leader.call(wire.TXN, wire.txn(random_pairs(load.batch)))

    with closing(leader):
        async with asyncio.timeout(load.warm_up_s + load.seconds + _PATIENCE_S):
            figures = await measure(call, load)
            keys = wire.count(await leader.call(wire.RANGE, wire.COUNT_ALL))
    if keys < figures["operations"]:
        raise BenchError(f"it holds {keys} keys after {figures['operations']} puts")
    return figures


async def _find_leader(addresses: list[Address]) -> Channel:
    loop = asyncio.get_running_loop()
    while True:
        for address in addresses:
            with suppress(OSError, BenchError), ExitStack() as stack:
                _, channel = await loop.create_connection(Channel, address.host, address.port)
                stack.callback(channel.close)
                if wire.is_leader(await channel.call(wire.STATUS, b"")):
                    stack.pop_all()
                    return channel
        await asyncio.sleep(0.05)
