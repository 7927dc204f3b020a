"""The common core: the paper's counts and chances, through the real commit rule."""

import json
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, product
from math import sqrt
from random import Random

import pytest
import typer
from typer.testing import CliRunner

from fides_bft.cli.lab import core
from fides_bft.lab.common_core import PAPER_CHANCES, adversary, chance, wave


def every_wave_of_three(rounds):
    """At f = 1, with full rounds and two parents a vertex."""
    one_round = list(product(combinations(range(3), 2), repeat=3))
    return [[[[]] * 3, *later] for later in product(one_round, repeat=rounds - 1)]


@pytest.mark.parametrize("faults", range(1, 21))
def test_the_adversary_leaves_none_two_and_f_plus_one_leaders(faults):
    worst = adversary.two_rounds(faults), adversary.three_rounds(faults)
    worst += (adversary.four_rounds(faults),)
    counts = [len(wave.committable(each, faults)) for each in worst]
    assert counts == [0 if faults > 1 else 1, 2, faults + 1]
    cited = {len(set(parents)) for each in worst for round in each[1:] for parents in round}
    assert cited == {faults + 1}


@pytest.mark.parametrize(("rounds", "least"), [(2, 1), (3, 2)])
def test_at_f_1_no_schedule_does_worse(rounds, least):
    withheld = ([*each[:-1], each[-1][:2]] for each in every_wave_of_three(rounds))
    assert min(len(wave.committable(each, 1)) for each in withheld) == least


@pytest.mark.parametrize("faults", [1, 2, 3])
def test_a_fourth_round_brings_the_worst_three_up_to_f_plus_one(faults):
    longer = [*adversary.three_rounds(faults), adversary.four_rounds(faults)[-1]]
    assert len(wave.committable(longer, faults)) >= faults + 1


@pytest.mark.parametrize(("faults", "is_solvable"), [(2, True), (3, False), (4, False)])
def test_the_papers_windows_cannot_give_every_vertex_its_parents(faults, is_solvable):
    """Each of 2f-1 light leaders is cited within one window, and each vertex must cite f-1."""
    size = 2 * faults + 1
    windows = [{(start + i) % size for i in range(faults)} for start in range(0, size, 2)]
    assert is_solvable == any(
        all(sum(vertex in window for window in chosen) >= faults - 1 for vertex in range(size))
        for chosen in combinations_with_replacement(windows, size - 2)
    )


@pytest.mark.parametrize(
    ("second_round", "complaint"),
    [([[0, 1]], "must hold"), ([[0, 1], [1, 1]], "fewer"), ([[0, 1], [1, 2]], "does not exist")],
)
def test_a_dag_that_no_enclave_would_sign_is_refused(second_round, complaint):
    with pytest.raises(ValueError, match=complaint):
        wave.build([[[], []], second_round], 1)


@pytest.mark.parametrize("rounds", [2, 3])
def test_the_exact_chance_is_what_the_rule_gives_over_every_dag(rounds):
    waves = every_wave_of_three(rounds)
    committed = sum(len(wave.committable(each, 1)) for each in waves)
    assert chance.exact(1, rounds) == Fraction(committed, 3 * len(waves))


@pytest.mark.parametrize(("faults", "claim"), PAPER_CHANCES.items())
def test_four_rounds_commit_as_often_as_the_paper_says(faults, claim):
    assert round(float(chance.exact(faults, 4)), 4) == claim
    error = sqrt(claim * (1 - claim) / 1000)
    assert chance.sampled(faults, 4, 1000, Random(0)) == pytest.approx(claim, abs=4 * error)


def run(*arguments):
    app = typer.Typer()
    app.command()(core)
    return CliRunner().invoke(app, ["--samples", "20", *arguments])


def test_the_command_marks_only_what_differs_from_the_paper():
    (marked,) = [line for line in run().stdout.splitlines() if "differs" in line]
    assert marked.split()[:6] == ["1", "2", "1", "of", "3", "0"]


def test_its_json_holds_the_dags_and_fractions_and_a_seed_repeats_it():
    printed = run("-f", "1", "-f", "20", "--json").stdout
    waves = json.loads(printed)["waves"]
    assert [each["agrees"] for each in waves] == [False, True, True, True, True, True]
    assert waves[2]["exact_fraction"] == "2060/2187"
    assert wave.committable(waves[4]["worst_dag"], 20) == waves[4]["committable"] == [0, 1]
    assert run("-f", "1", "-f", "20", "--json").stdout == printed


@pytest.mark.parametrize("faults", ["0", "21"])
def test_an_f_out_of_range_is_a_usage_error(faults):
    assert run("-f", faults).exit_code == 2
