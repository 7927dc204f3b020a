"""Founding and running clusters, running the command, and waiting on conditions."""

import asyncio
import io
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path

from fides_bft import cli
from fides_bft.admin.local import LocalCluster
from fides_bft.client.ops import status as reports
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import Cluster

ROOT = Path(__file__).parents[2]
FIDES = [sys.executable, "-P", "-m", "fides_bft"]
PATIENCE_S = 60
"""For anything that should happen at once. Only a failing test waits this long."""

# Ports

# Above both the ports that Linux gives to outgoing connections and those that Fides picks.
_BLOCKS = range(61_000, 65_500, 10)
_claims = []


def reserve_ports():
    """The first of nine ports that no other test will use, in this process or another.

    Listening on the port before them claims the block until this process ends.
    """
    for block in _BLOCKS:
        with suppress(OSError):
            _claims.append(socket.create_server(("127.0.0.1", block)))
            for port in range(block + 1, block + _BLOCKS.step):
                socket.create_server(("127.0.0.1", port)).close()
            return block + 1
    raise AssertionError("no block of ports is free")


def address_of(folder, index):
    return Cluster.load(folder).addresses[index]


# Waiting


def wait_for(condition, what, patience_s=PATIENCE_S):
    """Returns the first true value of `condition()`. `what` may be a function, called to fail."""
    deadline_s = time.monotonic() + patience_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.05)
    return value


def status(folder, timeout_s=5):
    """What `fides status --json` prints, without the cost of a process."""
    return asyncio.run(reports.status(Settings.load(folder, None, timeout_s)))


def wait_until_level(folder, indices=None):
    """Wait until these replicas, or all, are ready at one commit. Their digests must be equal."""

    def level():
        rows = status(folder)["replicas"]
        rows = rows if indices is None else [rows[index] for index in indices]
        ready = not any(row["trouble"] for row in rows)
        return ready and len({row["commit"] for row in rows}) == 1 and rows

    rows = wait_for(level, lambda: f"the replicas to be level: {status(folder)}")
    assert len({row["digest"] for row in rows}) == 1
    return rows


# The command


def _environment(extra):
    return os.environ | {name: str(value) for name, value in (extra or {}).items()}


def without_progress(stderr):
    """On a busy machine any job may last long enough to say how far it is."""
    return re.sub(r"(?m)^Progress after .*\n", "", stderr)


def fides(*arguments, exits=0, env=None, cwd=None, file_bytes=None):
    """Run the command to its end, and check its exit status. No file can grow past `file_bytes`."""
    limit = ["sh", "-c", f'ulimit -f {file_bytes // 512}; exec "$@"', "sh"] if file_bytes else []
    result = subprocess.run(
        [*limit, *FIDES, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="surrogateescape",
        env=_environment(env),
        cwd=cwd,
        timeout=2 * PATIENCE_S,
    )
    result.stderr = without_progress(result.stderr)
    assert result.returncode == exits, result.stderr
    assert exits or not result.stderr
    return result


def run(*arguments):
    """What a command prints, without the cost of a process."""
    with redirect_stdout(io.StringIO()) as output:
        assert not cli.app_for(arguments[0])(list(map(str, arguments)), standalone_mode=False)
    return output.getvalue()


def brief(stderr):
    """Check that an error has the promised form, and return it."""
    assert stderr.startswith("fides: ")
    assert len(stderr.splitlines()) <= 2
    assert "Traceback" not in stderr
    assert "[Errno" not in stderr
    return stderr


def error_of(*arguments, exits=1, **options):
    return brief(fides(*arguments, exits=exits, **options).stderr)


class Background:
    """The command in a process group of its own, as a shell or a service manager runs it."""

    def __init__(self, *arguments, env=None, cwd=None, program=FIDES):
        self._outputs = tempfile.TemporaryDirectory()
        self._stdout, self._stderr = (Path(self._outputs.name, name) for name in ("out", "err"))
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self.process = subprocess.Popen(
                [*program, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=_environment(env),
                cwd=cwd,
                process_group=0,
            )
        self.pid = self.process.pid

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.process.poll() is None:
            family = descendants(self.pid)
            os.killpg(self.pid, signal.SIGKILL)
            self.process.wait()
            wait_until_ended(family)  # The next test may want their ports.
        print(self.stdout, self.stderr)  # pytest shows it if the test failed.
        self._outputs.cleanup()

    @property
    def stdout(self):
        return self._stdout.read_text()

    @property
    def stderr(self):
        return self._stderr.read_text()

    def wait(self, patience_s=PATIENCE_S):
        return self.process.wait(patience_s)


# Clusters


def found(folder, *options, replicas=3, base_port=None, cwd=None):
    port = base_port or reserve_ports()
    arguments = "init", folder, "--replicas", replicas, "--base-port", port, *options
    if "--app" in options:  # It would stay imported.
        fides(*arguments, cwd=cwd)
    else:
        run(*arguments)
    return folder


@contextmanager
def running(folder):
    """Every replica in a process of its own, ready to commit."""
    cluster = LocalCluster(folder)
    try:
        with cluster:
            wait_until_level(folder)
            yield cluster
    finally:
        for index, name in enumerate(cluster.names):
            print(f"--- {name}\n{cluster.log_path(index).read_text()}")


# Processes


def _state_and_parent(pid):
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return "X", 0
    return fields[0], int(fields[1])


def is_alive(pid):
    """A zombie is not, once its other threads have ended too."""
    try:
        threads = [path.name for path in Path(f"/proc/{pid}/task").iterdir()]
    except OSError:
        return False
    return any(_state_and_parent(thread)[0] not in "ZX" for thread in threads)


def children(pid):
    pids = [int(path.name) for path in Path("/proc").iterdir() if path.name.isdigit()]
    return sorted(other for other in pids if _state_and_parent(other)[1] == pid)


def descendants(pid):
    return [found for child in children(pid) for found in (child, *descendants(child))]


def wait_until_ended(pids):
    wait_for(lambda: not any(map(is_alive, pids)), f"the processes {pids} to end")


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
