"""Each baseline's commit rule and waits, on written-out DAGs of four members."""

from pathlib import Path
from random import Random

import pytest
from msgspec.structs import replace

import fides_bft
from fides_bft.consensus.coin import ThresholdCoin
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.fetcher import Archive, serve
from fides_bft.consensus.messages import Conflict, Fetch, Offer
from fides_bft.consensus.vertex import Body, Vertex
from fides_bft.errors import ProtocolError
from fides_bft.lab.baselines import BASELINES, shoal
from tests.consensus.dags import NAMES, Signed, Watcher, full_rounds, name, names

EVERYONE = "abcd"


def signed(ordering, text, size=4):
    return Signed(text, size, trusted="none", ordering=ordering)


def watch(dag, coins=None, **options):
    return Watcher(dag, coins or {1: "a", 3: "b"}, dag.cluster.charter.ordering, **options)


def anchors(watcher):
    """With a question mark on each that was committed indirectly."""
    return " ".join(name(c.vertices[-1]) + "?" * (not c.direct) for c in watcher.commits)


def offer(watcher, vertex):
    return watcher.feed([Offer(replace(vertex, acks=None))], vertex.header.source)


# Tusk, Bullshark and Shoal++ all have their first slot at 1a, and the next at 3b.

ON_CERTIFIED_DAGS = pytest.mark.parametrize("ordering", ["tusk", "bullshark", "shoal++"])
ONE_VOTE = """
    1  a      b      c      d
    2  a:abc  b:bcd  c:bcd  d:bcd
    3  a:abc  b:{}   c:bcd  d:bcd
    4  a:abc  b:abc  c:abc
"""


@ON_CERTIFIED_DAGS
def test_f_plus_one_votes_commit_an_anchor(ordering):
    dag = signed(ordering, "1 a b c d\n2 a:abc b:bcd c:bcd d:acd")
    *early, last = dag
    watcher = watch(dag).feed(early)
    assert watcher.commits == []
    assert anchors(watcher.feed([last])).split()[0] == "1a"


@ON_CERTIFIED_DAGS
def test_an_anchor_with_one_vote_commits_if_the_next_reaches_it(ordering):
    dag = signed(ordering, ONE_VOTE.format("abc"))
    assert anchors(watch(dag).feed(dag)).split()[0] == "1a?"


@ON_CERTIFIED_DAGS
def test_an_anchor_that_the_next_does_not_reach_is_skipped(ordering):
    dag = signed(ordering, ONE_VOTE.format("bcd"))
    assert names(watch(dag).feed(dag).commits[0]) == "1b 1c 1d 2b 2c 2d 3b"


def test_tusks_leader_is_unknown_until_f_plus_one_shares_two_rounds_on():
    dag = signed("tusk", full_rounds(1, 2, EVERYONE) + "\n3 a:abcd b:abcd")
    watcher, cluster = watch(dag), dag.cluster
    watcher.core.coin = ThresholdCoin(watcher.core.dag, cluster.genesis, cluster.identities[0])
    leader = cluster.leader(cluster.genesis, next(cluster.rule.slots(watcher.core.dag.cursor)))
    *early, last = dag
    assert watcher.feed(early).commits == []
    assert anchors(watcher.feed([last])) == f"1{NAMES[leader]}"


@pytest.mark.parametrize(
    ("ordering", "expected"),
    [
        ("bullshark", "1a 3b 5c"),
        ("mysticeti", "1b 1c 2c 2d 3d 3a 4a 4b"),
        ("shoal++", " ".join(f"{round}{member}" for round in range(1, 6) for member in EVERYONE)),
    ],
)
def test_a_full_dag_commits_every_slot_directly(ordering, expected):
    dag = signed(ordering, full_rounds(1, 6, EVERYONE))
    assert anchors(watch(dag).feed(dag)) == expected


def test_bullshark_gets_past_a_first_leader_that_never_comes():
    dag = signed("bullshark", full_rounds(1, 4, "bcd"))
    assert anchors(watch(dag).feed(dag)) == "3b"


