import json
import re
import subprocess
import sys
import tomllib

import msgspec
import pytest
import tomli_w
from typer.testing import CliRunner

from fides_bft.attest import chains
from fides_bft.attest.policy_file import parse_policy
from fides_bft.cli import app_for
from tests.attest import standins
from tests.attest.support import DATA, every_platform


@pytest.fixture
def saved(root, tmp_path):
    """Saves evidence and a policy, and gives the arguments that name each."""

    def save(platform, settings=None, **traits):
        evidence = standins.backend(root, platform, **traits).evidence(DATA)
        (tmp_path / "evidence").write_bytes(evidence.document)
        (tmp_path / "vendor").write_bytes(evidence.endorsements)
        policy = tomli_w.dumps(
            msgspec.to_builtins(standins.policy(root, platform, **settings or {}))
        )
        (tmp_path / "policy.toml").write_text(policy, encoding="utf-16")
        files = [tmp_path / "evidence", "--endorsements", tmp_path / "vendor"]
        return files, ["--policy", tmp_path / "policy.toml"]

    return save


def attest(*arguments):
    return CliRunner().invoke(app_for("attest"), ["attest", *map(str, arguments)])


@every_platform
def test_accepted_evidence(saved, platform):
    files, policy = saved(platform)
    result = attest(*files, *policy, "--report-data", DATA.hex(), "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["accepted"], summary["trust"]) == (0, True, "custom-root")
    assert (summary["platform"], summary["measurement"]) == (platform, standins.measure(platform))
    assert {check["result"] for check in summary["checks"]} == {"passed"}


@pytest.mark.parametrize(
    ("platform", "settings", "causes"),
    [
        ("nitro", {}, []),
        ("sgx", {}, ["a year behind"]),
        ("tdx", {}, ["a year behind"]),
        ("tdx", {"min_tcb_eval_data_number": 17}, []),
        ("snp", {}, ["without `product`", "without `min_snp`", "ACPI"]),
        ("snp", {"product": "Genoa", "min_snp": 8, "min_microcode": 9}, ["ACPI"]),
    ],
)
def test_a_weak_policy_still_accepts_but_is_warned_of(saved, platform, settings, causes):
    files, policy = saved(platform, settings)
    result, summary = attest(*files, *policy), json.loads(attest(*files, *policy, "--json").stdout)
    assert result.exit_code == 0
    for cause, warning in zip(causes, summary["warnings"], strict=True):
        assert cause in warning and f"Warning: {warning}" in result.stdout


def test_every_failure_is_shown(saved):
    files, policy = saved("snp", debug=True, vmpl=1)
    result = attest(*files, *policy, "--report-data", "00", "--at", "2001-02-03", "--json")
    summary = json.loads(result.stdout)
    failed = [check["check"] for check in summary["checks"] if check["result"] == "failed"]
    assert failed == ["debug", "VMPL", "chain", "revocation", "report data"]
    assert (result.exit_code, summary["trust"], summary["at"]) == (1, None, "2001-02-03T00:00:00Z")


@pytest.mark.parametrize(
    ("platform", "traits", "status"),
    [("nitro", {}, 0), ("sgx", {"status": "OutOfDate"}, 1), ("snp", {"with_list": False}, 1)],
)
def test_without_a_policy_it_prints_one(root, saved, monkeypatch, platform, traits, status):
    files, policy = saved(platform, **traits)
    assert "[[allow]]" not in attest(*files).stdout  # Its root is no vendor's.
    monkeypatch.setitem(chains.ROOTS, platform, {standins.policy(root, platform).allow[0].root: ""})
    result = attest(*files)
    assert result.exit_code == status and "compared with nothing" in result.stdout
    table = result.stdout[result.stdout.index("[[allow]]") :]
    printed = parse_policy(tomllib.loads(table), "")
    assert printed.admits(platform, standins.measure(platform))
    later = {"sgx": ["min_tcb_eval_data_number"], "snp": ["product"]}.get(platform, [])
    assert printed.version_2_settings == later == re.findall("`(.*)` needs protocol", table)
    policy[1].write_text(table)
    assert attest(*files, *policy).exit_code == 0


def test_a_refusal_is_one_line_and_cannot_steer_the_terminal(saved):
    files, policy = saved("nitro", name="\x1b[2J\nAccepted", debug=True)
    command = [sys.executable, "-m", "fides_bft", "attest", *files, *policy]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert r"\x1b[2J\nAccepted" in result.stdout and "\x1b" not in result.stdout
    assert result.stderr.startswith("fides: refused: debug:") and result.stderr.count("\n") == 1


def test_wrong_input(saved):
    files, policy = saved("tdx")
    for option in (["--at", "noon"], ["--at", "9" * 30], ["--report-data", "xyz"]):
        assert attest(*files, *option).exit_code == 2
    assert "is not evidence" in str(attest(policy[1]).exception)
    files[0].write_bytes(files[0].read_bytes()[:700])
    assert "refused: format:" in str(attest(*files).exception)
