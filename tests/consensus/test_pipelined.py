"""The pipelined rule, and the early coin that it was spaced against."""

import json
from pathlib import Path

import pytest

from fides_bft import limits
from fides_bft.consensus.dag import Cursor
from fides_bft.consensus.rules import RULES
from tests.consensus.dags import NAMES, Signed, Watcher, full_rounds, name, names


def anchors(watcher):
    return [name(commit.vertices[-1]) for commit in watcher.commits]


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@pytest.mark.parametrize("anchor", [0, 1, 5, 97])
def test_every_slots_support_lies_before_the_next_slot(rule, anchor):
    slots, last = rule.slots(Cursor(anchor)), anchor
    for _ in range(6):
        slot = next(slots)
        assert last < slot.round < min(slot.support_rounds)
        last = max(slot.support_rounds)


def test_every_round_has_an_anchor_when_all_is_well_and_leaders_rotate():
    dag = Signed(full_rounds(1, 7))
    assert anchors(Watcher(dag, rule="pipelined").feed(dag)) == ["1a", "2b", "3c", "4a", "5b", "6c"]


def test_a_member_that_nobody_cites_does_not_lead():
    dag = Signed("1 a b c" + "".join(f"\n{r} a:ab b:ab c:abc" for r in range(2, 12)))
    assert {anchor[-1] for anchor in anchors(Watcher(dag, rule="pipelined").feed(dag))} == {
        "a",
        "b",
    }


def test_the_member_that_carried_the_last_request_leads_after_a_lull():
    dag = Signed("1 a b c\n2 a:abc b:abc* c:abc" + full_rounds(3, 8))
    leaders = "".join(anchor[-1] for anchor in anchors(Watcher(dag, rule="pipelined").feed(dag)))
    assert leaders == "abcbbca"


def test_the_coin_takes_over_from_a_missing_leader_and_may_miss_too():
    dag = Signed(full_rounds(1, 11, "bc"))
    watcher = Watcher(dag, {3: "a", 8: "c"}, "pipelined").feed(dag)
    assert anchors(watcher)[0] == "8c" and anchors(watcher)[-1][:2] == "10"


def test_a_fast_leader_with_one_supporter_is_found_by_the_walk_back():
    dag = Signed("1 a b c\n2 a:ab b:bc c:bc\n3 a:ab b:ab c:bc" + full_rounds(4, 6))
    for coin, first in (("b", "1a"), ("c", "1b 1c 2b 2c 3c")):
        commit = Watcher(dag, {3: coin}, "pipelined").feed(dag).commits[0]
        assert (names(commit), commit.direct) == (first, coin == "c")


def test_a_round_waits_for_its_leader_but_not_for_long():
    dag = Signed("1 b c\n2 b:bc")
    watcher = Watcher(dag, rule="pipelined", watermark=0)
    watcher.core.advance_to(Cursor(0, b"", (0, 0, 0, 0, 1)), 0)  # So that c leads round 1.
    watcher.join().core.mempool.add(b"request")
    watcher.poll().feed([dag["1b"]])
    assert list(map(name, watcher.proposed())) == ["1a"]
    assert watcher.core.deadline_s <= limits.DELAY_MAX_S
    assert list(map(name, watcher.poll(watcher.core.deadline_s).proposed())) == ["1a", "2a"]


VECTORS = json.loads((Path(__file__).parent / "early_coin.json").read_text())


def attacked(vector, leader, depth):
    """Parents by round and source, once the hosts that opened the coin have done their worst.

    Each missing vertex cites around the leader where it can. A correct member must cite itself.
    """
    size, hostile = 2 * vector["f"] + 1, vector["byzantine"]
    rounds = {1: {source: [] for source in range(size)}}
    reaching = {leader}
    for round in range(2, depth + 1):
        made = {int(s): cited for s, cited in vector["parents"].get(str(round), {}).items()}
        around = [source for source in range(size) if source not in reaching]
        for source in set(range(size)) - set(made):
            can = len(around) > vector["f"] and (source in hostile or source in around)
            made[source] = around if can else list(range(size))
        rounds[round] = made
        reaching = {source for source, cited in made.items() if reaching & set(cited)}
    return rounds


def commits_directly(vector, leader, rule):
    size = 2 * vector["f"] + 1
    members, hostile = NAMES[:size], vector["byzantine"]
    # Under our rule, two rounds without the first fast leader bring on a coin slot.
    lead_in, depth = (2, 5) if rule == "pipelined" else (0, 4)
    text = full_rounds(1, lead_in, members[1:])
    for round, made in attacked(vector, leader, depth).items():
        cited = {s: "".join(NAMES[p] for p in parents) for s, parents in made.items()}
        if round == 1:
            cited = dict.fromkeys(made, members[1:] if lead_in else "")
        if round == depth:  # The hostile hosts withhold their support.
            cited = {source: names for source, names in cited.items() if source not in hostile}
        words = (f"{NAMES[s]}:{names}".rstrip(":") for s, names in cited.items())
        text += f"\n{round + lead_in} {' '.join(words)}"
    dag = Signed(text, size)
    commits = Watcher(dag, {1 + lead_in: NAMES[leader]}, rule).feed(dag).commits
    return bool(commits) and commits[0].vertices[-1].ref == (1 + lead_in, leader)


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: f"f={vector['f']}")
def test_an_early_coin_leaves_the_four_round_rule_few_leaders_and_ours_f_plus_one(vector):
    members = range(2 * vector["f"] + 1)
    waves = [leader for leader in members if commits_directly(vector, leader, "waves")]
    ours = [leader for leader in members if commits_directly(vector, leader, "pipelined")]
    assert waves == vector["leaders_sure_at_round_4"] and len(waves) <= vector["f"]
    assert ours == vector["leaders_sure_at_round_5"] and len(ours) > vector["f"]
