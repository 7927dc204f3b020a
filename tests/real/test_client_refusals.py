"""A client that a replica has no room for."""

import asyncio
import time
from contextlib import suppress
from itertools import pairwise

import pytest

from fides_bft import OutcomeUnknown, kv, limits
from fides_bft.cluster import config, files
from fides_bft.net import handshake, tls
from fides_bft.net.link import Link
from fides_bft.wire import messages
from fides_bft.wire.messages import Position
from tests.real.support import PATIENCE_S, address_of, found, running, wait_for

REASON = "this key is over its share of connections"
ATTEMPTS = 6


async def turn_away(folder, is_evicted, db):
    """Stand in for the replica, until a call has failed. Returns when each hello came."""
    home = folder / "replica-0"
    identity = files.read_key(home / config.IDENTITY_FILE)
    own = handshake.Credentials(config.Cluster.load(folder).epoch.cluster, identity)
    times_s = []

    def admit(link, hello):
        times_s.append(time.monotonic())
        if is_evicted and len(times_s) == 1:
            link.trust()
            link.expect(messages.FROM_CLIENT, lambda _: link.refuse(REASON))
            link.send(Position(0))
        else:
            link.refuse(REASON)

    async with (
        await asyncio.get_running_loop().create_server(
            lambda: Link(lambda link: handshake.challenge(link, own, admit)),
            *address_of(folder, 0),
            ssl=tls.listener_context(identity, home),
        ),
        asyncio.timeout(PATIENCE_S),
    ):
        while len(times_s) < ATTEMPTS:
            with pytest.raises(OutcomeUnknown):
                await asyncio.to_thread(db.get, "k")
        with pytest.raises(OutcomeUnknown, match=f"replica-0: refused us: {REASON}"):
            await asyncio.to_thread(db.get, "k")
    return times_s[:ATTEMPTS]


@pytest.mark.parametrize(
    "is_evicted", [pytest.param(False, marks=pytest.mark.long), True], ids=["refused", "evicted"]
)
def test_it_says_why_backs_off_and_comes_back_by_itself(tmp_path, is_evicted):
    def is_served():
        with suppress(OutcomeUnknown):
            return db.get("k") is None

    with kv.Client(found(tmp_path, replicas=1), timeout=0.5) as db:
        times_s = asyncio.run(turn_away(tmp_path, is_evicted, db))
        for attempt, (before_s, after_s) in enumerate(pairwise(times_s)):
            assert after_s - before_s > limits.REDIAL_S * 2**attempt / 4
        with running(tmp_path):
            wait_for(is_served, "the client to come back")
