"""A cluster of the real release moves to today's code, and then to protocol version 2."""

import re
import shutil
import sys
from contextlib import ExitStack

import pytest

from fides_bft import limits
from fides_bft.cluster.config import Cluster
from tests.real.durability import CHECKPOINT_BYTES, HORIZON_ROUNDS, request_checkpoint
from tests.real.fleet import id_in, refusal
from tests.real.support import Background, error_of, found, reserve_ports, run, status
from tests.released import release
from tests.released.load import Load
from tests.released.mixed import MixedFleet, old_fides

# `fides init` has no options for a short horizon or for the spacing of checkpoints.
_FOUND = """
import pathlib
from fides_bft.address import Address
from fides_bft.cluster.founding import Terms, found
addresses = [Address("127.0.0.1", {port} + index) for index in range({size})]
found(pathlib.Path({folder!r}), addresses, Terms(**{genesis_options!r}))
"""
_ONLY_ON_REQUEST_BYTES = 1024 * limits.MIB
"""With checkpoints this far apart, the log goes back to before the upgrade."""
_TOO_OLD = "the cluster runs protocol version 2"
_NEWER_FORMAT = "`format` is 2, and not 1: upgrade Fides"

SEALED = {}
REJOIN = pytest.param({"restart": "rejoin"}, id="rejoin")
UNTRUSTING = pytest.param({"trusted": "none"}, id="none")


@pytest.fixture(autouse=True)
def _installed():
    try:
        release.environment()
    except release.NoHistory as reason:
        pytest.skip(f"cannot install the release: {reason}")


@pytest.fixture
def old_cluster(tmp_path):
    """Has the release found a cluster and run it. Gives its fleet, its load and its names."""
    env = release.environment()

    def start(**genesis_options):
        size, folder = 4 if genesis_options.get("trusted") == "none" else 3, tmp_path / "cluster"
        genesis_options["horizon_rounds"] = HORIZON_ROUNDS
        code = _FOUND.format(
            port=reserve_ports(), size=size, folder=str(folder), genesis_options=genesis_options
        )
        with Background("-P", "-c", code, program=[sys.executable], env=env) as founding:
            assert founding.wait() == 0
        names = [f"replica-{index}" for index in range(size)]
        fleet = stack.enter_context(MixedFleet(folder))
        fleet.start_old(*names)
        fleet.level()
        assert fleet.on_the_release() == names
        load = stack.enter_context(Load(folder))
        load.goes_on()
        return fleet, load, names

    with ExitStack() as stack:
        yield start


def old_error(*arguments):
    return error_of(*arguments, env=release.environment())


def restart(fleet, load, name, start):
    fleet.stop(name)
    load.goes_on()
    start(name)
    fleet.wait_until_ready()
    load.goes_on()


def checkpoint(fleet, load):
    """A replica certifies only a snapshot that it made itself, so all that run made the same."""
    words = f"checkpoint at commit {request_checkpoint(fleet.folder)}\n"
    for name, replica in fleet.replicas.items():
        load.until(lambda r=replica: words in r.stdout, f"{name} to say {words!r}")


