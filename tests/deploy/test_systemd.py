"""The units and their guide. systemd reads them, and the test runs their commands."""

import re
import shutil
from dataclasses import replace

import pytest

from tests.deploy.recipes import DEPLOY, STEPS
from tests.real.support import ROOT, wait_for

UNITS = sorted(DEPLOY.glob("systemd/*.service"))

_SYSTEMCTL = (
    'systemctl() { [ "$1 $2" = "enable --now" ] && test -f /etc/systemd/system/$3.service; }'
)


def settings(name, key):
    text = (DEPLOY / f"systemd/fides-{name}.service").read_text().replace("\\\n", "")
    return re.findall(rf"^{key}=(.*)", text, re.M)


@pytest.fixture
def machine(network):
    """With the units installed. The guide's other lines there would need the network."""
    root = network.machine("server")
    copy = STEPS["systemd: install"].splitlines()[-1]
    replace(root, cwd=ROOT).script("mkdir -p /etc/systemd/system", copy)
    return root


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units_and_finds_them_hardened(machine):
    assert "fides" not in machine.run("systemd-analyze", "verify", *UNITS).stderr
    machine.run("systemd-analyze", "security", "--offline=true", "--threshold=20", *UNITS)


def test_the_units_serve_and_a_halt_is_not_restarted(machine):
    machine.run("fides", "init", "cluster", "--replicas", 1, "--client", "gateway:write")
    machine.run("mv", "cluster/replica-0", ".")
    machine.script(_SYSTEMCTL, STEPS["systemd: replica"], STEPS["systemd: gateway"])
    [user], [folder] = settings("replica", "User"), settings("replica", "WorkingDirectory")
    assert [folder] == [f"/var/lib/{name}" for name in settings("replica", "StateDirectory")]
    as_replica = replace(machine, uid=int(machine.run("id", "-u", user).stdout), cwd=folder)
    as_gateway = replace(machine, uid=61184, cwd="/", env={"CREDENTIALS_DIRECTORY": "/mnt/keys"})
    for name, source in (each.split(":") for each in settings("gateway", "LoadCredential")):
        machine.run("install", "-D", "-m", 400, "-o", as_gateway.uid, source, f"/mnt/keys/{name}")

    def start(shell, name):
        [command] = settings(name, "ExecStart")
        return shell.spawn("sh", "-c", f"exec {command}")

    services = [start(as_replica, "replica"), start(as_gateway, "gateway")]
    wait_for(lambda: machine.succeeds("curl", "-fs", "127.0.0.1:7480/readyz"), "the gateway")
    put = "curl -fsS -X PUT -d v 127.0.0.1:7480/v1/raw/k"
    assert "401" in machine.run(*put.split(), exits=22).stderr
    machine.script(f'{put} -H "Authorization: Bearer $(cat /etc/fides/secret)"')
    for service in services:
        service.process.terminate()
    assert [service.wait() for service in services] == [0, 0]

    machine.script(f"rm {folder}/replica/data/log-*")
    halted = start(as_replica, "replica")
    assert str(halted.wait()) in settings("replica", "RestartPreventExitStatus")[0].split()
    assert "cannot repair" in halted.stderr
