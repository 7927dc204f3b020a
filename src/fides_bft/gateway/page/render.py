"""A view of the cluster as HTML. Every piece of text passes through `_text`, which escapes it."""

from html import escape

from fides_bft import drawing, limits
from fides_bft.client.ops import wording
from fides_bft.client.ops.poller import ReplicaStatus, View
from fides_bft.client.ops.status import slow_call

_NONE = "\N{EN DASH}"
_COLUMNS = {
    "Member": "",
    "Address": "",
    "State": "wide",
    "Round": "figure",
    "Commit": "figure",
    "Lag, in commits": "figure",
    "Latency": "figure",
}


def _text(name: str, words: object, style: str = "") -> str:
    return _markup(name, [escape(str(words))], style)


def _markup(name: str, parts: list[str], style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{''.join(parts)}</{name}>"


def _count(number: int | None) -> str:
    return _NONE if number is None else f"{number:,}"


def _amount(number: float | None, unit: str) -> str:
    return _NONE if number is None else f"{number:,.{int(0 < number < 10)}f} {unit}"


def render(view: View) -> str:
    return "\n".join([_header(view), _figures(view), _members(view), _details(view), _dag(view)])


def _header(view: View) -> str:
    epoch, health = view.cluster.epoch, view.health
    if not health.has_quorum:
        verdict, style = "Cannot commit", "bad"
    elif health.is_degraded:
        verdict, style = "Degraded", "warn"
    else:
        verdict, style = "Ready", "good"
    name = (
        f"cluster {epoch.cluster.hex()[:16]}, epoch {epoch.number}, application {epoch.charter.app}"
    )
    line = [
        _text("h1", "Fides"),
        _text("span", verdict, f"badge {style}"),
        _text("span", name, "aside"),
    ]
    spare = _text("p", wording.spare(health), f"spare {style}" if health.is_degraded else "spare")
    trust = _text("p", wording.trust_left(health))
    return _markup("header", [_markup("div", line, "line"), spare, trust])


def _figures(view: View) -> str:
    rates, window = view.rates, f"over {limits.POLL_WINDOW_S:g} s"
    health, quorum = view.health, view.cluster.epoch.committee.quorum
    cards = [
        ("Members ready", f"{health.ready} of {len(view.members)}", f"A commit needs {quorum}."),
        ("Commit", _count(view.position), "The latest that enough members claim."),
        (
            "Throughput",
            _amount(rates.requests_per_s if rates else None, "requests/s"),
            f"{_amount(rates.bytes_per_s / 1024, 'KiB/s')} from all clients, {window}."
            " A request holds one call or many."
            if rates
            else "Not measured yet.",
        ),
        (
            "Latency",
            _amount(rates.latency_ms if rates else None, "ms"),
            f"From proposal to execution: the mean {window}. A client waits longer."
            if rates and rates.latency_ms is not None
            else "No requests have been timed.",
        ),
    ]
    return _markup(
        "section",
        [
            _markup(
                "div", [_text("h2", name), _text("b", figure), _text("p", note, "aside")], "card"
            )
            for name, figure, note in cards
        ],
        "figures",
    )


def _members(view: View) -> str:
    rows = [_markup("tr", [_text("th", name, style) for name, style in _COLUMNS.items()])]
    listed = zip(view.cluster.epoch.members, view.cluster.addresses, view.members, strict=True)
    for member, address, status in listed:
        names = [_text("td", member.name, "name"), _text("td", address, "aside")]
        rows.append(_markup("tr", [*names, *_cells(status, view.position)]))
    note = "Each row is that member's own word. Throughput and latency above are their medians."
    table = _markup("div", [_markup("table", rows)], "scroll")
    return _markup("section", [_heading("Members", note), table], "card")


def _cells(status: ReplicaStatus, position: int | None) -> list[str]:
    report, rates = status.report, status.rates
    if report is None or position is None:
        state, figures = _text("span", "down", "badge bad"), [_NONE] * 4
    else:
        badge = ("not ready", "badge warn") if status.unready_reason else ("ready", "badge good")
        state = _text("span", *badge)
        counts = report.round, report.position, max(0, position - report.position)
        figures = [*map(_count, counts), _amount(rates.latency_ms if rates else None, "ms")]
    # `bdi` keeps a replica's right-to-left text from reordering what is around it.
    words = [state, _text("bdi", status.unready_reason or "", "aside")]
    if slow := slow_call(status.details):
        words.append(
            _markup("p", [_text("span", "slow call", "badge warn"), _text("bdi", slow, "aside")])
        )
    return [_markup("td", words, "wide"), *(_text("td", f, "figure") for f in figures)]


def _details(view: View) -> str:
    rows = [_markup("tr", [_text("th", name) for name in ("Member", *wording.DETAILS)])]
    for member, status in zip(view.cluster.epoch.members, view.members, strict=True):
        cells = [
            _text("td", words, "aside" if words == wording.UNKNOWN else "")
            for words in wording.details(status.details)
        ]
        rows.append(_markup("tr", [_text("td", member.name, "name"), *cells]))
    table = _markup("div", [_markup("table", rows)], "scroll")
    return _markup("section", [_heading("Releases and storage", wording.SIZES), table], "card")


def _dag(view: View) -> str:
    names = [member.name for member in view.cluster.epoch.members]
    if view.dag_view is None or view.witness is None:
        parts = [_heading("DAG", "No member has described its rounds.")]
    elif not view.dag_view.rounds:
        parts = [_heading("DAG", f"{names[view.witness]} has no rounds yet: requests make them.")]
    else:
        note = (
            f"As {names[view.witness]} alone tells it. It stands still while there are no requests."
        )
        picture = drawing.draw(view.dag_view, names, limits.DAG_VIEW_ROUNDS)
        parts = [_heading("DAG", note), _markup("div", [picture], "scroll")]
    return _markup("section", parts, "card")


def _heading(title: str, note: str) -> str:
    return _markup("div", [_text("h2", title), _text("span", note, "aside")], "line")
