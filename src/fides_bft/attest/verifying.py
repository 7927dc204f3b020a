"""The verdict on a piece of evidence. It reads no clock and contacts no one.

`verify` and `fides attest` share one list of checks, so what is explained is what is enforced.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from fides_bft.attest import formats
from fides_bft.attest.document import Document, parsing, require
from fides_bft.attest.policy import REGISTERS, Build, Policy
from fides_bft.base.codec import printable
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EvidenceRefused


@dataclass(frozen=True)
class Finding:
    check: str
    result: Literal["passed", "failed", "skipped"]
    detail: str


@dataclass(frozen=True)
class Examination:
    findings: list[Finding]
    document: Document | None = None
    build: Build | None = None
    """The build that it was held against."""

    @property
    def refusal(self) -> str | None:
        failures = (f"{f.check}: {f.detail}" for f in self.findings if f.result == "failed")
        return next(failures, None)


def verify(evidence: Evidence, policy: Policy, report_data: bytes, now_s: float) -> str:
    """The canonical measurement, or `EvidenceRefused` with the first check that failed."""
    # Through `bytes`, since None would ask `examine` to skip the comparison.
    examination = examine(evidence, policy, bytes(report_data), now_s)
    if examination.refusal or not examination.document:
        raise EvidenceRefused(examination.refusal)
    return examination.document.measurement


def examine(
    evidence: Evidence, policy: Policy | None, report_data: bytes | None, now_s: float
) -> Examination:
    """Run every check. With no policy, any image will do and all else is as a build's defaults."""
    builds = [b for b in policy.allow if b.platform == evidence.platform] if policy else []
    if policy and not builds:
        allowed = ", ".join(sorted({build.platform for build in policy.allow}))
        detail = printable(f"the policy allows {allowed}, and not {evidence.platform}")
        return Examination([Finding("platform", "failed", detail)])
    try:
        document = formats.read(evidence)
    except EvidenceRefused as error:
        return Examination([Finding("format", "failed", str(error))])

    # One image may be listed twice, under other roots or patch levels. It must meet one whole.
    builds = [b for b in builds if b.measurement == document.measurement] or builds[:1]
    attempts = []
    for build in builds or [Build(evidence.platform, document.measurement)]:
        findings = _findings(document, build, report_data, now_s, compare=policy is not None)
        attempts.append(Examination(findings, document, build))
        if not attempts[-1].refusal:
            break
    return min(attempts, key=lambda attempt: sum(f.result == "failed" for f in attempt.findings))


def admitting(document: Document, now_s: float) -> Build | None:
    """The build to list in order to accept this evidence, if any can."""
    try:
        with parsing("no build fits"):
            build = document.fitting(now_s)
    except EvidenceRefused:
        return None
    return None if examine(document.evidence, Policy((build,)), None, now_s).refusal else build


def _findings(
    document: Document, build: Build, report_data: bytes | None, now_s: float, compare: bool
) -> list[Finding]:
    def debug() -> str:
        require(not document.debug, "it runs in debug mode, so its host can read its memory")
        return "off"

    def measurement() -> str:
        found, wanted = document.measurement.split(":"), build.measurement.split(":")
        for name, ours, theirs in zip(REGISTERS[build.platform], wanted, found, strict=False):
            require(ours == theirs, f"no build of the policy matches: {name} is {theirs}")
        return "the policy lists it"

    def binding() -> str:
        require(document.report_data == report_data, "it was made for other keys or another use")
        return "as expected"

    checks: dict[str, Callable[[], str] | None] = {
        **({} if build.platform == "software" else {"debug": debug}),
        **document.checks(build, now_s),
        "measurement": measurement if compare else None,
        "report data": None if report_data is None else binding,
    }
    findings = [Finding("format", "passed", "well formed, and of a known version")]
    causes: dict[str, str] = {}
    for name, check in checks.items():
        if check is None:
            findings.append(Finding(name, "skipped", "compared with nothing"))
            continue
        try:
            with parsing("malformed"):
                findings.append(Finding(name, "passed", printable(check())))
        except EvidenceRefused as error:
            cause = printable(str(error))
            if causes.setdefault(cause, name) == name:
                findings.append(Finding(name, "failed", cause))
            else:
                findings.append(Finding(name, "skipped", f"see {causes[cause]}"))
    return findings
