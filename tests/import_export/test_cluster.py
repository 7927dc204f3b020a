"""Importing into and exporting from real replicas."""

import os
import pty
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from fides_bft import ConfigError, FidesError, OutcomeUnknown, kv, limits
from fides_bft.kv.import_export import exporting, importing
from fides_bft.kv.import_export.spool import Spool
from tests.real.support import FIDES, PATIENCE_S, error_of, fides, found, running


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    options = "--client", "reader:read", "--store", "memory"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("FIDES_KEY", raising=False)
        with running(found(tmp_path_factory.mktemp("transfer"), *options)) as cluster:
            patch.setenv("FIDES_CLUSTER", str(cluster.folder))
            yield cluster.folder


@pytest.fixture
def db(folder):
    with kv.Client(folder, timeout=PATIENCE_S) as db:
        yield db


PATIENT = "--timeout", str(PATIENCE_S)


def test_a_reader_exports_and_a_writer_imports_it_back(folder, db, tmp_path):
    pairs = {b"trip/": b"", b"trip/\xff": bytes(range(256)), b"trip/sum": b"=1+1"}
    db.put_many(pairs | {b"other": b"1"})
    file, reader = tmp_path / "out.CSV", ("--key-file", folder / "reader.key", *PATIENT)
    summary = fides("export", file, "--prefix", "trip/", *reader).stdout
    assert summary == f"Exported 3 keys as csv, at position {db.watch().position}.\n"
    assert list(tmp_path.iterdir()) == [file]

    db.transact(delete=pairs)
    assert "role" in error_of("import", file, *reader)
    assert fides("import", file, *PATIENT).stdout == "Imported 3 keys.\n"
    assert dict(db.scan("trip/")) == pairs


def test_pipes_carry_only_data_and_a_terminal_shows_progress(db):
    count = 2 * limits.IMPORT_BATCH_KEYS + 1
    text = "Id;Name\n" + "".join(f"pipe/{n:05};é{n}\n" for n in reversed(range(count)))
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*FIDES, "import", "-", "--key", "id", "--value", "name", *PATIENT],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(theirs)
        with ThreadPoolExecutor(1) as pool:
            shown = pool.submit(drain, ours)
            summary, _ = process.communicate(text.encode("cp1252"), 2 * PATIENCE_S)
    assert summary == f"Imported {count:,} keys.\n".encode()
    assert all(word in shown.result() for word in (b"Checking", b"Writing", b"Windows-1252"))

    command = [*FIDES, "export", "-", "--prefix", "pipe/", "--format", "tsv", *PATIENT]
    result = subprocess.run(command, capture_output=True, timeout=2 * PATIENCE_S, check=True)
    rows = [f"pipe/{n:05}\té{n}" for n in range(count)]
    assert result.stdout.decode().splitlines() == ["key\tvalue", *rows]
    assert result.stderr.startswith(f"Exported {count:,} keys as tsv".encode())


def drain(terminal):
    shown = b""
    with suppress(OSError), os.fdopen(terminal, "rb", buffering=0) as file:  # It ends with EIO.
        while data := file.read(4096):
            shown += data
    return shown


def test_a_bad_last_row_stops_every_row(db, tmp_path):
    count = 2 * limits.IMPORT_BATCH_KEYS
    file = tmp_path / "bad.csv"
    file.write_text("key,value\n" + "".join(f"bad/{n},1\n" for n in range(count)) + "bad/x\n")
    error = error_of("import", file)
    assert f"{file}, line {count + 2}: " in error
    assert "Nothing was written" in error
    assert list(db.scan("bad/")) == []


def test_a_full_disk_leaves_no_file(db, tmp_path):
    db.put("full/a", "x" * 10_000)
    file = tmp_path / "out.jsonl"
    error = error_of("export", file, "--prefix", "full/", *PATIENT, file_bytes=4096)
    assert f"cannot write {file}" in error
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("arguments", [("--value", "KEY"), ("--key", "=A1")])
def test_a_header_that_would_do_harm_is_refused(folder, arguments):
    assert "--key and --value" in error_of("export", "-", *arguments, exits=2)


