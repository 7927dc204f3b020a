"""Telling kinds of evidence apart, and loading the code for one of them."""

from fides_bft import limits
from fides_bft.attest.document import SNP_REPORT_BYTES, Checks, Document, parsing, require
from fides_bft.attest.policy import Build
from fides_bft.enclave.calls import Evidence, Platform
from fides_bft.errors import EvidenceRefused


class _Software(Document):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        require(len(evidence.document) == 64, "software evidence is 64 bytes")
        require(not evidence.endorsements, "software evidence has no endorsements")
        self.measurement, self.report_data, self.debug = "", evidence.document, False
        self.details = {}

    def checks(self, build: Build, now_s: float) -> Checks:
        return {}


def recognise(document: bytes) -> Platform | None:
    """Which hardware a raw document seems to come from."""
    if document.removeprefix(b"\xd2").startswith(b"\x84\x44\xa1"):  # COSE_Sign1, tagged or not.
        return "nitro"
    if len(document) == SNP_REPORT_BYTES and document[1:4] == bytes(3):
        return "snp"
    # A quote's header goes on from its version to its key type and its TEE.
    quotes: dict[bytes, Platform] = {b"\0\2\0\0\0\0\0": "sgx", b"\0\2\0\x81\0\0\0": "tdx"}
    return quotes.get(document[1:8])


def read(evidence: Evidence) -> Document:
    require(
        max(len(evidence.document), len(evidence.endorsements)) <= limits.EVIDENCE_BYTES,
        f"the evidence is over the limit of {limits.EVIDENCE_BYTES} bytes",
    )
    with parsing("the document is malformed"):
        return _reader(evidence.platform)(evidence)


def _reader(platform: str) -> type[Document]:
    try:
        match platform:
            case "software":
                return _Software
            case "sgx" | "tdx":
                from fides_bft.attest.intel import Quote

                return Quote
            case "nitro":
                from fides_bft.attest.nitro import Attestation

                return Attestation
            case "snp":
                from fides_bft.attest.snp import Report

                return Report
    except ImportError as error:
        raise EvidenceRefused(
            f"{platform} evidence needs {error.name}: in a clone of Fides, run"
            " `pip install '.[attest]'`"
        ) from None
    raise EvidenceRefused("the platform is unknown")
