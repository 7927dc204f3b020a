"""A fleet in which each replica, and each command, is either the release's or today's."""

import os
import subprocess
from pathlib import Path

from tests.real.fleet import Fleet
from tests.real.support import Background, descendants, fides, wait_for
from tests.released import release

_WHERE = "from importlib.util import find_spec; print(find_spec('fides_bft').origin)"


def old_fides(*arguments, **options):
    return fides(*arguments, env=release.environment(), **options)


def runs_the_release(pid):
    """Asks the process's own interpreter, in its own environment, where Fides comes from."""
    python, flag, *_ = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    assert flag == b"-P", "its working folder comes first on its path"
    variables = Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    environment = dict(each.split(b"=", 1) for each in variables if each)
    origin = subprocess.check_output([python, flag, "-c", _WHERE], env=environment)
    return Path(os.fsdecode(origin)).is_relative_to(release.SOURCE)


class MixedFleet(Fleet):
    def start_old(self, *names):
        for name in names:
            process = Background("start", self.folder / name, env=release.environment())
            self.replicas[name] = self.enter_context(process)

    def stop(self, *names):
        """Cleanly, as an operator would."""
        stopping = [self.replicas.pop(name) for name in names]
        for replica in stopping:
            assert replica.process.poll() is None, replica.stderr
            replica.process.terminate()
        for replica in stopping:
            assert replica.wait() == 0, replica.stderr

    def on_the_release(self):
        """The names of the replicas that run it. An enclave must run what its replica does."""
        names = []
        for name, replica in sorted(self.replicas.items()):
            wait_for(lambda r=replica: r.stdout or r.stderr, f"{name} to start")
            (is_old,) = set(map(runs_the_release, [replica.pid, *descendants(replica.pid)]))
            names += [name] * is_old
        return names
