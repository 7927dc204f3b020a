"""Guesses at the secret are slowed, and those who have it are spared where they can be."""

import asyncio
import itertools
import time

import pytest

from fides_bft import limits
from fides_bft.gateway.secret import Secret, TooManyGuesses
from tests.net.support import in_loop

RIGHT = b"sesame"
_numbers = itertools.count()


@pytest.fixture
def secret(monkeypatch):
    """No allowance comes back within a test."""
    monkeypatch.setattr(limits, "GUESS_INTERVAL_S", 1e6)
    monkeypatch.setattr(limits, "GUESS_WAIT_S", 0.01)
    return Secret(RIGHT)


async def guess(secret, sources, was_right=False):
    """A new guess from each, all at once. Returns how many were answered."""
    guesses = (secret.check(b"%d" % next(_numbers), each, was_right) for each in sources)
    return (await asyncio.gather(*guesses, return_exceptions=True)).count(False)


@in_loop
async def test_a_source_that_has_used_its_guesses_learns_nothing_more(secret, caplog):
    assert await guess(secret, ["a"] * 100) == limits.GUESS_BURST
    with pytest.raises(TooManyGuesses):
        await secret.check(RIGHT, "a", was_right=False)
    assert await secret.check(RIGHT, "a", was_right=True)
    assert await secret.check(RIGHT, "b", was_right=False)
    assert caplog.messages == ["a caller at a gave a wrong secret"]


@in_loop
async def test_many_sources_share_one_allowance_which_known_ones_do_not_need(secret, monkeypatch):
    monkeypatch.setattr(limits, "GUESS_RECORDS", 8)
    assert await secret.check(RIGHT, "known", was_right=False)
    assert await guess(secret, map(str, range(500))) == limits.GUESS_BURST * limits.GUESSING_SOURCES
    assert await secret.check(RIGHT, "known", was_right=False)


@in_loop
async def test_a_right_secret_gives_back_no_guesses(secret):
    """Behind a proxy, a guesser shares its address and its connections with callers."""
    assert await guess(secret, ["proxy"] * 4) == 4
    assert await secret.check(RIGHT, "proxy", was_right=False)
    assert await guess(secret, ["proxy"] * 2, was_right=True) == 2
    assert await guess(secret, ["proxy"] * 100) == limits.GUESS_BURST - 6


@in_loop
async def test_missing_and_outdated_secrets_delay_nobody(secret):
    for _ in range(100):
        for offered in (b"", b"outdated"):
            assert not await secret.check(offered, "a", was_right=False)
        assert await secret.check(RIGHT, "a", was_right=False)


@in_loop
async def test_a_caller_beside_a_guesser_gets_its_turn(monkeypatch):
    monkeypatch.setattr(limits, "GUESS_INTERVAL_S", 0.02)
    monkeypatch.setattr(limits, "GUESS_WAIT_S", 60)
    secret, began_s = Secret(RIGHT), time.monotonic()
    await guess(secret, ["a"] * (limits.GUESS_BURST + 5))
    assert time.monotonic() - began_s >= 5 * limits.GUESS_INTERVAL_S

    async def guess_for_ever():
        while True:
            await guess(secret, ["a"])

    guessers = [asyncio.create_task(guess_for_ever()) for _ in range(3)]
    await asyncio.sleep(0)
    assert await secret.check(RIGHT, "a", was_right=False)
    for task in guessers:
        task.cancel()