def test_an_export_replaces_no_file_even_one_that_appears_meanwhile(tmp_path):
    file = tmp_path / "out.csv"
    with pytest.raises(ConfigError, match="exists already"), exporting.new_file(file):
        file.write_text("mine")
    with pytest.raises(ConfigError, match="exists already"), exporting.new_file(file):
        pytest.fail("the work should not begin")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_failure_midway_says_how_far_it_got(folder, db):
    count = 2 * limits.IMPORT_BATCH_KEYS

    class Failing(kv.AsyncClient):
        async def put_many(self, pairs):
            if pairs[0][0] > b"half/00000":
                raise OutcomeUnknown("no quorum")
            await super().put_many(pairs)

    with Spool() as spool, pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "IMPORT_BATCHES_IN_FLIGHT", 1)
        spool.put((b"half/%05d" % n, b"1", n) for n in range(count))
        how_far = f"no quorum. {count // 2:,} of {count:,} keys .* again is safe"
        with pytest.raises(FidesError, match=how_far):
            importing.send(spool, Failing(folder, timeout=PATIENCE_S), print, ignore)
    assert len(list(db.scan("half/"))) == count // 2


def ignore(*progress):
    pass


def capture(db, prefix, show=ignore):
    with Spool() as spool:
        position = exporting.capture(db, prefix, spool, show)
        return dict(spool), position


def test_an_export_is_one_state_while_a_writer_goes_on(db):
    """Each write moves a unit from the first page to the last, and a token the other way."""
    filler = {b"bank/m%05d" % n: b"" for n in range(2 * limits.SCAN_PAGE_KEYS)}
    db.put_many(filler | {b"bank/a": b"0", b"bank/z": b"0"})
    began, moved, stop = db.watch().position, threading.Condition(), threading.Event()

    def state_after(moves):
        taken = dict(list(filler.items())[: len(filler) - moves])
        given = {b"bank/b%d" % n: b"" for n in range(moves)}
        return taken | given | {b"bank/a": b"%d" % -moves, b"bank/z": b"%d" % moves}

    def write():
        for n, last in enumerate(reversed(filler)):
            if stop.is_set():
                return
            db.transact(incr={"bank/a": -1, "bank/z": 1}, put={f"bank/b{n}": ""}, delete=[last])
            with moved:
                moved.notify_all()

    def wait_for_a_move(*progress):
        with moved:
            assert moved.wait(PATIENCE_S)
            assert moved.wait(PATIENCE_S)  # The first may have been made before we came.

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            exported, position = capture(db, b"bank/", wait_for_a_move)
            scan = db.scan("bank/")
            scanned = dict([next(scan)])
            wait_for_a_move()
            scanned.update(scan)
        finally:
            stop.set()
        writer.result()

    moves, rest = divmod(position - began, 4)
    assert moves > 0 == rest
    assert exported == state_after(moves)
    assert int(scanned[b"bank/a"]) + int(scanned[b"bank/z"]) != 0


def test_an_export_ends_between_atomic_writes_though_a_poll_does_not(db):
    """A poll holds four keys and a write five, and one write lands just after each new watch."""
    positions = {}

    class Busy:
        scan = db.scan

        def watch(self, prefix):
            watch, header = db.watch(prefix), b"%d" % len(positions)
            value = header * (limits.SCAN_PAGE_BYTES // 4)
            db.put_many({b"cut/%d" % n: value for n in range(5)})
            positions[watch.position + 5] = value
            return watch

    exported, position = capture(Busy(), b"cut/")
    assert position != max(positions)
    assert exported == {b"cut/%d" % n: positions[position] for n in range(5)}


def test_an_export_that_falls_behind_points_to_backup(db):
    def flood(*progress):
        for _ in range(limits.HISTORY_BYTES // limits.VALUE_BYTES + 1):
            db.put("flood", bytes(limits.VALUE_BYTES))

    db.put("slow/a", "1")
    with pytest.raises(FidesError, match="fides backup"):
        capture(db, b"slow/", flood)
