"""Replicas and enclave services that come and go by name, and the commands that change them."""

import json
import os
import re
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import msgspec
import pytest
import tomli_w

from fides_bft.attest.policy import Policy
from fides_bft.cluster.config import ReplicaFolder, ReplicaSettings
from fides_bft.errors import FidesError
from tests.attest import standins
from tests.real.durability import Churn
from tests.real.support import (
    PATIENCE_S,
    ROOT,
    Background,
    descendants,
    reserve_ports,
    run,
    status,
    wait_for,
    wait_until_ended,
    wait_until_level,
)

THREE = "replica-0", "replica-1", "replica-2"


def refusal(command, *arguments, **options):
    with pytest.raises(FidesError) as caught:
        command(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def id_in(output):
    return re.search(r"fides member approve (\w+)", output)[1]


class Trickle(Churn):
    """A load that leaves the processors time to start processes."""

    def batch(self, name, number):
        self._stop.wait(0.02)
        return super().batch(name, number)


class Fleet(ExitStack):
    """Whatever it starts ends with it. Each replica's folder is in `folder`, under its name."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.replicas, self.enclaves = {}, {}
        # A socket's path is limited to about 100 bytes, which pytest's folders can pass.
        self._scratch = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._ports = iter(())

    def new_address(self):
        if (port := next(self._ports, None)) is None:
            port = reserve_ports()
            self._ports = iter(range(port + 1, port + 9))
        return f"127.0.0.1:{port}"

    # Processes

    def start(self, *names):
        for name in names:
            self.replicas[name] = self.enter_context(Background("start", self.folder / name))

    def service(self, name):
        return f"unix:{self._scratch / name}.socket"

    def serve(self, name, platform="software", image="image", mode="production"):
        """Start an enclave's service. Any but a software one is a stand-in."""
        folder, listen = self.folder / name / "enclave", self.service(name)
        if platform == "software":
            process = Background("enclave", self._scratch / name, "--listen", listen)
        else:
            arguments = self._scratch, platform, image, mode, folder, listen
            program = [sys.executable, "-m", "tests.real.standin"]
            process = Background(*arguments, program=program, cwd=ROOT)
        self.enclaves[name] = self.enter_context(process)

    def use_service(self, name):
        """Move a replica of `fides init`, with any sealed keys, to a service."""
        home = self.folder / name
        if (home / "enclave").exists():
            shutil.move(home / "enclave", self._scratch / name)
        (home / "replica.toml").write_text(
            ReplicaSettings(name, enclave=self.service(name)).to_toml()
        )

    def wait_for_services(self):
        wait_for(lambda: all("serving" in e.stdout for e in self.enclaves.values()), "the enclaves")

    def kill(self, *names, enclaves=()):
        """`kill -9` these replicas, with any enclaves of their own, and these services."""
        victims = [*map(self.replicas.pop, names), *map(self.enclaves.pop, enclaves)]
        family = [pid for victim in victims for pid in descendants(victim.pid)]
        for victim in victims:
            assert victim.process.poll() is None, victim.stderr
            os.killpg(victim.pid, signal.SIGKILL)
        for victim in victims:
            victim.wait()
        wait_until_ended(family)

    def wait_for_output(self, name, words):
        wait_for(lambda: words in self.replicas[name].stdout, f"{name} to say {words!r}")

    # The cluster

    def wait_until_ready(self, after=-1):
        """Wait until all members are ready in an epoch after this one, and return its number."""

        def ready():
            report = status(self.folder)
            is_ready = not any(row["trouble"] for row in report["replicas"])
            return is_ready and report["epoch"] > after and report

        return wait_for(ready, lambda: f"all to be ready: {status(self.folder)}")["epoch"]

    def level(self, after=-1):
        """The same, and at one commit with one digest. Not for use under load."""
        self.wait_until_ready(after)
        wait_until_level(self.folder)
        return self.epoch

    @property
    def epoch(self):
        return status(self.folder)["epoch"]

    def listed(self, kind="member"):
        return json.loads(run(kind, "list", "--json", *self.options()))

    def names(self):
        return [row["name"] for row in status(self.folder)["replicas"]]

    def enclave_key(self, name, seen_by):
        members = ReplicaFolder.load(self.folder / seen_by).cluster.epoch.members
        return next(member.enclave_key for member in members if member.name == name)

    def options(self, *approvers):
        each = [word for name in approvers for word in ("--as", name)]
        return "--cluster", self.folder, "--timeout", PATIENCE_S, *each

    def change(self, *command, by=THREE):
        return run(*command, *self.options(*by))

    def join(self, name, *options, address=None):
        """Returns the card."""
        home, address = self.folder / name, address or self.new_address()
        run("join", home, "--address", address, "--cluster", self.folder, *options)
        return home / f"{name}.card"

    def policy_file(self, platforms, images=("image",)):
        builds = [
            standins.policy(self._scratch, platform, standins.measure(platform, image)).allow[0]
            for platform in platforms
            for image in images
        ]
        path = self._scratch / f"{'-'.join(images)}.toml"
        path.write_text(tomli_w.dumps(msgspec.to_builtins(Policy(tuple(builds)))))
        return path


class Parties:
    """`folder/NAME` is private, and `folder/for-NAME` holds that party's public files."""

    def __init__(self, fleet, names, *options, command=run):
        self.folder, self.names = fleet.folder, names
        members = [f"--member={name}={fleet.new_address()}" for name in names]
        self.advice = command("ceremony", "plan", self.exchange(names[0]), *members, *options)
        for name in names[1:]:
            shutil.copytree(self.exchange(names[0]), self.exchange(name))

    def exchange(self, name):
        return self.folder / f"for-{name}"

    def step(self, name, *options, command=run):
        """Passes on the files that the command says to, and no others."""
        output = command("ceremony", "step", self.exchange(name), self.folder / name, *options)
        for path in re.search(r"other founders have (.*)\.\n", output)[1].split(", "):
            for other in set(self.names) - {name}:
                shutil.copy(path, self.exchange(other))
        return output

    def finish(self, *options, command=run):
        last = {}
        for _ in range(4):
            for name in self.names:
                if "Founded" not in last.get(name, ""):
                    last[name] = self.step(name, *options, command=command)
        assert all(f"fides start {self.folder / name}" in last[name] for name in self.names)
        return last
