"""The commit rule, on written-out DAGs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fides_bft.consensus.rules import RULES
from tests.consensus.dags import NAMES, Signed, Watcher, full_rounds, names

# The paper's "Example of Commit Rule" (fig:commit), with x = 1. The red leader is 1c, and the blue
# one is 5b.
FIGURE = Signed("""
    1  a      b      c
    2  a:ab   b:ab   c:abc
    3  a:ab   b:ab   c:abc
    4  a:ab   b:ab   c:abc
    5  a:ab   b:abc  c:abc
    6  a:ab          c:abc
    7  a:ac          c:ac
    8  a:ac          c:ac
""")
COINS = {1: "c", 5: "b"}
FIGURE_COMMITS = ["1c", "1a 1b 2a 2b 2c 3a 3b 3c 4a 4b 4c 5b"]


def test_figure_ignores_the_red_leader_which_has_one_supporter():
    watcher = Watcher(FIGURE, COINS).feed(v for v in FIGURE if v.header.round < 8)
    assert watcher.core.dag.reaching((1, 2), 4) == 0b100
    assert watcher.commits == []


def test_figure_commits_the_blue_leader_directly_and_the_red_one_before_it():
    red, blue = Watcher(FIGURE, COINS).feed(FIGURE).commits
    assert [names(red), names(blue)] == FIGURE_COMMITS
    assert (red.direct, blue.direct) == (False, True)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.permutations(list(FIGURE)))
def test_no_delivery_order_changes_the_figures_commits(order):
    assert list(map(names, Watcher(FIGURE, COINS).feed(order).commits)) == FIGURE_COMMITS


def test_a_leader_that_the_next_does_not_reach_is_skipped_and_its_vertex_ordered_later():
    dag = Signed("""
        1  a     b        c
        2  a:ab  b:ab
        3  a:ab  b:ab+1c
        4  a:ab  b:ab
        5  a:ab  b:ab
        6  a:ab  b:ab
        7  a:ab  b:ab
        8  a:ab  b:ab
    """)
    (commit,) = Watcher(dag, COINS).feed(dag).commits
    assert names(commit) == "1a 1b 1c 2a 2b 3a 3b 4a 4b 5b"


def test_support_that_arrives_after_the_coin_still_commits():
    dag = Signed("""
        1  a     b     c
        2  a:ab  b:ab  c:bc
        3  a:ab  b:ab  c:bc
        4  a:ab  b:bc  c:bc
    """)
    watcher = Watcher(dag, COINS).feed(v for v in dag if v is not dag["4c"])
    assert watcher.commits == []
    assert list(map(names, watcher.feed([dag["4c"]]).commits)) == ["1c"]


def test_an_anchor_orders_nothing_below_its_horizon():
    dag = Signed(
        "1 a b c" + full_rounds(2, 7, "ab") + "\n8 a:ab+1c b:ab" + full_rounds(9, 12, "ab")
    )
    for horizon, ordered in ((8, False), (9, True)):
        last = Watcher(dag, horizon=horizon).feed(dag).commits[-1]
        assert last.cursor.anchor == 9
        assert ("1c" in names(last).split()) == ordered


@st.composite
def sparse_dags(draw):
    """Any DAG that enclaves would sign, with as few edges as they allow."""
    size = draw(st.sampled_from([3, 4, 5]))
    members, quorum = NAMES[:size], size // 2 + 1
    lines, previous = [f"1 {' '.join(members)}"], members
    for round in range(2, 19):
        present = draw(st.permutations(members))[: draw(st.integers(quorum, size))]
        words = [f"{m}:{''.join(draw(st.permutations(previous))[:quorum])}" for m in present]
        lines.append(f"{round} {' '.join(words)}")
        previous = present
    return Signed("\n".join(lines), size), {r: draw(st.sampled_from(members)) for r in range(19)}


@pytest.mark.parametrize("rule", RULES)
@settings(derandomize=True, deadline=None, max_examples=60)
@given(drawn=sparse_dags(), random=st.randoms(use_true_random=True))
def test_any_view_of_any_dag_commits_a_prefix_of_the_whole(rule, drawn, random):
    dag, coins = drawn
    whole = list(map(names, Watcher(dag, coins, rule).feed(dag).commits))
    shuffled = random.sample(list(dag), len(dag.vertices))
    assert list(map(names, Watcher(dag, coins, rule).feed(shuffled).commits)) == whole
    part = list(map(names, Watcher(dag, coins, rule).feed(shuffled[2:]).commits))
    assert part == whole[: len(part)]
