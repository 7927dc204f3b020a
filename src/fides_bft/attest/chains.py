"""Certificate chains, leaf first and root last, and revocation lists.

Evidence brings its own root, which counts only if its fingerprint is pinned.
"""

import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from fides_bft import limits
from fides_bft.attest.document import parsing, require
from fides_bft.attest.policy import Build
from fides_bft.errors import EvidenceRefused

_INTEL = {"44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3": "Intel SGX Root CA"}
ROOTS = {
    "sgx": _INTEL,
    "tdx": _INTEL,
    "nitro": {"641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b": "AWS Nitro G1"},
    "snp": {
        "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd": "AMD ARK Milan",
        "4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1": "AMD ARK Genoa",
        "1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a": "AMD ARK Turin",
    },
}
"""The SHA-256 of each vendor's root certificate, as DER."""

Chain = Sequence[x509.Certificate]

# AMD gives every chip's certificate the serial number 0.
warnings.filterwarnings("ignore", "Parsed a serial number", module=r"fides_bft\.attest\.")


def check_root(root: x509.Certificate, build: Build) -> str:
    pins = {build.root: "the policy's own root"} if build.root else ROOTS[build.platform]
    fingerprint = root.fingerprint(hashes.SHA256()).hex()
    require(fingerprint in pins, f"the chain ends in {fingerprint}, which is not a trusted root")
    return pins[fingerprint]


def check_chain(chain: Chain, now_s: float) -> str:
    most = limits.CHAIN_CERTIFICATES
    require(2 <= len(chain) <= most, f"a chain must have from 2 to {most} certificates")
    for below, (subject, issuer) in enumerate(pairwise(chain)):
        with parsing(f"{_name(issuer)} may not issue certificates"):
            bounds = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
            usage = issuer.extensions.get_extension_for_class(x509.KeyUsage).value
        require(
            bounds.ca
            and usage.key_cert_sign
            and (bounds.path_length is None or below <= bounds.path_length),
            f"{_name(issuer)} may not issue {_name(subject)}",
        )
        with parsing(f"{_name(subject)} is not signed by {_name(issuer)}"):
            subject.verify_directly_issued_by(issuer)
    for certificate in chain:
        name = _name(certificate)
        check_period(name, certificate.not_valid_before_utc, certificate.not_valid_after_utc, now_s)
        for extension in certificate.extensions:
            known = isinstance(extension.value, x509.BasicConstraints | x509.KeyUsage)
            require(known or not extension.critical, f"{name} has an unknown critical extension")
    for extension in chain[0].extensions:
        if isinstance(extension.value, x509.BasicConstraints):
            require(not extension.value.ca, f"{_name(chain[0])} is an authority, not a signer")
        if isinstance(extension.value, x509.KeyUsage):
            require(extension.value.digital_signature, f"{_name(chain[0])} may not sign")
    return f"valid until {_time(min(certificate.not_valid_after_utc for certificate in chain))}"


def check_unrevoked(
    subject: x509.Certificate,
    issuer: x509.Certificate,
    crl: x509.CertificateRevocationList,
    now_s: float,
) -> str:
    name = f"the revocation list of {_name(issuer)}"
    require(
        crl.issuer == issuer.subject and crl.is_signature_valid(issuer.public_key()),  # type: ignore[arg-type]
        f"{name} is not signed by it",
    )
    if crl.next_update_utc is None:
        raise EvidenceRefused(f"{name} has no end date")
    check_period(name, crl.last_update_utc, crl.next_update_utc, now_s)
    require(
        all(entry.serial_number != subject.serial_number for entry in crl),
        f"{_name(subject)} is revoked",
    )
    return f"not revoked, by a list that is valid until {_time(crl.next_update_utc)}"


def check_period(what: str, start: datetime, end: datetime, now_s: float) -> None:
    require(start.timestamp() <= now_s, f"{what} is not valid before {_time(start)}")
    require(now_s <= end.timestamp(), f"{what} expired at {_time(end)}")


def signed_p384(signer: x509.Certificate, r: int, s: int, data: bytes) -> bool:
    key = signer.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP384R1):
        return False
    try:
        key.verify(encode_dss_signature(r, s), data, ec.ECDSA(hashes.SHA384()))
    except InvalidSignature:
        return False
    return True


def _name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return repr(names[0].value[:80]) if names else "a certificate"


def _time(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
