"""Every floor in pyproject.toml at once, in an environment of its own. Pip must find packages."""

import os
import subprocess
import sys
import tomllib
import venv

import pytest

from tests.real.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DECLARED = PROJECT["dependencies"] + EXTRAS["attest"] + EXTRAS["plot"]

# These and the demo call every library. Only the real samples need cbor2's floor.
TESTS = [
    "tests/attest/test_samples.py",
    "tests/attest/test_cli.py",
    "tests/released/test_formats.py",
    "tests/gateway/test_command.py::test_both_protocols_share_the_secret_and_tls_and_refuse_another_app",
    "tests/lab/test_run.py::test_the_report_stands_alone_and_labels_every_row_table_and_figure",
]


def test_every_dependency_has_a_floor():
    floored = {each.partition(">=")[0] for each in DECLARED if ">=" in each}
    assert {each.partition(">=")[0].partition("<")[0] for each in DECLARED} == floored


@pytest.mark.long
@pytest.mark.timeout(600)
def test_fides_works_at_the_lowest_versions_that_it_declares(tmp_path):
    def run(*command):
        env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return " ".join(result.stdout.split())

    venv.create(tmp_path / "venv", symlinks=True)
    python, lowest = tmp_path / "venv/bin/python", [each.replace(">=", "==") for each in DECLARED]
    install = sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"
    run(*install, "--only-binary", ":all:", ROOT, *lowest, "pytest", "pytest-timeout", "redis")
    assert "the three digests are equal" in run(python, "-m", "fides_bft", "demo")
    run(python, "-m", "pytest", "-p", "no:cacheprovider", "--basetemp", tmp_path / "t", *TESTS)
