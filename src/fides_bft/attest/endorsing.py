"""Attaching the vendor's certificates and lists to evidence, so that verifiers contact no one.

The attester's own host does it. It gains nothing by lying, since all of it is signed by the vendor.
"""

from collections.abc import Callable
from pathlib import Path

from fides_bft import limits
from fides_bft.attest import formats
from fides_bft.attest.cache import Cache
from fides_bft.attest.document import parsing, require
from fides_bft.base.codec import printable
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import ConfigError, FidesError

_WANTED = {
    "sgx": "the URL of a PCCS, or a file of Intel's collateral",
    "tdx": "the URL of a PCCS, or a file of Intel's collateral",
    "snp": "the URL of AMD's KDS, or a folder with the VCEK, its chain and the CRL",
}


def endorse(evidence: Evidence, source: str | None, cache: Cache | None = None) -> Evidence:
    """`source` is a file, a folder or a URL. With None, the evidence must be complete already.

    `cache` is for a caller that asks again and again. Files are read afresh each time.

    Raises `ConfigError` if the source falls short, and `EvidenceRefused` if the document is
    unreadable.
    """
    if evidence.platform not in _WANTED:
        return evidence
    formats.read(evidence)
    try:
        with parsing("what it holds is malformed"):
            found = (_amd if evidence.platform == "snp" else _intel)(evidence, source, cache)
        require(len(found) <= limits.EVIDENCE_BYTES, f"over {limits.EVIDENCE_BYTES} bytes in all")
    except FidesError as error:
        wanted = _WANTED[evidence.platform]
        if source is None:
            raise ConfigError(
                f"{evidence.platform} evidence needs its vendor's endorsements: set `endorsements`"
                f" in replica.toml to {wanted}"
            ) from None
        cause = printable(str(error))
        raise ConfigError(f"no endorsements from {source}: {cause}. Give {wanted}") from None
    return evidence if source is None else Evidence(evidence.platform, evidence.document, found)


def _intel(evidence: Evidence, source: str | None, cache: Cache | None) -> bytes:
    from fides_bft.attest import collateral, intel, sources

    quote = intel.Quote(evidence)
    model = evidence.platform, quote.fmspc
    if source and "://" in source:

        def fetch() -> tuple[bytes, float]:
            answer = collateral.fetch(sources.Service(source), *model, quote.authority)
            found = collateral.choose([answer], *model)
            return found, collateral.Collateral.parse(found).expiry_s

        return _through(cache, (source, *model, quote.authority), fetch)
    files = [evidence.endorsements] if source is None else sources.read_files(Path(source))
    return collateral.choose(files, *model)


def _amd(evidence: Evidence, source: str | None, cache: Cache | None) -> bytes:
    from fides_bft.attest import amd, snp, sources

    report = snp.Report(evidence)
    if source and "://" in source:

        def fetch() -> tuple[bytes, float]:
            found = amd.fetch(sources.Service(source), report.chip, report.signed_by)
            return found, amd.Bundle.parse(found).expiry_s

        return _through(cache, (source, report.chip), fetch)
    files = [] if source is None else sources.read_files(Path(source))
    return amd.Bundle.parse(*files, evidence.endorsements).for_chip(report.chip)


def _through(
    cache: Cache | None, subject: object, fetch: Callable[[], tuple[bytes, float]]
) -> bytes:
    return cache.get(subject, fetch) if cache else fetch()[0]