# Mysticeti. Its slots are 1b 1c, 2c 2d, 3d 3a, 4a 4b.

ONE_CERTIFICATE = """
    1  a       b       c       d
    2  a:abc   b:abc   c:abc   d:acd
    3  a:abc   b:bcd   c:bcd   d:bcd
    4  a:{}    b:abcd  c:abcd  d:abcd
"""


def test_mysticeti_commits_on_2f_plus_one_certificates():
    dag = signed("mysticeti", full_rounds(1, 3, "abc"))
    *early, last = dag
    watcher = watch(dag).feed(early)
    assert watcher.commits == []
    assert anchors(watcher.feed([last])) == "1b 1c"


def test_mysticeti_skips_at_once_a_leader_that_2f_plus_one_do_not_cite():
    dag = signed("mysticeti", "1 a b c d" + full_rounds(2, 3, "acd"))
    assert anchors(watch(dag).feed(dag)) == "1c"


@pytest.mark.parametrize(("parents", "first"), [("abc", "1b?"), ("bcd", "1c")])
def test_mysticeti_settles_an_undecided_slot_by_what_its_anchor_reaches(parents, first):
    dag = signed("mysticeti", ONE_CERTIFICATE.format(parents) + full_rounds(5, 6, EVERYONE))
    watcher = watch(dag).feed(v for v in dag if v.header.round < 6)
    assert watcher.commits == []
    assert anchors(watcher.feed(dag)).split()[0] == first


def test_mysticeti_does_not_look_past_an_anchor_that_is_itself_undecided():
    split = "5 a:abc b:abc c:bcd d:bcd"
    dag = signed("mysticeti", ONE_CERTIFICATE.format("bcd") + split + full_rounds(6, 8, EVERYONE))
    assert watch(dag).feed(dag).commits == []
    dag.extend(full_rounds(9, 9, EVERYONE))  # Now 4a is skipped, and 4b reaches the certificate.
    assert anchors(watch(dag).feed(dag)).split()[0] == "1b?"


def test_mysticeti_takes_no_vertex_whose_weak_edge_means_a_twin_and_finds_the_proof():
    dag = signed("mysticeti", "1 a b c d" + full_rounds(2, 2, "abc"))
    twin = dag.sign(1, "d", "", Body(0, (), (b"twin",)), dag.restarted(3))
    body = Body(0, ((1, 3),), (), (), dag.committee.digest(dag["1d"].header))
    citing = dag.sign(3, "b", "abc", body)
    assert watch(dag).feed([*dag, citing]).core.dag.top == 3

    watcher = watch(dag).feed([twin, *(v for v in dag if v is not dag["1d"]), citing])
    assert watcher.poll(after_s=0.01).core.dag.top == 2
    archive = Archive(range(1, 2), lambda _: 0b1000, lambda _: dag["1d"])
    watcher.feed([serve(watcher.sent(Fetch)[0][1], archive)])
    assert Conflict(twin.header, dag["1d"].header) in watcher.records


def test_mysticeti_refuses_a_weak_edge_with_no_digest():
    dag = signed("mysticeti", "1 a b c d\n2 a:abc b:abc c:abc\n3 b:abc+1d")
    with pytest.raises(ProtocolError, match="weak edges"):
        watch(dag).feed(dag)


# Shoal++


@pytest.mark.parametrize(("third", "expected"), [("abc", "1a 1b 1c"), ("bcd", "")])
def test_shoal_commits_on_2f_plus_one_proposals_that_cite_the_anchor(third, expected):
    dag = signed("shoal++", f"1 a b c d\n2 b:abc c:abc d:{third}")
    watcher = watch(dag).feed(v for v in dag if v.header.round == 1)
    assert offer(offer(watcher, dag["2b"]), dag["2c"]).commits == []
    assert anchors(offer(watcher, dag["2d"])) == expected


def test_shoal_walks_back_from_a_fast_commit_as_from_any_other():
    dag = signed("shoal++", ONE_VOTE.format("abc") + "4 d:abc")
    watcher = watch(dag).feed(v for v in dag if v.header.round < 4)
    for voter in "bcd":
        offer(watcher, dag[f"4{voter}"])
    assert anchors(watcher).split()[0] == "1a?"


