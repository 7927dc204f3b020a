"""Nothing that reads a replica's output can stop it, and no end of it is silent."""

import json
import os
import pty
import re
import signal
import subprocess
import termios
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest

import fides_bft
from fides_bft import limits
from fides_bft.base.outlet import Outlet
from tests.real.durability import found_small
from tests.real.support import FIDES, PATIENCE_S, descendants, wait_for, wait_until_ended

APP = """
import os, sys, threading, time
import fides_bft

def perhaps(step):
    exec(os.environ.get(step, ""))

perhaps("IMPORT")

class App(fides_bft.DurableStateMachine):
    def __init__(self): perhaps("INIT")
    def open(self, directory): return perhaps("OPEN") or {}
    def close(self): perhaps("CLOSE")
    def save(self, notes): pass
    def flush(self): pass
    def snapshot(self): return ()
    def restore(self, chunks): pass
    def apply(self, command, context):
        for stream in (sys.stdout, sys.stderr):
            for _ in range(int(command)):
                print("x" * 50_000, file=stream)
        return b"done"
"""
FLOOD = b"%d" % (2 * limits.OUTPUT_BYTES // 50_000)


@pytest.fixture
def solo(tmp_path):
    (tmp_path / "noisy.py").write_text(APP)
    return found_small(tmp_path / "solo", 1, app="noisy:App", app_path=str(tmp_path))


def submit(folder, command=b"0"):
    with fides_bft.Client(folder, timeout=PATIENCE_S) as client:
        assert client.submit(command) == b"done"


def lose_log(folder):
    for path in folder.glob("*/data/log-*"):
        path.unlink()


@contextmanager
def writing_to(descriptor, *arguments):
    command = [*FIDES, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=descriptor, stderr=descriptor, process_group=0)
    try:
        yield process
    finally:
        family = descendants(process.pid)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        wait_until_ended(family)


def bad_output(kind, stack):
    if kind == "full disk":
        return stack.enter_context(open("/dev/full", "wb")).fileno()  # noqa: PTH123
    ours, theirs = pty.openpty() if kind == "paused terminal" else os.pipe()
    stack.callback(os.close, theirs)
    os.close(ours) if kind == "closed pipe" else stack.callback(os.close, ours)
    if kind == "paused terminal":
        termios.tcflow(theirs, termios.TCOOFF)
    return theirs


@pytest.mark.parametrize(
    ("kind", "command", "format"),
    [
        ("unread pipe", "start", "text"),
        pytest.param("unread pipe", "up", "json", marks=pytest.mark.long),
        pytest.param("paused terminal", "up", "text", marks=pytest.mark.long),
        pytest.param("closed pipe", "start", "text", marks=pytest.mark.long),
        pytest.param("full disk", "start", "json", marks=pytest.mark.long),
    ],
)
def test_a_replica_serves_and_halts_whatever_becomes_of_its_output(solo, kind, command, format):
    folder = solo if command == "up" else solo / "replica-0"
    with ExitStack() as stack:
        output = bad_output(kind, stack)
        process = stack.enter_context(writing_to(output, command, folder, "--log-format", format))
        submit(solo, FLOOD)
        os.killpg(process.pid, signal.SIGHUP)
        submit(solo)
        lose_log(solo)
        assert process.wait(PATIENCE_S) == 1


@pytest.mark.long
def test_a_reader_that_comes_back_learns_how_much_it_missed(solo):
    reading, writing = os.pipe()
    arguments = "start", solo / "replica-0", "--log-format", "json"
    with writing_to(writing, *arguments) as process, os.fdopen(reading) as pipe:
        os.close(writing)
        submit(solo, FLOOD)
        messages = []
        for line in pipe:
            messages.append(json.loads(line)["message"])
            if messages[-1].startswith("dropped"):
                process.terminate()
        assert (process.wait(PATIENCE_S), messages[-1]) == (0, "stopped")
    assert any(re.match(r"dropped \d+ lines", message) for message in messages)


def test_an_outlet_keeps_the_newest_lines_and_accounts_for_the_rest(monkeypatch):
    monkeypatch.setattr(limits, "OUTPUT_BYTES", 10_000)
    reading, writing = os.pipe()
    outlet, count = Outlet(writing, lambda count: b"dropped %d\n" % count), 5000
    for number in range(count):
        outlet.write(b"%99d\n" % number)
    assert outlet.dropped_lines > count // 2 and not outlet.drain(0.01)
    expected = 0
    with os.fdopen(reading, "rb") as pipe:
        watchdog = threading.Timer(PATIENCE_S, os.write, [writing, b"too late\n"])
        watchdog.start()
        while expected < count:
            if (line := pipe.readline()).startswith(b"dropped"):
                expected += int(line.split()[1])
            else:
                assert int(line) == expected
                expected += 1
        watchdog.cancel()
        assert expected == count and outlet.drain(PATIENCE_S)
    os.close(writing)


@pytest.mark.parametrize(
    ("step", "action", "cause"),
    [
        ("OPEN", "sys.exit(0)", "SystemExit"),
        ("IMPORT", "raise KeyboardInterrupt", "KeyboardInterrupt"),
        pytest.param("INIT", "raise GeneratorExit", "GeneratorExit", marks=pytest.mark.long),
        pytest.param("OPEN", "os.abort()", "Aborted", marks=pytest.mark.long),
        pytest.param(
            "OPEN",
            "threading.Thread(target=time.sleep, args=[999]).start(); sys.stderr.close(); 1 / 0",
            "ZeroDivisionError",
            marks=pytest.mark.long,
        ),
    ],
)
def test_an_application_that_ends_the_start_is_named(solo, spawn, tmp_path, step, action, cause):
    replica = spawn("start", solo / "replica-0", env={step: action}, cwd=tmp_path)
    assert replica.wait() != 0 and cause in replica.stderr
    assert ": stopped" not in replica.stdout


def test_stray_signals_are_ignored_and_a_close_that_exits_is_no_clean_stop(solo, spawn):
    replica = spawn("start", solo / "replica-0", env={"CLOSE": "sys.exit(0)"})
    submit(solo)
    for number in (signal.SIGALRM, signal.SIGUSR1):
        replica.process.send_signal(number)
        line = f"ignoring {number.name}"
        wait_for(lambda line=line: line in replica.stdout, line)
    submit(solo)
    replica.process.terminate()
    assert replica.wait() == 1 and "SystemExit" in replica.stderr


@pytest.mark.long
def test_a_halt_is_reported_though_the_application_never_closes(solo, spawn):
    up = spawn("up", solo, env={"CLOSE": "time.sleep(999)"})
    submit(solo)
    lose_log(solo)
    assert up.wait() == 1 and "deleted or moved" in up.stderr
    assert "ending by force" in up.stdout and "replica-0 exited with status 1" in up.stdout
