"""A replica's DAG view of its DAG, and the picture of that."""

import shlex
from collections import defaultdict
from xml.etree import ElementTree

import pytest

from fides_bft import drawing, limits
from fides_bft.base import codec
from fides_bft.consensus.registry import default_trusted, orderings
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.host import Host
from fides_bft.sim.picture import picture
from fides_bft.sim.simulation import play, prepare, simulate_and_draw
from fides_bft.wire import messages
from fides_bft.wire.dag_view import DagView, Leader, Round, VertexView
from tests.real.support import ROOT, error_of, fides

SVG = "{http://www.w3.org/2000/svg}"


def places(dag_view, kind):
    rounds = enumerate(dag_view.rounds, dag_view.first_round)
    return {(n, mark.source): mark for n, round in rounds for mark in getattr(round, kind)}


def run(scenario, monkeypatch):
    """The stage, with replica 0's commits and its DAG view at the last round."""
    commits, dag_views, committed = {}, [], Host.committed

    def record(host, commit, progress):
        if host.index == 0:
            commits[progress.position] = commit
        committed(host, commit, progress)

    monkeypatch.setattr(Host, "committed", record)
    cluster = prepare(scenario)
    host = cluster.hosts[0]

    def look():
        assert cluster.world.run(5, until=lambda: any(host.consensus.dag.uncommitted.values()))
        dag_views.append((dict(commits), host.node.dag_view()))

    result = play(cluster, look)
    assert result.failure is None
    return cluster, *dag_views[0]


@pytest.mark.parametrize("ordering", orderings())
def test_a_dag_view_tells_what_each_commit_took(ordering, monkeypatch):
    size = 4 if default_trusted(ordering) == "none" else 3
    cluster, commits, dag_view = run(Scenario(2, size, ordering, "jitter", rounds=26), monkeypatch)
    assert len(dag_view.rounds) == limits.DAG_VIEW_ROUNDS
    assert dag_view.fits(size)
    assert codec.decode(messages.TO_CLIENT, codec.encode(dag_view)) == dag_view

    taken = {
        vertex.ref: (position, len(vertex.body.payload), vertex.header.parents)
        for position, commit in commits.items()
        for vertex in commit.vertices
        if vertex.header.round >= dag_view.first_round
    }
    vertices = places(dag_view, "vertices")
    assert {p: (d.commit, d.requests, d.parents) for p, d in vertices.items() if d.commit} == taken
    assert any(vertex.commit is None for vertex in vertices.values())
    anchors = {commit.vertices[-1].ref for commit in commits.values()} & taken.keys()
    assert anchors
    assert {p for p, m in places(dag_view, "leaders").items() if m.fate == "anchor"} == anchors

    words = [text.text for text in ElementTree.fromstring(picture(cluster)).iter(f"{SVG}text")]
    assert {"replica-0", "skipped", "committed as anchor"} <= set(words)


@pytest.mark.parametrize("trusted", ["mc,rac,rng", "mc,rac"], ids=["enclaves", "threshold"])
def test_the_coin_s_skipped_leaders_are_those_that_it_chose(trusted, monkeypatch):
    scenario = Scenario(3, 3, "waves", crashed=1, rounds=40, trusted=trusted)
    cluster, _, dag_view = run(scenario, monkeypatch)
    fates = defaultdict(set)
    slot = next(cluster.rule.slots(cluster.hosts[0].consensus.dag.cursor))
    for (round, source), leader in places(dag_view, "leaders").items():
        assert leader.by_coin
        assert source == cluster.leader(cluster.genesis, slot._replace(round=round))
        fates[leader.fate].add(source)
    assert fates["skipped"] == {2}


def test_a_starved_fast_leader_is_skipped_for_the_coin_s(monkeypatch):
    _, _, dag_view = run(Scenario(rounds=20, starve_leaders=True), monkeypatch)
    leaders = places(dag_view, "leaders").values()
    assert {(m.source, m.fate) for m in leaders if not m.by_coin} == {
        (2, "skipped"),
        (2, "undecided"),
    }
    assert any(m.by_coin and m.fate == "anchor" for m in leaders)


@pytest.mark.parametrize("seed", range(2))
def test_looking_changes_nothing_through_crashes_and_epochs(seed):
    faults = "crash", "epoch", "wipe"
    scenario = Scenario(seed, rounds=8, faults=faults, faulty_delays=50, durable=True)
    cluster, drawn = prepare(scenario), set()

    def look():
        for node in (host.node for host in cluster.hosts if host.node and host.node.driver):
            assert node.dag_view().fits(node.driver.epoch.committee.size)
        drawn.add(picture(cluster))
        cluster.world.after(0.5, look)

    look()
    assert play(cluster) == simulate(scenario)
    assert len(drawn) > 2


def test_a_run_that_fails_is_drawn_too(monkeypatch):
    def fail(host, commit, progress):
        assert progress.position < 5

    monkeypatch.setattr(Host, "committed", fail)
    result, drawn = simulate_and_draw(Scenario(rounds=20))
    assert result.failure
    assert "in commit 4" in drawn


@pytest.mark.parametrize(
    "round",
    [
        Round((VertexView(3, b"", (), 0, None),), ()),
        Round((VertexView(0, b"\x08", (), 0, None),), ()),
        Round((VertexView(0, b"", (), 0, None),) * 2, ()),
        Round((), (Leader(3, False, "anchor"),)),
    ],
    ids=["source", "parent", "twice", "leader"],
)
def test_a_dag_view_that_names_no_index_does_not_fit(round):
    assert not DagView(0, 1, (round,)).fits(3)


def test_the_worst_dag_view_that_fits_makes_a_sound_picture_of_bounded_size():
    size, first = limits.MEMBERS, 2**62
    weak_edges = (first, 0), (first + 1, 1), (0, 5), (first - 1, 127)
    vertices = tuple(
        VertexView(index, b"\xff" * 16, weak_edges, 256, 2**62) for index in range(size)
    )
    leaders = tuple(Leader(index, True, "anchor") for index in range(size))
    dag_view = DagView(0, first, (Round(vertices, leaders),) * limits.DAG_VIEW_ROUNDS)
    assert dag_view.fits(size)
    drawn = drawing.draw(dag_view, ['<a b="&">'] * size, limits.DAG_VIEW_ROUNDS)
    assert len(drawn) < limits.MIB
    root = ElementTree.fromstring(drawn)
    assert '<a b="&">' in [text.text for text in root.iter(f"{SVG}text")]
    assert not list(root.iter(f"{SVG}a"))


def test_the_manual_s_picture_is_what_its_command_draws(tmp_path):
    lines = (ROOT / "docs/monitoring.md").read_text().splitlines()
    (command,) = [line for line in lines if line.endswith("--svg docs/plots/dag.svg")]
    fides(*shlex.split(command)[1:-1], tmp_path / "dag.svg")
    assert (tmp_path / "dag.svg").read_bytes() == (ROOT / "docs/plots/dag.svg").read_bytes()


def test_a_picture_that_cannot_be_made_is_an_error(tmp_path):
    assert "no such file" in error_of("sim", "--rounds", 2, "--svg", tmp_path / "no" / "dag.svg")
    assert "--swarm" in error_of("sim", "--swarm", 2, "--svg", tmp_path / "dag.svg", exits=2)
