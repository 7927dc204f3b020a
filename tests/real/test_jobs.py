"""Operators' jobs that overlap, are repeated or are killed, and how they say how far they are."""

import asyncio
import io
import os
import signal
import subprocess
import sys

import pytest

from fides_bft import kv, limits
from fides_bft.admin import founding
from fides_bft.cli import progress
from fides_bft.client.ops.backup import back_up
from fides_bft.client.ops.snapshot_watch import SnapshotWatch
from fides_bft.client.settings import Settings
from fides_bft.errors import ConfigError, FidesError
from fides_bft.kv.import_export import exporting
from fides_bft.kv.import_export.spool import Spool
from fides_bft.storage import whole_file
from fides_bft.wire.snapshot_progress import SnapshotProgress
from tests.real.durability import connect, found_small
from tests.real.support import PATIENCE_S, running, wait_for

APP = """
import pathlib, time
from fides_bft.server.apps import Null

HERE = pathlib.Path(__file__).parent

class App(Null):
    def freeze(self):
        if (HERE / "fail").exists():
            raise SystemExit("no such luck")
        while (HERE / "hold").exists():
            time.sleep(0.01)
            yield bytes(100_000)
"""


@pytest.fixture
def held(tmp_path):
    """One replica, whose snapshots go on until the file `hold` is removed."""
    (tmp_path / "held.py").write_text(APP)
    (tmp_path / "hold").touch()
    with running(found_small(tmp_path / "solo", 1, app="held:App", app_path=str(tmp_path))) as solo:
        yield solo


class Backup:
    def __init__(self, folder, path):
        self.stage, self.done = None, 0
        settings = Settings.load(folder, None, PATIENCE_S)
        self.task = asyncio.create_task(back_up(settings, path, self._show))

    def _show(self, stage, done, total):
        self.stage, self.done = stage, done

    async def reaches(self, stage):
        while not (self.stage == stage and self.done):
            assert not self.task.done(), self.task.result()
            await asyncio.sleep(0.01)


def run(main):
    asyncio.run(asyncio.wait_for(main(), PATIENCE_S))


def test_backups_let_an_earlier_snapshot_finish_and_only_one_gets_a_name(held, tmp_path):
    async def main():
        first = Backup(held.folder, tmp_path / "first")
        await first.reaches("Making a snapshot")
        later = [Backup(held.folder, tmp_path / name) for name in ("second", "third", "third")]
        for backup in later:
            await backup.reaches("Waiting for an earlier snapshot")
        (tmp_path / "hold").unlink()
        await asyncio.gather(first.task, later[0].task)
        rivals = await asyncio.gather(*(each.task for each in later[1:]), return_exceptions=True)
        assert sum("exists already" in str(each) for each in rivals) == 1

    run(main)
    assert (tmp_path / "third").exists() and not list(tmp_path.glob(".fides-*"))


@pytest.mark.long
def test_a_backup_asks_again_of_a_replica_that_restarted(held, tmp_path):
    async def main():
        backup = Backup(held.folder, tmp_path / "file")
        await backup.reaches("Making a snapshot")
        held.processes[0].terminate()  # So that it saves, and does not replay the request.
        held.processes[0].wait(PATIENCE_S)
        held.kill(0)
        (tmp_path / "hold").unlink()
        held.start(0)
        await backup.task

    run(main)


def test_a_backup_ends_with_the_reason_when_the_snapshot_fails(held, tmp_path):
    async def main():
        await Backup(held.folder, tmp_path / "file").task

    (tmp_path / "fail").touch()
    with pytest.raises(FidesError, match=r"SystemExit.*no such luck"):
        run(main)
    (tmp_path / "fail").unlink()
    (tmp_path / "hold").unlink()
    run(main)


