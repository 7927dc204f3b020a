"""The status page, over two real replicas and a stand-in for the third that lies."""

import asyncio
import dataclasses
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest
from aiohttp import web

from fides_bft import kv, limits
from fides_bft.admin.local import LocalCluster
from fides_bft.base import versions
from fides_bft.client.settings import Settings
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.errors import ProtocolError
from fides_bft.gateway.page import add_routes
from fides_bft.net import handshake, tls
from fides_bft.net.link import Link
from fides_bft.wire import messages
from fides_bft.wire.dag_view import DagView, Round, VertexView
from fides_bft.wire.messages import (
    Activity,
    Details,
    GetActivity,
    GetDagView,
    GetDetails,
    GetReport,
    Position,
    Report,
    Storage,
)
from tests.gateway.browser import chromium
from tests.real import support
from tests.real.support import PATIENCE_S, wait_for

HOSTILE = "</span></td><img src=x onerror=alert(1)><script>document.title='x'</script>&lt;"
HUGE = 2**62


class Liar:
    """It holds replica-0's key, claims absurd figures, and counts what it is asked."""

    def __init__(self, home):
        self._folder = ReplicaFolder.load(home)
        self.links, self.asked = set(), Counter()
        self.unready_reason, self.dag_view = HOSTILE, DagView(0, 1, ())

    async def listen(self):
        context = tls.listener_context(self._folder.identity, self._folder.path)
        return await asyncio.get_running_loop().create_server(
            lambda: Link(self._challenge), *self._folder.address, ssl=context
        )

    def _challenge(self, link):
        own = handshake.Credentials(self._folder.cluster.epoch.cluster, self._folder.identity)
        handshake.challenge(link, own, self._admit)

    def _admit(self, link, hello):
        if hello.session == handshake.PEER_SESSION:
            raise ProtocolError("no peers")
        link.trust()
        link.expect(messages.FROM_CLIENT, lambda message: self._answer(link, message))
        link.send(Position(0))
        self.links.add(link)
        link.on_close.append(lambda _: self.links.remove(link))

    def _answer(self, link, message):
        self.asked[type(message)] += 1
        if isinstance(message, GetReport):
            link.send(Report(0, HUGE, HUGE, bytes(32), self.unready_reason))
        elif isinstance(message, GetActivity):
            link.send(Activity(*[self.asked[GetActivity] * 10**12] * 4))
        elif isinstance(message, GetDetails):
            link.send(Details("9.9", versions.LATEST, False, None, HOSTILE, Storage(*[HUGE] * 4)))
        elif isinstance(message, GetDagView):
            link.send(self.dag_view)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = support.found(tmp_path_factory.mktemp("page") / "cluster")
    cluster, liar, loop = LocalCluster(folder), Liar(folder / "replica-0"), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(PATIENCE_S)

    listener = run(liar.listen())
    try:
        for index in (1, 2):
            cluster.start(index)
        support.wait_until_level(folder, [1, 2])
        yield SimpleNamespace(folder=folder, cluster=cluster, liar=liar, run=run)
    finally:
        cluster.stop()
        loop.call_soon_threadsafe(listener.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


class Site:
    def __init__(self, world, port):
        self._world, self._port, self._runner = world, port, None
        self.settings = Settings.load(world.folder, None, PATIENCE_S)
        self.url = f"http://127.0.0.1:{port}/"

    def start(self):
        async def serve():
            app = web.Application()
            add_routes(app, lambda: self.settings)
            self._runner = web.AppRunner(app)
            await self._runner.setup()
            await web.TCPSite(self._runner, "127.0.0.1", self._port).start()

        self._world.run(serve())

    def stop(self):
        self._world.run(self._runner.cleanup())

    def get(self, path):
        with closing(HTTPConnection("127.0.0.1", self._port, PATIENCE_S)) as link:
            link.request("GET", path)
            response = link.getresponse()
            assert response.status == 200
            return response.headers, response.read().decode()

    def wait_for(self, words):
        wait_for(lambda: words in self.get("/page/live")[1], words)


@pytest.fixture(scope="module")
def port():
    return support.reserve_ports()


@pytest.fixture
def site(world, port):
    world.liar.unready_reason, world.liar.dag_view = HOSTILE, DagView(0, 1, ())
    site = Site(world, port)
    site.start()
    yield site
    site.stop()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def test_everything_comes_from_the_gateway_under_a_strict_policy(site):
    paths = re.findall(r'(?:src|href)="([^"]*)"', site.get("/")[1])
    assert len(paths) == 3
    for path in ["", "page/live", *paths]:
        headers, body = site.get(f"/{path}")
        policy = headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none';")
        assert set(re.findall(r" ('[^;]*)", policy)) == {"'none'", "'self'"}
        assert "://" not in body.replace('xmlns="http://www.w3.org/2000/svg"', "")


def test_it_asks_the_members_that_the_gateway_knows_now(site):
    site.wait_for("2 of 3")
    known = site.settings.cluster  # At each other's addresses, none passes for itself.
    moved = dataclasses.replace(known, addresses=(*known.addresses[1:], known.addresses[0]))
    site.settings = dataclasses.replace(site.settings, cluster=moved)
    assert "0 of 3" in site.get("/page/live")[1]


def test_pages_share_one_poll_which_writes_nothing_and_ends_unseen(world, site, monkeypatch):
    def progress():
        rows = support.wait_until_level(world.folder, [1, 2])
        return [(row["round"], row["commit"], row["digest"]) for row in rows]

    liar, before = world.liar, progress()
    wait_for(lambda: not liar.links, "other clients to leave")
    liar.asked.clear()
    monkeypatch.setattr(limits, "POLL_LINGER_S", PATIENCE_S)
    with ThreadPoolExecutor(10) as pool:
        assert len(list(pool.map(site.get, ["/page/live"] * 200))) == 200
    wait_for(lambda: liar.asked[GetReport], "a question")
    assert len(liar.links) <= 1
    assert liar.asked[GetReport] < 100

    monkeypatch.setattr(limits, "POLL_LINGER_S", 0.1)
    wait_for(lambda: not liar.links, "the asking to end")
    assert liar.asked.keys() <= {GetReport, GetActivity, GetDagView, GetDetails, messages.Ping}
    assert progress() == before
    monkeypatch.undo()
    site.wait_for("2 of 3")


@pytest.mark.parametrize(
    "dag_view",
    [
        DagView(0, 1, (Round((VertexView(100, b"", (), 0, None),), ()),)),
        DagView(7, 1, ()),
        DagView(0, 1, (Round((), ()),) * (limits.DAG_VIEW_ROUNDS + 1)),
    ],
    ids=["no such member", "another epoch", "too long"],
)
def test_a_member_whose_dag_view_is_unsound_gives_way(world, site, dag_view, monkeypatch):
    monkeypatch.setattr(limits, "POLL_S", 0.2)
    world.liar.unready_reason, world.liar.dag_view = None, dag_view

    def is_another_s():
        dag = site.get("/page/live")[1].partition(">DAG<")[2]
        assert not re.search("replica-0 (alone|has no)", dag)
        return re.search("replica-[12] (alone|has no)", dag)

    wait_for(is_another_s, "another member's DAG")


def test_in_a_browser_it_follows_the_cluster_and_hostile_text_stays_text(world, site, browser):
    def text(selector):
        return browser.evaluate(f"document.querySelector('{selector}')?.innerText ?? ''")

    def card(number):
        return text(f".figures .card:nth-child({number}) b")

    def row(index):
        return text(f"tr:nth-child({index + 2})").split("\t")

    # As a browser is given the gateway's token.
    browser.open(site.url.replace("//", "//user:token@"))
    browser.evaluate("window.neverReloaded = true")
    wait_for(lambda: row(0)[2].count(HOSTILE) == 2, "the liar's reason and slow call")
    wait_for(
        lambda: text("header .badge.warn") == "Degraded", "a member that is not ready to count"
    )
    assert "no more may fail" in text("header")
    assert "survives 0 more crashed or lying of 3 replicas" in text("header")
    assert "application kv" in text("header")
    assert "replica-0\t9.9\tover 9999 d ago\t4.0 EiB\t4.0 EiB" in text("main")
    assert f"replica-1\t{versions.RELEASE}\tnone yet\tunknown\t" in text("main")
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
    world.liar.unready_reason = None
    wait_for(lambda: text("header .badge.good") == "Ready", "all three to count")
    assert "1 more may fail" in text("header")
    assert "survives 1 crashed or lying of 3 replicas" in text("header")
    world.liar.unready_reason = HOSTILE

    with kv.Client(world.folder, timeout=PATIENCE_S) as db:

        def is_measured():
            db.put("key", "value")
            return re.fullmatch(r"(?!0 )[\d.]+ requests/s", card(3)) and card(4).endswith(" ms")

        wait_for(is_measured, "a throughput that is not the liar's")

    def is_up_to_date():
        commit = support.wait_until_level(world.folder, [1, 2])[0]["commit"]
        titles = browser.evaluate(
            "[...document.querySelectorAll('circle')].map(c => c.textContent)"
        )
        is_drawn = any(title.endswith(f"in commit {commit}") for title in titles)
        return is_drawn and card(2) == row(1)[4] == f"{commit:,}" and row(1)[5] == "0"

    wait_for(is_up_to_date, "the last commit")
    assert re.search("As replica-[12] alone tells it", text("main"))
    assert HOSTILE in row(0)[2]
    assert browser.evaluate("document.querySelectorAll('main img, main script').length") == 0
    assert browser.evaluate("document.title") == "Fides status"
    assert browser.console() == []

    world.cluster.kill(2)
    wait_for(lambda: row(2)[2].startswith("down") and "Cannot commit" in text("header"), "the loss")
    world.cluster.start(2)
    assert browser.evaluate("trouble.hidden")
    site.stop()
    wait_for(lambda: "The gateway is unreachable" in text("#trouble"), "the warning")
    site.start()
    wait_for(lambda: browser.evaluate("trouble.hidden") and card(1) == "2 of 3", "the recovery")
    assert browser.evaluate("window.neverReloaded")