def test_shoal_drops_a_skipped_candidate_and_later_takes_it_back():
    dag = signed("shoal++", full_rounds(1, 4, "bcd") + "\n5 a:bcd b:bcd c:bcd d:bcd")
    dag.extend(full_rounds(6, 37, EVERYONE))
    watcher = watch(dag).feed(dag)
    assert anchors(watcher).startswith("3b 3c 3d 4b 4c 4d 5b 5c 5d 6b")
    assert anchors(watcher).endswith("36a 36b 36c 36d")


def test_shoal_drops_at_most_f_and_the_silent_before_the_skipped():
    cursor = Cursor(10, b"", (9, 9, 2, 9, 40, 41, 0, 0))  # Last committed, then barred until.
    assert shoal.candidates(cursor) == [0, 1, 3]


# All of them


def random_dag(ordering, random):
    size = random.choice((4, 4, 5, 7))
    members, quorum = NAMES[:size], size - (size - 1) // 3
    lines, previous = [f"1 {' '.join(members)}"], members
    for round in range(2, 17):
        present = random.sample(members, random.choice((quorum, size, size)))
        usual = random.sample(previous, quorum)  # So that some leaders get few votes.
        cited = [usual, usual, previous, random.sample(previous, quorum)]
        words = (f"{m}:{''.join(random.choice(cited))}" for m in present)
        lines.append(f"{round} {' '.join(words)}")
        previous = present
    return signed(ordering, "\n".join(lines), size), {r: random.choice(members) for r in range(17)}


@pytest.mark.parametrize("ordering", BASELINES)
def test_no_order_of_delivery_and_no_partial_view_changes_the_commits(ordering):
    kinds = set()
    for random in map(Random, range(6)):
        dag, coins = random_dag(ordering, random)
        whole = watch(dag, coins).feed(dag).commits
        kinds |= {commit.direct for commit in whole}
        for missing in (0, 2):
            watcher = watch(dag, coins)
            shuffled = sorted(dag, key=lambda v: v.header.round + random.uniform(0, 3))
            lost = random.sample(shuffled, missing)
            for vertex in shuffled:
                if ordering == "shoal++":
                    offer(watcher, vertex)
                if vertex not in lost and random.random() < 0.8:
                    watcher.feed([vertex])
            seen = watcher.feed(v for v in reversed(shuffled) if v not in lost).commits
            expected = whole[: len(seen)] if missing else whole
            assert list(map(names, seen)) == list(map(names, expected))
    assert kinds == {True, False}


@pytest.mark.parametrize(
    ("ordering", "text", "awaited"),
    [
        ("bullshark", full_rounds(1, 2, EVERYONE) + "\n3 a:abc c:abc d:abc b:abc", "the anchor"),
        ("bullshark", "1 a b c d\n2 a:abc b:bcd c:bcd d:abc", "its second vote"),
        ("mysticeti", "1 a c d b", "a leader"),
        ("mysticeti", "1 a b c d\n2 a:abc c:abc d:acd b:abc", "a leader's third vote"),
        ("shoal++", "1 a b c d", "a candidate"),
    ],
)
def test_a_round_waits_for_what_its_rule_needs_but_only_for_a_time(ordering, text, awaited):
    dag = signed(ordering, text)
    *early, last = dag

    def suspended():
        watcher = watch(dag, watermark=last.header.round).feed(early).join()
        watcher.core.mempool.add(b"request")
        return watcher.poll()

    def has_proposed(watcher):
        return bool(watcher.sent(Vertex | Offer))

    assert not has_proposed(suspended()), f"it went on without {awaited}"
    assert has_proposed(suspended().feed([last]))
    assert has_proposed(suspended().poll(after_s=1))


def test_no_baseline_is_named_outside_the_lab():
    package = Path(fides_bft.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("lab/**/*.py")):
        text = path.read_text(encoding="utf-8").lower()
        assert not [name for name in BASELINES if name in text], path
