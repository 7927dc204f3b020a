import random
from collections import Counter

import pytest
from msgspec.structs import replace

from soak import model
from soak.checker import check
from soak.history import Call


def parse(text):
    """Calls on one key, such as `0-3 cas a b = True`. `?` is unknown, and `!` is rejected."""

    def value(word):
        return {"None": None, "True": True, "False": False}.get(word, word)

    calls = []
    for line in text.split(";"):
        span, kind, *words = line.split()
        outcome = {"?": "unknown", "!": "rejected"}.get(words[-1], "ok")
        words = words if outcome == "ok" else words[:-1]
        words, result = (words[:-2], value(words[-1])) if "=" in words else (words, None)
        arguments = tuple(map(int if kind == "incr" else value, words))
        result = int(result) if kind == "incr" and result else result
        calls.append(Call("k", kind, arguments, *map(float, span.split("-")), outcome, result))
    return calls


LINEARIZABLE = {
    "in sequence": "0-1 get = None; 2-3 put a; 4-5 cas a b = True; 6-7 delete = True",
    "reads on both sides of a write": "0-9 put a; 1-2 get = None; 3-4 get = a",
    "concurrent writes in either order": "0-3 put a; 1-4 put b; 5-6 get = a",
    "calls that touch are concurrent": "0-1 put a; 1-2 get = None",
    "increments out of order": "0-5 incr 1 = 2; 1-4 incr 1 = 1; 6-7 get = 2",
    "an unknown write never lands": "0-1 put a ?; 2-3 get = None",
    "an unknown write lands late": "0-1 put a ?; 2-3 put b; 4-5 get = b; 6-7 get = a",
    "an unknown write that nobody reads": "0-1 put a ?; 2-3 delete = True",
    "a chain of unknown writes": "0-1 cas b c ?; 0-1 cas a b ?; 2-3 put a ?; 4-5 get = c",
    "unknown increments fill a gap": "0-1 incr 1 ?; 0-1 incr 1 ?; 2-3 incr 1 = 3",
    "an unknown write is saved for later": (
        "0-1 delete ?; 0-1 put x ?; 2-3 put a; 4-5 cas a b = False; 6-7 put c; 8-9 get = None"
    ),
}

NOT_LINEARIZABLE = {
    "a stale read": "0-1 put a; 2-3 put b; 4-5 get = a",
    "a read that goes back": "0-9 put a; 1-2 get = a; 3-4 get = None",
    "a read from the future": "0-1 get = a; 2-3 put a",
    "a lost write": "0-1 put a; 2-3 get = None",
    "two winners of a swap": "0-3 cas None a = True; 1-4 cas None b = True",
    "a swap that fails for no reason": "0-1 put a; 2-3 cas a b = False",
    "an increment applied twice": "0-1 incr 1 = 1; 2-3 get = 2",
    "a put applied twice": "0-9 put a; 1-2 get = a; 3-4 put b; 5-6 get = a",
    "an unknown put applied twice": "0-1 put a ?; 2-3 get = a; 4-5 put b; 6-7 get = a",
    "an unknown increment applied twice": "0-1 incr 1 ?; 2-3 incr 1 = 3",
    "an unknown write before it began": "0-1 get = a; 2-3 put a ?",
    "an unknown write undone": "0-1 put a ?; 2-3 get = a; 4-5 get = None",
    "a rejected write applied": "0-1 put a !; 2-3 get = a",
}


@pytest.mark.parametrize("name", LINEARIZABLE)
def test_it_accepts(name):
    assert check(parse(LINEARIZABLE[name])) == []


@pytest.mark.parametrize("name", NOT_LINEARIZABLE)
def test_it_refuses(name):
    assert [found.verdict for found in check(parse(NOT_LINEARIZABLE[name]))] == ["violation"]


def test_keys_are_independent_and_a_finding_names_the_call():
    stale = parse("0-1 put a; 2-3 put b; 4-5 get = a")
    other = [replace(call, key="other") for call in parse("3-4 put a; 4-5 get = a")]
    (finding,) = check(stale + other)
    assert finding.call == stale[-1]
    assert "get('k') -> 'a'" in str(finding)


def test_giving_up_is_not_a_pass():
    crowd = parse(";".join(f"0-1 put v{i}; 0-1 get = v{i}" for i in range(30)))
    (finding,) = check(crowd, steps=1000)
    assert finding.verdict == "gave up"
    assert "gave up" in str(finding)