def test_one_faulty_replica_can_neither_end_a_backup_nor_hold_it_up():
    watch, everyone = SnapshotWatch(), [b"a", b"b", b"c"]
    watch.receive(b"a", SnapshotProgress(9, 5, 10**12, 9, "a lie"))
    watch.receive(b"b", SnapshotProgress(9, 0, 0, 0, ""))
    assert not watch.is_finishing_another(1) and not watch.written_bytes(1)
    assert watch.failure(7, 1, everyone) is watch.failure(7, 1, [b"a"]) is None
    watch.receive(b"c", SnapshotProgress(9, 0, 0, 7, "the truth"))
    assert watch.is_idle_past(7, 1) and watch.failure(7, 1, everyone)


def test_an_export_that_falls_behind_starts_again_and_keeps_nothing_stale(launch):
    folder, stages = launch("--store", "memory", replicas=1).folder, []
    with connect(folder) as db, kv.Client(folder, timeout=PATIENCE_S) as other, Spool() as spool:
        db.put_many({b"k/gone": b"", b"k/kept": b""})
        put = spool.put

        def put_beside_a_flood(entries):
            spool.put = put
            other.delete(b"k/gone")
            for _ in range(limits.HISTORY_BYTES // limits.VALUE_BYTES + 2):
                other.put(b"flood", bytes(limits.VALUE_BYTES))
            return put(entries)

        spool.put = put_beside_a_flood
        exporting.capture(db, b"k/", spool, lambda stage, *_: stages.append(stage))
        assert list(spool) == [(b"k/kept", b"")] and "again" in stages[0]


def kill_within(block, path):
    source = (
        "import os, pathlib, sys\n"
        "from fides_bft.admin.founding import all_or_nothing\n"
        "from fides_bft.storage.whole_file import creating\n"
        f"with {block}(path := pathlib.Path(sys.argv[1])) as draft:\n"
        "    (draft or path / 'client.key').write_text('half')\n"
        "    os.kill(os.getpid(), 9)\n"
    )
    assert subprocess.run([sys.executable, "-c", source, path]).returncode == -signal.SIGKILL


def test_a_writer_clears_away_a_killed_ones_draft_and_not_a_live_ones(tmp_path):
    with whole_file.creating(tmp_path / "live") as live:
        live.write_text("live")
        kill_within("creating", tmp_path / "killed")
        assert len(os.listdir(tmp_path)) == 2  # noqa: PTH208
        with whole_file.replacing(tmp_path / "next") as draft:
            draft.write_text("next")
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["live", "next"]


def test_founding_can_be_run_again_after_a_kill_but_not_beside_itself(tmp_path):
    folder = tmp_path / "new"
    kill_within("all_or_nothing", folder)
    (folder / "app.py").write_text("precious")
    with pytest.raises(ConfigError, match="not empty"), founding.all_or_nothing(folder):
        pytest.fail("it would delete that file")
    (folder / "app.py").unlink()
    with founding.all_or_nothing(folder):
        (folder / "whole").touch()
        with pytest.raises(ConfigError, match="in use"), founding.all_or_nothing(folder):
            pytest.fail("two at once")
    with pytest.raises(ConfigError, match="not empty"), founding.all_or_nothing(folder):
        pytest.fail("it is finished")
    assert list(folder.iterdir()) == [folder / "whole"]


def test_without_a_terminal_progress_is_a_line_now_and_then_on_standard_error(monkeypatch, capfd):
    monkeypatch.setattr(limits, "PROGRESS_S", 0.01)
    monkeypatch.setattr(limits, "PROGRESS_MAX_S", 0.05)
    out, err = io.StringIO(), io.StringIO()

    def has_said(words):
        captured = capfd.readouterr()
        out.write(captured.out)
        err.write(captured.err)
        return words in err.getvalue()

    with progress.showing("keys") as show:
        show("Reading", 1234, None)
        wait_for(lambda: has_said(" s: Reading 1,234 keys\n"), "a count")
        show("Writing", 1, 4)
        wait_for(lambda: has_said(" s: Writing 25%\n"), "a share")
    assert not out.getvalue()
