"""Machines on a network of their own, with no route to any other."""

import secrets
import shlex
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tests.real.support import PATIENCE_S, Background

PATH = f"/opt/fides/bin:{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"

# Whatever is written to these goes with the machine, and no real installation shows through.
_PRIVATE_FILES = """
mount -t tmpfs tmpfs "$1"
for folder in /etc /mnt /opt /var/lib; do
    mkdir -p "$1/upper$folder" "$1/work$folder"
    mount -t overlay -o "lowerdir=$folder,upperdir=$1/upper$folder,workdir=$1/work$folder" \
        overlay $folder
done
for folder in /etc/fides /opt/fides /var/lib/fides; do
    mkdir -p $folder
    mount -t tmpfs -o mode=755 tmpfs $folder
done
sed -i /^fides:/d /etc/passwd /etc/group /etc/*shadow
mount --bind "$2" /etc/hosts
mount --bind "$3" /opt/fides
"""

# The interpreter and the checkout may be in a home that only root can enter.
MAY_READ = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]


def _ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True, timeout=PATIENCE_S)


@dataclass
class Shell:
    """Runs commands on one machine, as one user, with nothing of our environment."""

    pid: int
    cwd: Path | str
    stack: ExitStack
    uid: int = 0
    env: dict | None = None

    def prefix(self, as_init=False):
        own_pids = ["unshare", "--pid", "--fork", "--mount-proc"] if as_init else []
        ids = f"--reuid={self.uid}", f"--regid={self.uid}", "--clear-groups", "--no-new-privs"
        user = ["setpriv", *ids, *MAY_READ] if self.uid else []
        variables = [f"{name}={value}" for name, value in (self.env or {}).items()]
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount"]
        return [*enter, *own_pids, *user, "env", "-iC", str(self.cwd), f"PATH={PATH}", *variables]

    def __str__(self):
        """For a script to put before a command."""
        return shlex.join(self.prefix())

    def run(self, *command, exits=0, stdin=b""):
        """`exits` may be None, for any status."""
        result = subprocess.run(
            [*self.prefix(), *map(str, command)],
            input=stdin,
            capture_output=True,
            timeout=2 * PATIENCE_S,
        )
        result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
        assert exits in (None, result.returncode), result.stdout + result.stderr
        return result

    def script(self, *parts):
        return self.run("bash", "-euo", "pipefail", "-c", "\n".join(parts)).stdout

    def spawn(self, *command, as_init=False):
        return self.stack.enter_context(Background(*command, program=self.prefix(as_init)))

    def succeeds(self, *command):
        return self.run(*command, exits=None).returncode == 0


class Network(ExitStack):
    """Two bridges in a namespace of ours: `lan`, and `island` for machines that are cut off."""

    def __init__(self, scratch, installed):
        """`installed` is what every machine has at /opt/fides."""
        super().__init__()
        self.scratch, self._installed = scratch, installed
        self._id = f"fides-{secrets.token_hex(4)}"
        self._names = []
        self._hosts = scratch / "hosts"
        self._hosts.write_text("127.0.0.1 localhost\n")

    def build(self):
        self._add_namespace(self._id)
        for bridge in ("lan", "island"):
            _ip(f"-n {self._id} link add name {bridge} up type bridge")

    def _add_namespace(self, name):
        _ip(f"netns add {name}")
        self.callback(_ip, f"netns delete {name}")

    def _plug_in(self, name):
        self._names.append(name)
        number, inside = len(self._names), f"{self._id}-{name}"
        self._add_namespace(inside)
        _ip(f"-n {self._id} link add name port{number} up type veth peer name eth0 netns {inside}")
        self.move(name, "lan")
        _ip(f"-n {inside} address add 192.0.2.{number}/24 dev eth0")
        for device in ("lo", "eth0"):
            _ip(f"-n {inside} link set dev {device} up")
        with self._hosts.open("a") as hosts:
            hosts.write(f"192.0.2.{number} {name}\n")

    def move(self, name, bridge):
        """Its link stays up, so it learns of a partition only by the silence."""
        _ip(f"-n {self._id} link set dev port{self._names.index(name) + 1} master {bridge}")

    def machine(self, name, mounts=""):
        """Root's shell, in an empty home. Machines of one name share their address, not files."""
        if name not in self._names:
            self._plug_in(name)
        home, layers = (self.scratch / f"{name}-{secrets.token_hex(4)}" for _ in range(2))
        home.mkdir()
        layers.mkdir()
        script = f"{_PRIVATE_FILES}\n{mounts}\necho ready\nexec cat"
        enter = ["ip", "netns", "exec", f"{self._id}-{name}", "unshare", "--mount"]
        # It holds the mounts until its input closes, as that does however we end.
        command = [*enter, "sh", "-euc", script, "sh", layers, self._hosts, self._installed]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        holder = self.enter_context(subprocess.Popen(command, **pipes))
        if holder.stdout.readline() != b"ready\n":
            raise subprocess.CalledProcessError(holder.wait(), "mount", stderr=holder.stderr.read())
        return Shell(holder.pid, home, self)
