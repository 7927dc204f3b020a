"""The parts of the benchmark that need neither a peer nor a cluster."""

import asyncio

import pytest

from bench import etcd_wire, report
from bench import grpc_client as h2
from bench.common import BenchError
from bench.pauses import kill_figures
from bench.report import Check

KEY, VALUE = b"k" * 16, b"v" * 34


def runs(**systems):
    return {system: [{"x": value} for value in values] for system, values in systems.items()}


def versus(**bound):
    return Check("Puts", "/s", ("Fides", "x"), ("etcd", "x"), **bound)


@pytest.mark.parametrize(
    ("bound", "verdict"),
    [
        ({"at_least": 4}, "met"),
        ({"at_least": 4.01}, "not met"),
        ({"at_most": 4}, "met"),
        ({"at_most": 3.99}, "not met"),
        ({}, ""),
    ],
)
def test_the_ratio_of_the_medians_is_judged(bound, verdict):
    line = report.judge(versus(**bound), runs(Fides=[9000, 40, 400], etcd=[100, 1, 101]))
    assert (line.fides, line.peer, line.ratio, line.verdict) == (400, 100, 4, verdict)


def test_without_a_peer_the_figure_itself_is_judged():
    check = Check("Pause", " ms", ("Fides", "x"), at_most=250)
    assert report.judge(check, runs(Fides=[251])).verdict == "not met"


def test_failed_or_short_runs_meet_no_target():
    assert report.judge(versus(at_least=1), runs(Fides=[5], etcd=[])).verdict == "no figure"
    short = runs(Fides=[0.9, 5, 5], etcd=[1])
    assert report.judge(versus(at_least=1, needs="x"), short).verdict == "run too short"


def test_the_table():
    line = report.judge(versus(at_least=4), runs(Fides=[90_000], etcd=[40_000]))
    assert report.table([line]).splitlines() == [
        "| Workload | Fides    | Peer           | Ratio | Target      | Result  |",
        "| -------- | -------- | -------------- | ----- | ----------- | ------- |",
        "| Puts     | 90,000/s | etcd: 40,000/s | 2.25x | at least 4x | not met |",
    ]


def test_a_pause_counts_in_full_across_the_kill_and_to_the_end():
    figures = kill_figures([[1, 2, 3, 6, 7, 8, 9]], [[2, 4]], times_s=(0, 5, 10))
    assert figures["others_pause_ms"] == 3000
    assert figures["all_pause_ms"] == 6000
    assert figures["before_pause_ms"] == 2000
    assert (figures["calls_before"], figures["calls_after"]) == (1, 0.8)


def test_etcd_requests():
    put = etcd_wire.put(KEY, VALUE)
    assert etcd_wire.fields(put) == {1: KEY, 2: VALUE}
    assert etcd_wire.txn([(KEY, VALUE)] * 3) == (b"\x12\x38\x12\x36" + put) * 3
    assert etcd_wire.fields(etcd_wire.COUNT_ALL) == {1: b"\0", 2: b"\0", 9: 1}


def test_etcd_replies():
    header = b"\x0a\x03\x10\xac\x02"  # Member 300.
    assert etcd_wire.is_leader(header + b"\x20\xac\x02")
    assert not etcd_wire.is_leader(header + b"\x20\x07")
    assert not etcd_wire.is_leader(header)
    assert etcd_wire.count(header + b"\x20\x96\x01") == 150


class Wire(asyncio.Transport):
    sent = b""

    def write(self, data):
        self.sent += data

    def is_closing(self):
        return False


def test_grpc_calls_wait_for_the_window_and_fail_without_a_message():
    async def scenario():
        channel, wire = h2.Channel(), Wire()
        channel.connection_made(wire)
        good, refused, lost = (channel.call("/m", b"\xff" * 30_000) for _ in range(3))
        await asyncio.sleep(0)
        assert wire.sent.count(b"\xff") <= h2.WINDOW_BYTES
        replies = (
            h2.frame(h2.WINDOW_UPDATE, 0, 0, (30_000).to_bytes(4))
            + h2.frame(h2.DATA, 0, 1, b"\0\0\0\0\2ok")
            + h2.frame(h2.HEADERS, h2.END_STREAM, 3)
            + h2.frame(h2.HEADERS, h2.END_STREAM, 1)
        )
        for byte in replies:
            channel.data_received(bytes([byte]))
        assert wire.sent.count(b"\xff") == 90_000
        channel.connection_lost(None)
        assert good.result() == b"ok"
        assert isinstance(refused.exception(), BenchError)
        assert isinstance(lost.exception(), BenchError)

    asyncio.run(scenario())
