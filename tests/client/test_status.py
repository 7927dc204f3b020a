"""What `fides status` and the page make of the replicas' words, in every set-up."""

import json
from contextlib import nullcontext

import pytest
from msgspec.structs import replace

from fides_bft.base import versions
from fides_bft.cli import operate
from fides_bft.client.ops import status, wording
from fides_bft.client.ops.poller import ReplicaStatus, View
from fides_bft.cluster.config import Cluster
from fides_bft.errors import FidesError
from fides_bft.gateway.page.render import render
from fides_bft.membership.epoch import EpochStart
from fides_bft.wire.messages import Details, Report, Storage
from tests.real import support

READY = Report(0, 5, 3, bytes(32), None)
DETAILS = Details(
    versions.RELEASE, versions.LATEST, False, "active", None, Storage(0, None, None, 9)
)
DOWN = "cannot reach it"
PORT = 21_000
"""It is never dialled: the replicas' words are made up."""


@pytest.fixture
def found(tmp_path):
    def found(size, *options):
        return support.found(tmp_path / "cluster", *options, replicas=size, base_port=PORT)

    return found


def reports(cluster, heard, details=DETAILS):
    """`details` are the first member's."""
    keys = list(cluster.epoch.indices)
    said = dict(zip(keys, heard, strict=True))
    known = {key: DETAILS for key in keys if isinstance(said[key], Report)}
    return status.Reports(cluster, said, known | ({keys[0]: details} if keys[0] in known else {}))


@pytest.fixture
def show(monkeypatch, capsys):
    """The JSON, the terminal's text and the page, which must agree."""

    def show(folder, heard, details=DETAILS):
        made = reports(Cluster.load(folder), heard, details)

        async def answer(_):
            return made

        monkeypatch.setattr(status, "reports", answer)

        def printed(as_json):
            has_quorum = made.health.has_quorum
            with nullcontext() if has_quorum else pytest.raises(FidesError, match="no quorum"):
                operate.status(folder, as_json=as_json)
            return capsys.readouterr().out

        members = [
            ReplicaStatus(
                said if isinstance(said, Report) else None,
                made.trouble(key),
                details=made.details.get(key),
            )
            for key, said in made.heard.items()
        ]
        return json.loads(printed(True)), printed(False), render(View(made.cluster, members))

    return show


@pytest.mark.parametrize(
    ("size", "options", "spares"),
    [
        (1, (), [0]),
        (2, (), [0]),
        (3, (), [1, 0]),
        (3, ("--restart", "rejoin"), [1, 0]),
        (4, (), [1, 0]),
        (5, (), [2, 1, 0]),
        (5, ("--spare-enclaves", 1), [2, 1, 0]),
        (4, ("--trusted", "none"), [1, 0]),
        (6, ("--trusted", "none"), [1, 0]),
    ],
)
def test_each_failure_takes_one_from_the_spare_until_the_quorum_goes(
    found, show, size, options, spares
):
    folder = found(size, *options)
    for down in range(size + 1):
        shown, text, page = show(folder, [READY] * (size - down) + [DOWN] * down)
        is_ready = down < len(spares)
        spare = spares[down] if is_ready else 0
        assert (shown["ready"], shown["spare"]) == (is_ready, spare)
        assert shown["degraded"] is (down > 0 and spare == 0)
        if not is_ready:
            words, verdict, badge = f"needs {shown['quorum']}.", "Not ready,", 'bad">Cannot commit'
        elif spare or not down:
            words = f"{spare} more may fail" if spare else "never has a member to spare"
            verdict, badge = "Ready,", 'good">Ready'
        else:
            words, verdict, badge = "no more may fail", "Ready but degraded,", 'warn">Degraded'
        assert f"\n{verdict}" in text and words in text
        assert badge in page and words in page
        assert ("survives 0 more" in text) is ("survives 0 more" in page) is shown["degraded"]


def test_a_member_that_is_down_uses_up_a_spare_enclave_first(found):
    cluster = Cluster.load(found(5, "--spare-enclaves", 1))
    assert "1 more enclaves dead" in wording.trust_left(reports(cluster, [READY] * 5).health)
    left = wording.trust_left(reports(cluster, [READY] * 4 + [DOWN]).health)
    assert "survives 1 more" in left and "dead" not in left


def test_a_member_that_is_up_but_of_no_use_is_not_spare(found):
    cluster = Cluster.load(found(3))
    opening = EpochStart(cluster.epoch.cluster, 1, cluster.epoch.digest, 3, bytes(32))
    cluster = cluster.then(replace(cluster.epoch, opening=opening))
    level = replace(READY, epoch=1)
    for report, details, spare in [
        (level, DETAILS, 1),
        (replace(level, unready_reason="its enclave is out of reach"), DETAILS, 0),
        (READY, DETAILS, 0),
        (level, status.FIRST_DETAILS, 0),
    ]:
        shown = status.summary(reports(cluster, [report, level, level], details))
        assert (shown["ready"], shown["spare"], shown["degraded"]) == (True, spare, not spare)


def test_no_checkpoint_is_told_apart_from_a_release_that_cannot_say(found, show):
    shown, text, _ = show(found(3), [READY] * 3, status.FIRST_DETAILS)
    names = "release", "checkpoint", "checkpoint_age_s", "state_bytes", "disk_bytes"
    old, new = ([row[name] for name in names] for row in shown["replicas"][:2])
    assert (old, new) == (["0.1.0", None, None, None, None], [versions.RELEASE, 0, None, None, 9])
    rows = [" ".join(line.split()) for line in text.splitlines()]
    assert "replica-0 0.1.0 unknown unknown unknown" in rows
    assert f"replica-1 {versions.RELEASE} none yet unknown 9 B" in rows


def test_a_replica_s_words_stay_text_and_its_figures_short(found, show):
    words = "<b>\x1b[2J\nReady, in epoch 0\u202e"
    details = replace(DETAILS, slow_call=words, storage=Storage(*[2**62] * 4))
    heard = [replace(READY, unready_reason=words), words, READY]
    shown, text, page = show(found(3), heard, details)
    escaped = r"<b>\x1b[2J\nReady, in epoch 0\u202e"
    assert shown["replicas"][0]["slow_call"] == escaped
    assert f"\nSlow call on replica-0: {escaped}\n" in text
    assert text.count(escaped) == page.count("&lt;b&gt;") == 3
    assert "<b>\\" not in page and not {"\x1b", "\u202e"} & set(text + page)
    assert wording.details(details)[1:] == ["over 9999 d ago", "4.0 EiB", "4.0 EiB"]


@pytest.mark.parametrize(
    ("figure", "age", "size"),
    [
        (0, "0 s ago", "0 B"),
        (119, "119 s ago", "119 B"),
        (1024, "17 min ago", "1.0 KiB"),
        (7200, "2 h ago", "7.0 KiB"),
        (3 * 2**19, "18 d ago", "1.5 MiB"),
    ],
)
def test_ages_and_sizes_take_a_fitting_unit(figure, age, size):
    details = replace(DETAILS, storage=Storage(1, figure, figure, figure))
    assert wording.details(details)[1:] == [age, size, size]
