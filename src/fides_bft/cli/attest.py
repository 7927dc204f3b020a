"""`fides attest`: what a piece of evidence says, and whether to believe it."""

import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fides_bft import limits
from fides_bft.cli.options import Json, read_policy
from fides_bft.errors import ConfigError, EvidenceRefused

if TYPE_CHECKING:
    from fides_bft.attest.policy import Policy
    from fides_bft.attest.verifying import Examination, Finding
    from fides_bft.enclave.calls import Evidence
    from fides_bft.membership.card import Card


def attest(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A card from `fides join`, or raw evidence.")
    ],
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The builds to accept, as TOML.")
    ] = None,
    endorsements: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The vendor's certificates: a file, a folder or a URL."),
    ] = None,
    report_data: Annotated[
        str | None, typer.Option(metavar="HEX", help="What the enclave must have put in it.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Judge it as of this time, and not now.")
    ] = None,
    json: Json = False,
) -> None:
    """Check an enclave's evidence, raw or on a card. Exits with 1 if it is refused."""
    from contextlib import suppress
    from json import dumps

    from fides_bft.attest.endorsing import endorse
    from fides_bft.attest.verifying import examine

    now_s = time.time() if at is None else _moment(at)
    given = None if report_data is None else _hex(report_data)
    rules = read_policy(policy) if policy else None
    evidence, card = _load(file)
    expected = card.report_data if card else None
    if endorsements is not None:
        with suppress(EvidenceRefused):  # An unreadable document is a finding like any other.
            evidence = endorse(evidence, endorsements)

    examination = examine(evidence, rules, expected if given is None else given, now_s)
    if card and examination.build and not examination.refusal:
        examination.findings.append(_card_finding(card))
    summary = _summary(evidence, examination, now_s, rules)
    if card:
        summary["details"] = _card_details(card) | summary["details"]
    print(dumps(summary, indent=2) if json else _text(summary))
    if examination.refusal:
        raise EvidenceRefused(f"refused: {examination.refusal}")


def _load(file: Path) -> tuple["Evidence", "Card | None"]:
    """The evidence in a file, and the card that it is on, if any."""
    from fides_bft.admin.ceremony import Entry
    from fides_bft.attest.formats import recognise
    from fides_bft.cluster import armour
    from fides_bft.enclave.calls import Evidence
    from fides_bft.membership.card import Card

    with file.open("rb") as stream:
        data = stream.read(limits.EVIDENCE_BYTES + 1)
    if platform := recognise(data):
        return Evidence(platform, data), None
    if (kind := armour.kind_of(file)) in ("card", "founder"):
        card = (
            armour.load(file, kind, Card) if kind == "card" else armour.load(file, kind, Entry).card
        )
        return card.evidence, card
    raise ConfigError(
        f"{file} is not evidence: give a card, or an SGX or TDX quote, a Nitro document or an SNP"
        " report as raw bytes and not hex or base64"
    )


def _card_finding(card: "Card") -> "Finding":
    """The evidence binds the keys. Only the card's signature binds the name and the address."""
    from fides_bft.attest.verifying import Finding

    if card.is_signed:
        return Finding("card", "passed", "signed by the enclave's owner")
    return Finding("card", "failed", "the card is not signed by the enclave's owner")


def _card_details(card: "Card") -> dict[str, str]:
    from fides_bft.base.codec import printable

    return {
        "name": card.name,
        "address": printable(card.address),
        "key": card.identity.owner.hex(),
        "restart": "sealed" if card.identity.sealed else "rejoin",
    }


def _moment(text: str) -> float:
    try:
        # Eight digits are a date: as seconds they would be in the 1970s.
        if text.replace(".", "", 1).isdigit() and len(text) != 8:
            moment = datetime.fromtimestamp(float(text), UTC)
        else:
            moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC).timestamp()
    except (ValueError, OverflowError, OSError):
        raise typer.BadParameter(
            "write Unix seconds, or a time such as 2025-07-01T12:00:00Z", param_hint="--at"
        ) from None


def _hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text.strip().lower().removeprefix("0x"))
    except ValueError:
        raise typer.BadParameter("write pairs of hex digits", param_hint="--report-data") from None


def _summary(
    evidence: "Evidence", examination: "Examination", now_s: float, rules: "Policy | None"
) -> dict[str, Any]:
    from dataclasses import asdict

    import msgspec

    from fides_bft.attest.policy import Policy
    from fides_bft.attest.verifying import admitting
    from fides_bft.attest.weaknesses import weaknesses
    from fides_bft.base.codec import printable

    document, build, refusal = examination.document, examination.build, examination.refusal
    allow = admitting(document, now_s) if document and not rules else None
    return {
        "accepted": not refusal,
        "reason": refusal,
        "trust": Policy((build,)).trust if build and not refusal else None,
        "platform": evidence.platform,
        "at": f"{datetime.fromtimestamp(now_s, UTC):%Y-%m-%dT%H:%M:%SZ}",
        "measurement": document.measurement if document else None,
        "report_data": document.report_data.hex() if document else None,
        "details": {k: printable(v) for k, v in document.details.items()} if document else {},
        "checks": [asdict(finding) for finding in examination.findings],
        "allow": msgspec.to_builtins(allow),
        "warnings": weaknesses(rules.allow if rules else filter(None, [allow])),
    }


def _text(summary: dict[str, Any]) -> str:
    import tomli_w

    from fides_bft.attest.policy import REGISTERS, VERSION_2_SETTINGS

    claims = {"platform": summary["platform"], **summary["details"]}
    if summary["measurement"] is not None:
        parts = summary["measurement"].split(":")
        claims.update(zip(REGISTERS[summary["platform"]], parts, strict=False))
        claims["report data"] = summary["report_data"] or "none"
    lines = ["It says:", *(f"  {name:<13} {value}" for name, value in claims.items())]
    lines += ["", f"Checks, as of {summary['at']}:"]
    lines += [f"  {c['check']:<13} {c['result']:<8} {c['detail']}" for c in summary["checks"]]

    skipped = [check["check"] for check in summary["checks"] if check["result"] == "skipped"]
    verdict = f"Accepted, with {summary['trust']} trust." if summary["accepted"] else "Refused."
    lines += ["", verdict]
    if "measurement" in skipped:
        lines.append("The measurement was compared with nothing, so this could be any code.")
    lines += [f"Warning: {text}" for text in summary["warnings"]]
    if summary["allow"]:
        lines += ["If it is the code you mean to run, this table in a --policy file admits it:", ""]
        lines += ["[[allow]]", tomli_w.dumps(summary["allow"]).rstrip()]
        later = summary["allow"].keys() & VERSION_2_SETTINGS
        lines += [f"# `{name}` needs protocol version 2." for name in sorted(later)]
    return "\n".join(lines)
