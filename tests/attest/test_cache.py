"""How often a replica asks a vendor's service, by a clock that the test moves."""

import asyncio
import logging
from itertools import pairwise
from types import SimpleNamespace

import pytest

from fides_bft import limits
from fides_bft.attest.cache import Cache
from fides_bft.attest.endorsing import endorse
from fides_bft.cluster.config import ReplicaSettings
from fides_bft.errors import ConfigError
from fides_bft.limits import ENDORSEMENT_CACHE_S, ENDORSEMENT_RETRY_S
from fides_bft.server.enclave_client import EnclaveClient
from tests.attest import standins
from tests.attest.services import accepted, bare, kds, pccs
from tests.attest.support import DAY_S

pytestmark = pytest.mark.parametrize("platform", ["tdx", "snp"])


def routes(machine):
    return (kds if machine.platform == "snp" else pccs)(machine)


@pytest.fixture
def ask(service):
    clock = SimpleNamespace(now_s=0)
    cache = Cache(lambda: clock.now_s)

    def ask(evidence, now_s):
        """The endorsed evidence or the error, and whether the service heard of it."""
        clock.now_s, before = now_s, len(service.asked)
        try:
            outcome = endorse(evidence, service.url, cache)
        except ConfigError as error:
            outcome = str(error)
        return outcome, len(service.asked) > before

    return ask


def test_an_answer_serves_new_evidence_until_it_is_renewed(root, service, ask, platform):
    machine = standins.machine(root, platform)
    service.routes = routes(machine)
    for now_s, asks in ((0, True), (ENDORSEMENT_CACHE_S - 1, False), (ENDORSEMENT_CACHE_S, True)):
        evidence, asked = ask(fresh := bare(machine), now_s)
        assert asked == asks and evidence.document == fresh.document and accepted(root, evidence)


def test_it_outlasts_the_service_but_not_its_own_expiry(root, service, ask, platform):
    machine = standins.machine(root, platform, list_days=2)
    service.routes = routes(machine)
    first, _ = ask(bare(machine), 0)
    service.routes = dict.fromkeys(service.routes, (503, b"", {}))
    evidence, asked = ask(bare(machine), DAY_S)
    assert asked and evidence.endorsements == first.endorsements
    assert "answered 503" in ask(bare(machine), 2 * DAY_S)[0]


def test_failures_are_tried_again_ever_more_slowly_up_to_a_bound(root, service, ask, platform):
    machine = standins.machine(root, platform)
    evidence, throttled = bare(machine), dict.fromkeys(routes(machine), (429, b"", {}))
    service.routes = throttled
    tries = {now_s: ask(evidence, now_s) for now_s in range(0, 1000, int(limits.CARD_RETRY_S))}
    assert all("answered 429" in outcome for outcome, _ in tries.values())
    times = [now_s for now_s, (_, asked) in tries.items() if asked]
    assert [b - a for a, b in pairwise(times)] == [10, 20, 40, 80, 160, 300, 300]
    service.routes = routes(machine)
    assert accepted(root, ask(evidence, 2000)[0])
    service.routes = throttled
    assert [ask(evidence, DAY_S + later_s)[1] for later_s in (0, 5, 10)] == [True, False, True]


def test_an_expired_or_garbled_answer_is_a_failure(root, service, ask, platform):
    machine = standins.machine(root, platform, list_days=-1)
    service.routes = routes(machine)
    for now_s, asks in ((0, True), (1, False)):
        outcome, asked = ask(bare(machine), now_s)
        assert "has expired" in outcome and asked == asks
    service.routes = dict.fromkeys(service.routes, (200, b"<html>", {}))
    for later_s, asks in ((0, True), (1, False)):
        outcome, asked = ask(bare(machine), ENDORSEMENT_RETRY_S + later_s)
        assert outcome.startswith("no endorsements") and asked == asks


def test_other_firmware_or_another_model_gets_its_own(root, service, ask, platform):
    old, new = standins.machine(root, platform), standins.machine(root, platform)
    new.microcode, new.FMSPC = 201, "00AA00CC0000"
    new.__post_init__()
    for machine in (old, new):
        service.routes = routes(machine)
        assert accepted(root, ask(bare(machine), 0)[0])


def test_a_replica_asks_once_for_many_cards(root, service, platform, tmp_path):
    machine = standins.machine(root, platform)
    service.routes = routes(machine)
    settings = ReplicaSettings("replica-0", endorsements=service.url)

    class Linked(EnclaveClient):
        def _connect(self):
            return None, None

        def _adopt(self, link, identity):
            pass

        def ask(self, question, kind):
            return bare(machine)

    async def apply():
        changed, folder = asyncio.Event(), SimpleNamespace(settings=settings, path=tmp_path)
        enclave_client = Linked(folder, changed.set, logging.getLogger())
        for challenge in (b"a" * 32, b"b" * 32, b"b" * 32):
            while not (evidence := enclave_client.evidence(challenge)):
                await changed.wait()
                changed.clear()
            assert accepted(root, evidence)

    asyncio.run(apply())
    assert sorted(service.asked) == sorted(service.routes)
