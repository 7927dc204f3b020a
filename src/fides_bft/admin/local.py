"""A cluster whose replicas are child processes of this one."""

import contextlib
import logging
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Self

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.base.signals import signals_held
from fides_bft.cluster.config import CLUSTER_FILE, Cluster
from fides_bft.errors import ConfigError, FidesError
from fides_bft.membership.epoch import Epoch

# Below the range that systems hand to outgoing connections, which could take a port meanwhile.
_PORTS = range(10_000, 32_000)


def free_addresses(count: int, host: str = "127.0.0.1") -> list[Address]:
    """Consecutive ports that nothing holds now."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for _ in range(100):
        base = random.SystemRandom().choice(_PORTS[:-count])
        with contextlib.suppress(OSError):
            for port in range(base, base + count):
                socket.create_server((host, port), family=family).close()
            return [Address(host, base + index) for index in range(count)]
    raise ConfigError(f"found no {count} free ports on {host}")


def newest_epoch(folder: Path) -> Epoch:
    """Replicas keep their copies of `cluster.toml` up to date, and nothing keeps the folder's."""
    newest = Cluster.load(folder).epoch
    for copy in sorted(folder.glob(f"*/{CLUSTER_FILE}")):
        with contextlib.suppress(ConfigError):  # Its replica says so on starting.
            epoch = Cluster.load(copy).epoch
            if epoch.cluster == newest.cluster and epoch.number > newest.number:
                newest = epoch
    return newest


def _how_it_ended(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


class LocalCluster:
    def __init__(self, folder: Path, quiet: bool = True, log_format: str = "text") -> None:
        """If `quiet`, each replica writes to `replica-N.log` and not to our own output.

        If not, we log how each one ends, and leaving the block fails if one fails as it stops.
        """
        self.folder = folder
        self.names = [member.name for member in newest_epoch(folder).members]
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._quiet = quiet
        self._log_format = log_format

    def __enter__(self) -> Self:
        try:
            for index in range(len(self.names)):
                self.start(index)
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        running = dict(self.processes)
        self.stop()
        failed = [
            self.names[index]
            for index, process in running.items()
            if process.returncode not in (0, -signal.SIGKILL)  # That one was only slow.
        ]
        if failed and not self._quiet:
            raise FidesError(f"{', '.join(failed)} did not stop cleanly: see the log")

    def log_path(self, index: int) -> Path:
        return self.folder / f"{self.names[index]}.log"

    def start(self, index: int) -> None:
        home = self.folder / self.names[index]
        output = self.log_path(index).open("ab") if self._quiet else contextlib.nullcontext()
        with output as log, signals_held():
            self.processes[index] = subprocess.Popen(
                [sys.executable, "-P", "-m", "fides_bft.server", str(home), self._log_format],
                # A pipe that closes when we end, however we end. The replica then stops too.
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )

    def kill(self, index: int) -> None:
        """As `kill -9` does."""
        process = self.processes.pop(index)
        status = process.poll()
        process.kill()
        process.communicate()
        if not self._quiet:
            how = "had to be killed" if status is None else _how_it_ended(status)
            level = logging.INFO if status == 0 else logging.ERROR
            logging.getLogger("fides").log(level, "%s %s", self.names[index], how)

    def stop(self) -> None:
        for process in self.processes.values():
            process.terminate()
            process.send_signal(signal.SIGCONT)
        deadline_s = time.monotonic() + limits.SHUTDOWN_S
        for index, process in list(self.processes.items()):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline_s - time.monotonic()))
            self.kill(index)