def restart_far_behind(fleet, load, name, start):
    """It comes back only when the others have dropped the vertices that it lacks."""
    fleet.stop(name)
    load.goes_on(HORIZON_ROUNDS // 2)  # Each takes four commits, and so four rounds or more.
    for _ in range(limits.SNAPSHOTS):
        checkpoint(fleet, load)
    start(name)
    load.until(lambda: "installed the snapshot" in fleet.replicas[name].stdout, "a state transfer")
    fleet.wait_until_ready()
    load.goes_on()


def upgrade(fleet, load, *command, by):
    """Returns the closing commit."""
    load.excuse_the_old_client()
    assert "in effect from epoch" in fleet.change("member", *command, by=by)
    load.goes_on()
    assert status(fleet.folder)["protocol"] == 2
    load.kill_the_old_client()
    # The release's client says why only at its deadline, which may come before it has connected.
    ask = "get", "shared", "--cluster", fleet.folder, "--timeout", 1
    load.until(lambda: _TOO_OLD in old_error(*ask), "the release's client to be told")
    return Cluster.load(fleet.folder / by[0]).epoch.opening.position


@pytest.mark.parametrize("genesis_options", [pytest.param(SEALED, id="sealed"), REJOIN, UNTRUSTING])
@pytest.mark.long
def test_replicas_are_replaced_one_by_one_and_upgraded_under_load(old_cluster, genesis_options):
    fleet, load, names = old_cluster(checkpoint_bytes=_ONLY_ON_REQUEST_BYTES, **genesis_options)
    first, *others, last = names

    restart_far_behind(fleet, load, first, fleet.start)  # Only the release can serve it.
    for name in others:
        fleet.stop(name)
        checkpoint(fleet, load)  # Of three members, the two that sign are one of each.
        assert f"{name} is down" in refusal(fleet.change, "member", "upgrade", by=[name])
        fleet.start(name)
        fleet.wait_until_ready()
        load.goes_on()
    restart_far_behind(fleet, load, last, fleet.start_old)  # Only today's code can serve it.
    assert fleet.on_the_release() == [last]
    assert [r["name"] for r in status(fleet.folder)["replicas"] if r["release"] == "0.1.0"] == [
        last
    ]

    # The release's command proposes a change, and today's approves it.
    key = run("client", "key", fleet.folder / "later.key").split()[-5]
    asked = old_fides("client", "add", "later", key, *fleet.options(last)).stdout
    assert "in effect" in fleet.change("member", "approve", id_in(asked), by=[first, *others])
    epoch = fleet.wait_until_ready()

    # A lone approval changes nothing that the release would not, and its member can go back.
    assert f"{last} runs release 0.1.0" in refusal(fleet.change, "member", "upgrade", by=[last])
    change = id_in(fleet.change("member", "upgrade", by=others[:1]))
    fleet.change("member", "withdraw", change, by=others[:1])
    assert id_in(fleet.change("member", "upgrade", by=[first])) == change
    load.goes_on()
    checkpoint(fleet, load)
    assert [row["approved_by"] for row in fleet.listed()["pending"]] == [[first]]
    assert (fleet.epoch, status(fleet.folder)["protocol"]) == (epoch, 1)
    restart(fleet, load, first, fleet.start_old)
    assert fleet.on_the_release() == [first, last]
    checkpoint(fleet, load)

    for name in (first, last):
        restart(fleet, load, name, fleet.start)
    assert fleet.on_the_release() == []
    closing = upgrade(fleet, load, "approve", change, by=others)  # The first has approved already.
    load.stop()
    load.check()
    assert _NEWER_FORMAT in old_error("start", fleet.folder / first)

    fleet.level()
    fleet.stop(first)
    fleet.kill(*others, last)
    shutil.rmtree(fleet.folder / last / "data" / "store")
    fleet.start(*names)
    fleet.level()
    load.check()
    said = fleet.replicas[last].stdout
    replayed, reached = re.search(r"(?s)replayed (\d+) commits.*from commit (\d+)", said).groups()
    assert int(reached) - int(replayed) < closing < int(reached)
    assert "installed the snapshot" not in said


@pytest.mark.long
@pytest.mark.parametrize("genesis_options", [pytest.param(SEALED, id="sealed"), REJOIN, UNTRUSTING])
def test_a_member_left_on_the_release_is_told_why_and_catches_up_later(
    old_cluster, genesis_options
):
    fleet, load, (*others, last) = old_cluster(checkpoint_bytes=CHECKPOINT_BYTES, **genesis_options)
    for name in others:
        restart(fleet, load, name, fleet.start)
    assert fleet.on_the_release() == [last]
    upgrade(fleet, load, "upgrade", by=others)
    left = fleet.replicas[last]
    load.until(lambda: _TOO_OLD in left.stdout, f"{last} to be told")

    restart(fleet, load, last, fleet.start)
    fleet.kill(others[0])  # So that nothing commits without it.
    load.goes_on()
    fleet.start(others[0])
    load.stop()
    fleet.level()
    load.check()


@pytest.mark.long
def test_a_member_that_went_past_the_closing_commit_forgets_what_came_after(old_cluster):
    """Left alone it does so by a commit or two, and only now and then. So a second member is wound
    back to before the upgrade, and on the release the two go on for as long as we like.
    """
    fleet, load, (first, second, last) = old_cluster(checkpoint_bytes=_ONLY_ON_REQUEST_BYTES)
    for name in (first, second):
        restart(fleet, load, name, fleet.start)
    checkpoint(fleet, load)
    closing = upgrade(fleet, load, "upgrade", by=[first, second])
    load.stop()
    fleet.stop(first, second)

    copy = shutil.copytree(fleet.folder / second, fleet.folder / "wound-back")
    shutil.copy(fleet.folder / "cluster.toml", copy)
    shutil.rmtree(copy / "data" / "store")
    for path in [*copy.glob("data/epoch-*1"), *copy.glob("data/log-*1-*")]:
        path.unlink()
    fleet.start_old(copy.name)
    old_fides("backup", fleet.folder / "stray.fides", *fleet.options())  # It takes a checkpoint.
    fleet.stop(copy.name, last)

    fleet.start(first, second, last)
    fleet.level()
    assert int(re.search(r"from commit (\d+)", fleet.replicas[last].stdout)[1]) > closing
    checkpoint(fleet, load)
    fleet.kill(first)  # So that every answer needs it.
    load.check()


def test_a_new_cluster_starts_at_version_2_which_the_release_refuses(tmp_path):
    folder = found(tmp_path / "cluster", replicas=1)
    assert Cluster.load(folder).epoch.protocol == 2
    assert _NEWER_FORMAT in old_error("status", "--cluster", folder)
