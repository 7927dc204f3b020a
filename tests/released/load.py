"""Load from the release's own client and from today's, each in a process of its own."""

import sys
from contextlib import ExitStack
from pathlib import Path

from tests.real.durability import connect
from tests.real.support import Background, wait_for
from tests.released import release

_CALLER = [sys.executable, "-m", "tests.released.caller"]


def _counts(caller):
    """What its increments of the shared counter gave, in the rounds that it has finished."""
    return [int(line) for line in caller.stdout.split("\n")[1:-1]]


class Load(ExitStack):
    """While a caller is in `working`, none of its calls may fail."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder
        self._callers = {}

    def __enter__(self):
        for name, env in ("old", release.environment()), ("new", None):
            caller = Background(self._folder, name, program=_CALLER, env=env, cwd=release.ROOT)
            self._callers[name] = self.enter_context(caller)
        self.working = dict(self._callers)
        return self

    def until(self, condition, what):
        def reached():
            for name, caller in self.working.items():
                assert caller.process.poll() is None, f"the {name} client failed: {caller.stderr}"
            return condition()

        return wait_for(reached, what)

    def goes_on(self, rounds=3):
        for name, caller in self.working.items():
            goal = len(_counts(caller)) + rounds
            self.until(lambda c=caller, goal=goal: len(_counts(c)) >= goal, f"the {name} client")

    def excuse_the_old_client(self):
        """Call just before the upgrade."""
        self.goes_on()
        del self.working["old"]

    def kill_the_old_client(self):
        """It would wait out its last call's whole timeout."""
        self._callers["old"].process.kill()
        self._callers["old"].wait()

    def stop(self):
        self.goes_on()
        while self.working:
            _, caller = self.working.popitem()
            caller.process.terminate()
            assert caller.wait() == 0, caller.stderr

    def check(self):
        """All that was acknowledged is there once. Only the old client's last round is in doubt."""
        with connect(self._folder) as db:
            stored = {key.decode(): int(value) for key, value in db.scan()}
        for name, caller in self._callers.items():
            imported = Path(caller.stdout.partition("\n")[0])
            assert imported.is_relative_to(release.SOURCE) == (name == "old")
            rounds = len(_counts(caller))
            assert all(stored.get(f"{name}/{n}") == n for n in range(1, rounds + 1))
            assert 0 <= stored[f"own/{name}"] - rounds <= (name == "old")
        counts = [count for caller in self._callers.values() for count in _counts(caller)]
        assert len(counts) == len(set(counts)) and max(counts) <= stored["shared"]
        assert len(counts) <= stored["shared"] <= stored["own/old"] + stored["own/new"]
