"""What scraping costs a replica."""

import asyncio
import socket
import time
from contextlib import closing
from types import SimpleNamespace

from fides_bft import limits
from fides_bft.net import loops
from fides_bft.server import metrics
from fides_bft.server.probes import Probes

SCRAPERS, SCRAPES = 16, 5


def test_scrapers_in_tight_loops_share_readings_that_come_at_a_bounded_pace(monkeypatch):
    pages, readings = [], []
    monkeypatch.setattr(metrics, "families", lambda *_: pages.append(1) or iter(()))
    listener = socket.create_server(("127.0.0.1", 0))
    address = listener.getsockname()

    async def scrape():
        for _ in range(SCRAPES):
            reader, writer = await asyncio.open_connection(*address)
            with closing(writer):
                writer.write(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")
                assert b"200 OK" in await reader.read()

    async def main():
        with closing(Probes(listener)) as probes:
            latest = SimpleNamespace(taken_s=0, report=SimpleNamespace(unready_reason=None))
            probes.monitor = SimpleNamespace(latest=latest, read=lambda: readings.append(1))
            await asyncio.gather(*(scrape() for _ in range(SCRAPERS)))

    monkeypatch.setattr(limits, "METRICS_WAIT_S", limits.METRICS_LINK_S)
    began_s = time.monotonic()
    loops.run(main())
    most = 1 + (time.monotonic() - began_s) / limits.PROBE_PAUSE_S
    assert SCRAPES <= len(pages) <= len(readings) <= 1.1 * most