def test_a_search_that_was_too_narrow_to_tell_is_widened():
    # Either unknown write explains the failed swap, and later on one or both are needed again.
    start = "0-1 delete ?; 0-1 put x ?; 2-3 put a; 4-5 cas a b = False; 6-7 put c;"
    needs_delete, needs_put = "8-9 get = None", "10-11 delete = True; 12-13 delete = True"
    for rest in needs_delete, needs_put:
        assert check(parse(start + rest)) == []
    both = parse(f"{start} {needs_delete}; 10-11 delete = True")
    assert [finding.verdict for finding in check(both, widths=[1])] == ["gave up"]
    assert [finding.verdict for finding in check(both)] == ["violation"]


def generate(rng, count, draw, unknown, span):
    """A linearizable history. Half of its unknown writes land, some long after they ended."""
    timed = []
    for index in range(count):
        began = index + rng.random()
        ended = began + span * rng.random()
        outcome = "unknown" if rng.random() < unknown else "ok"
        lands = began + (ended - began) * rng.random() * (1 if outcome == "ok" else 5)
        timed.append((lands, began, ended, outcome))
    value, calls = None, []
    for index, (_, began, ended, outcome) in enumerate(sorted(timed)):
        call = Call("k", *draw(rng, index, value), began, ended, outcome)
        after, result = model.step(value, call)
        if call.kind == "incr" and not isinstance(result, int):
            call = replace(call, outcome="rejected")
        elif outcome == "ok":
            value, call = after, replace(call, result=result)
        elif rng.random() < 0.5:
            value = after
        calls.append(call)
    return calls


def any_call(rng, *_):
    first, second = rng.choices([None, "a", "b", "1", "2"], k=2)
    put = rng.choice(["a", "b", "c", "d", "1"])
    kinds = {"get": (), "put": (put,), "delete": (), "cas": (first, second)}
    return rng.choice([*kinds.items(), ("incr", (rng.choice([1, 1, 2, -1]),))])


def register_call(rng, index, value):
    swap = rng.choice([value, f"v{index - 3}"]), f"v{index}"
    kinds = [("get", ()), ("put", (f"v{index}",)), ("cas", swap), ("delete", ())]
    return rng.choices(kinds, [40, 25, 25, 10])[0]


def counter_call(rng, *_):
    return rng.choice([("get", ()), ("incr", (1,))])


def by_brute_force(calls, value=None):
    """Straight from the definition."""
    ends = [call.ended_s for call in calls if call.outcome == "ok"]
    for call in calls if ends else ():
        after, result = model.step(value, call)
        fits = call.outcome == "unknown" or (call.outcome == "ok" and result == call.result)
        rest = [other for other in calls if other is not call]
        if fits and call.began_s <= min(ends) and by_brute_force(rest, after):
            return True
    return not ends


def test_it_agrees_with_brute_force():
    rng, verdicts = random.Random(1), Counter()
    for _ in range(3000):
        calls = generate(rng, 7, rng.choice([any_call, register_call, counter_call]), 0.4, 3)
        # Moving a call in time may or may not spoil the history.
        index, shift = rng.randrange(len(calls)), rng.uniform(-6, 6)
        call = calls[index]
        calls[index] = replace(call, began_s=call.began_s + shift, ended_s=call.ended_s + shift)
        expected = by_brute_force(calls)
        assert (not check(calls)) == expected, "\n".join(map(str, calls))
        verdicts[expected] += 1
        narrow = [finding.verdict for finding in check(calls, widths=[1])]
        assert narrow in (["gave up"], [] if expected else ["violation"])
    assert min(verdicts[True], verdicts[False]) > 200


@pytest.mark.parametrize("draw", [register_call, counter_call])
def test_a_long_history_with_many_unknown_outcomes_takes_few_steps(draw):
    calls = generate(random.Random(1), 5000, draw, unknown=0.1, span=6)
    assert check(calls, steps=50_000) == []
    ending = [replace(call, began_s=1e6, ended_s=1e6) for call in parse("0-0 get = never")]
    (finding,) = check(calls + ending, steps=50_000)
    assert (finding.verdict, finding.call) == ("violation", ending[0])
