"""What each platform's verifier provides."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fides_bft.attest.policy import Build
from fides_bft.base.codec import printable
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EvidenceRefused, FidesError

SNP_REPORT_BYTES = 1184
"""An SEV-SNP report has no magic number, so it is recognised by its size."""

Checks = dict[str, Callable[[], str]]
"""By name, in order. Each says what it found, or raises `EvidenceRefused`."""


class Document:
    """What evidence claims. None of it can be believed until all of its checks have passed."""

    measurement: str
    report_data: bytes
    debug: bool
    details: dict[str, str]
    """Other claims, for people to read."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    def checks(self, build: Build, now_s: float) -> Checks:
        """All but those of debug mode, measurement and report data, which platforms share."""
        raise NotImplementedError

    def fitting(self, now_s: float) -> Build:
        """The strictest build that it could meet under its vendor's root."""
        return Build(self.evidence.platform, self.measurement)


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise EvidenceRefused(otherwise)


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Libraries meet hostile bytes with errors of every kind. Each of them is a refusal."""
    try:
        yield
    except FidesError:
        raise
    except BaseException as error:
        # A panic in a Rust extension is no `Exception`, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise EvidenceRefused(printable(f"{what}: {cause}")) from None
