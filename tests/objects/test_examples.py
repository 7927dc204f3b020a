"""The examples: their tests, their types, and their scripts on real clusters."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest

import fides_bft
from fides_bft import ConfigError
from tests.real.durability import (
    found_small,
    output_of,
    request_checkpoint,
    stop,
    wait_for_output,
    wait_for_snapshot,
)
from tests.real.support import PATIENCE_S, ROOT, running, wait_until_level

EXAMPLES = ROOT / "examples"

MISTAKES = """
from typing import assert_type

import fides_bft
from counter import Counter
from fides_bft import kv
from fides_bft.testing import Cluster
from ledger import Ledger

async def use(plain: type[fides_bft.StateMachine]) -> None:
    with Counter.connect("cluster") as counter:
        assert_type(counter.add(1), int)
        counter.add("1")  # arg-type
        counter.subtract(1)  # attr-defined
        counter.undeclared = 1  # attr-defined
    async with Counter.connect_async("cluster") as twin:
        assert_type(await twin.call(Counter.add, amount=1), int)
        await twin.call(Counter.add, "1")  # arg-type
        await twin.call(Ledger.balances)  # arg-type
        twin.call(Counter.value)  # unused-coroutine
        twin.total  # attr-defined
    assert_type(Cluster(Counter).connect(), Counter)
    assert_type(Cluster(Counter).connect_async(), fides_bft.AsyncProxy[Counter])
    assert_type(Cluster(plain).connect(), fides_bft.Client)
    assert_type(Cluster("kv").connect_async(), kv.AsyncClient)
"""


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    return result.returncode, result.stdout + result.stderr


def test_their_own_tests_pass():
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = "-c", os.devnull, "--rootdir", EXAMPLES, "-p", "no:cacheprovider"
    status, output = python("-m", "pytest", *options, EXAMPLES, env=env)
    assert status == 0, output


def test_they_type_check_and_mistakes_do_not(tmp_path):
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    files = [tmp_path / "mistakes.py", *EXAMPLES.glob("*/*.py")]
    _, output = python("-m", "mypy", "--strict", *files, cwd=ROOT)  # It reuses the lint's cache.
    lines = enumerate(MISTAKES.splitlines(), 1)
    expected = [("mistakes", str(n), line.split("# ")[1]) for n, line in lines if "# " in line]
    assert re.findall(r"(\w+)\.py:(\d+): error: .*\[(.*)\]$", output, re.M) == expected, output


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Founds an example's cluster in a copy of its folder, which becomes the current one."""

    def found(name, **options):
        folder = shutil.copytree(
            EXAMPLES / name, tmp_path / name, ignore=shutil.ignore_patterns("cluster")
        )
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(folder)
        return found_small(folder / "cluster", app=f"{name}:{name.title()}", **options)

    yield found
    for name in "counter", "ledger":
        sys.modules.pop(name, None)


def test_the_counter(example, capsys):
    with running(example("counter", replicas=1)):
        runpy.run_path("count.py", run_name="__main__")
        assert capsys.readouterr().out == "5\n105\n"


def test_a_client_of_another_class_is_refused(example):
    class Ledger(fides_bft.Replicated):
        pass

    folder = example("counter", replicas=1)
    for connect in Ledger.connect, Ledger.connect_async:
        with pytest.raises(ConfigError, match="runs counter:Counter, and not Ledger"):
            connect(folder)


UPGRADE = """
    frozen: set[str] = set()

    @fides_bft.command
    def block(self, name: Name) -> list[str]:
        self.frozen |= {name, "x", "y", "z"}
        return sorted(self.frozen)
"""


def test_the_ledger_through_a_restart_from_a_snapshot_with_an_upgrade(example, capsys):
    folder = example("ledger", clients=[(name, "write") for name in ("bank", "acme", "bolt")])
    with running(folder) as cluster:
        old = runpy.run_path("trade.py", run_name="__main__")["Ledger"]
        balances = {"bank": -10_000, "acme": 7_500, "bolt": 2_500}
        assert capsys.readouterr().out == f"refused: bolt has only 2500 cents\n{balances}\n"

        position = request_checkpoint(folder)
        for index in range(3):
            wait_for_snapshot(folder, index, position)
        source = folder.parent / "ledger.py"
        field = "    time_ms: int\n"
        source.write_text(source.read_text().replace(field, f"{field}    fee: int = 0\n") + UPGRADE)
        for index in range(3):
            stop(cluster, index)
        for index in range(3):
            cluster.start(index)
        for index in range(3):
            wait_for_output(cluster, index, "(?s)serving at.*serving at")
            assert int(re.findall(r"from commit (\d+)", output_of(cluster, index))[-1]) >= position

        options = {"key": folder / "acme.key", "timeout": PATIENCE_S}
        with old.connect(folder, **options) as acme:
            assert acme.pay("bolt", 2_500, "invoice 17") == acme.statement()[-1]
            assert acme.balances() == balances
        with runpy.run_path(str(source))["Ledger"].connect(folder, **options) as acme:
            assert acme.block("bolt") == ["bolt", "x", "y", "z"]
            assert [payment.fee for payment in acme.statement()] == [0, 0]
        position = request_checkpoint(folder)
        for index in range(3):  # Each has its own hash seed, and must agree with the others.
            wait_for_snapshot(folder, index, position)
        wait_until_level(folder)
