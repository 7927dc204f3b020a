"""The guide to several machines, run as it is written, and then a partition."""

import json
import sys

import pytest

from tests.deploy.recipes import STEPS, dispatch, keys_in
from tests.real.support import wait_for

HOSTS = "ash.example", "birch.example", "cedar.example"

_SCP = 'scp() { [ $1 = -rp ] && tar -c -C "${2%/*}" "${2##*/}" | on "${3%:}" tar -x; }'

# Prints each key whose write was acknowledged, at a pace that leaves the machine to others.
_WRITER = """
import sys, time
import pytest

from fides_bft import OutcomeUnknown, Rejected, kv

with kv.Client("cluster", timeout=1) as db:
    for number in range(5000):
        try:
            db.put(f"{sys.argv[1]}/{number}", "acknowledged")
            print(f"{sys.argv[1]}/{number}", flush=True)
        except (OutcomeUnknown, Rejected):
            pass
        time.sleep(0.05)
"""


def ask(client, *arguments, exits=0):
    return client.run("fides", *arguments, "--cluster", "cluster", exits=exits)


def wait_for_rows(client, condition):
    def rows():
        report = json.loads(ask(client, "status", "--json", "--timeout", 1, exits=None).stdout)
        return condition(report["replicas"]) and report["replicas"]

    return wait_for(rows, lambda: f"a status other than {ask(client, 'status', exits=None).stdout}")


def are_level(rows):
    return {(row["trouble"], row["commit"]) for row in rows} == {(None, rows[0]["commit"])}


def wait_for_writes(writer):
    before = len(writer.stdout.split())
    wait_for(lambda: len(writer.stdout.split()) >= before + 3, "writes to be acknowledged")


@pytest.mark.long
def test_only_the_majority_commits_in_a_partition_and_nothing_is_lost(network):
    machines = {name: network.machine(name) for name in HOSTS}
    desk, laptop = network.machine("desk"), network.machine("laptop")
    desk.script(dispatch(machines), _SCP, STEPS["machines: found"])
    left = sorted(path.name for path in (desk.cwd / "cluster").iterdir())
    assert left == ["client.key", "cluster.toml"]
    assert [len(keys_in(machine.cwd)) for machine in machines.values()] == [3, 3, 3]
    start = f"exec {STEPS['machines: start']}"
    replicas = [machine.spawn("bash", "-c", start) for machine in machines.values()]
    (laptop.cwd / "cluster").symlink_to(desk.cwd / "cluster")
    desk_writer, laptop_writer = writers = [
        client.spawn(sys.executable, "-c", _WRITER, name)
        for name, client in [("desk", desk), ("laptop", laptop)]
    ]
    for writer in writers:
        wait_for_writes(writer)
    wait_for(lambda: all("ready, in epoch" in each.stdout for each in replicas), "all to be ready")
    assert desk.script(STEPS["machines: use"]).startswith("hello\n")

    for name in ("cedar.example", "laptop"):
        network.move(name, "island")
    ask(desk, "put", "greeting", "goodbye", "--timeout", 60)
    for call in (["put", "stranded", "maybe"], ["get", "greeting"]):  # The read would be stale.
        assert "outcome is unknown" in ask(laptop, *call, "--timeout", 0.5, exits=1).stderr
    stranded = laptop_writer.stdout
    alone = wait_for_rows(laptop, lambda rows: rows[2]["up"])
    wait_for_writes(desk_writer)
    later = wait_for_rows(laptop, lambda rows: "linked to 0 peers" in (rows[2]["trouble"] or ""))
    assert [row["up"] for row in later] == [False, False, True]
    assert later[2]["commit"] == alone[2]["commit"]
    assert laptop_writer.stdout == stranded

    for name in ("cedar.example", "laptop"):
        network.move(name, "lan")
    wait_for_writes(laptop_writer)
    for writer in writers:
        writer.process.terminate()
        writer.wait()

    rows = wait_for_rows(laptop, are_level)
    assert len({row["digest"] for row in rows}) == 1
    assert rows[2]["commit"] > alone[2]["commit"]
    # Without the first, every answer needs the word of the one that was cut off.
    replicas[0].process.terminate()
    assert replicas[0].wait() == 0
    stored = dict(line.split("\t") for line in ask(laptop, "scan").stdout.splitlines())
    assert stored["greeting"] == "goodbye"
    assert set((desk_writer.stdout + laptop_writer.stdout).split()) <= stored.keys()
