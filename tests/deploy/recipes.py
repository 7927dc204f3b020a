"""Reading the files under test, and running what they say in place of a container engine."""

import json
import os
import re
import shlex
import signal
from dataclasses import replace

from tests.real.support import ROOT, children

DEPLOY = ROOT / "deploy"
GUIDE = (ROOT / "docs/deployment.md").read_text()
STEPS = dict(re.findall(r"^<!-- step (.*?) -->\n```sh\n(.*?)^```$", GUIDE, re.S | re.M))


def instructions(dockerfile):
    return re.findall(r"^([A-Z]+) (.*)", dockerfile.read_text().replace("\\\n", ""), re.M)


IMAGE = dict(instructions(ROOT / "Dockerfile"))
ENTRYPOINT, CMD = json.loads(IMAGE["ENTRYPOINT"]), json.loads(IMAGE["CMD"])
UID = int(IMAGE["USER"].partition(":")[0])

_READ_ONLY = """
for folder in / /dev/shm /etc /mnt /opt /opt/fides /tmp /var/lib /var/lib/fides /var/tmp; do
    case " $volumes " in *" $folder "*) continue;; esac
    if mountpoint -q $folder; then mount -o remount,bind,ro $folder; fi
done
"""


def container(network, name, volumes, uid=UID, env=None, cwd=None):
    """`volumes` holds a folder, its place and `rw` or `ro`. All else is read-only."""
    lines = [f"volumes='{' '.join(target for _, target, _ in volumes)}'"]
    for source, target, mode in volumes:
        lines.append(
            f"mkdir -p {target}; mount --bind -o {mode} {shlex.quote(str(source))} {target}"
        )
    shell = network.machine(name, "\n".join([*lines, _READ_ONLY]))
    return replace(shell, uid=uid, env=env, cwd=cwd or IMAGE["WORKDIR"])


def stop(*containers):
    """Each was spawned as init, which gets only the signals that it handles."""
    for each in containers:
        os.kill(children(each.pid)[0], getattr(signal, IMAGE["STOPSIGNAL"]))
    return [each.wait() for each in containers]


def keys_in(folder):
    """The contents of every file that holds a private key."""
    return {path.read_bytes() for name in ("*.key", "sealed") for path in folder.rglob(name)}


def dispatch(shells):
    """A shell function `on NAME COMMAND...`, for stand-ins of the tools that reach elsewhere."""
    cases = "".join(f'{name}) shift; {shell} "$@";;\n' for name, shell in shells.items())
    return f"on() {{ case $1 in\n{cases}*) return 127;; esac; }}"
