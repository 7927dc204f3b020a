"""AMD's endorsements: a chip's certificate (VCEK), its two issuers, and a revocation list."""

import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fides_bft.attest.chains import Chain
from fides_bft.attest.document import parsing, require
from fides_bft.attest.sources import NotFound, Service
from fides_bft.errors import EvidenceRefused

_ARC = "1.3.6.1.4.1.3704.1"
_PARTS = {
    "fmc": ("3.9", "fmcSPL"),
    "boot_loader": ("3.1", "blSPL"),
    "tee": ("3.2", "teeSPL"),
    "snp": ("3.3", "snpSPL"),
    "microcode": ("3.8", "ucodeSPL"),
}
"""Each version's extension in a VCEK, and its name in a request for one."""
_PEM = re.compile(rb"-----BEGIN (CERTIFICATE|X509 CRL)-----[^-]*-----END \1-----")
_ENTRY = struct.Struct("<16sII")
_ENTRIES = 16
"""A host's table has three or four."""


@dataclass(frozen=True)
class Chip:
    products: tuple[str, ...]
    id: bytes
    tcb: dict[str, int]

    def named_by(self, certificate: x509.Certificate) -> bool:
        wanted = {f"{_ARC}.4": self.id}
        for part, version in self.tcb.items():
            digits = version.to_bytes(1 if version < 128 else 2)
            wanted[f"{_ARC}.{_PARTS[part][0]}"] = bytes((2, len(digits))) + digits  # A DER integer.
        found = {
            extension.oid.dotted_string: extension.value.value
            for extension in certificate.extensions
            if isinstance(extension.value, x509.UnrecognizedExtension)
        }
        return wanted.items() <= found.items()


@dataclass
class Bundle:
    """Certificates and lists in no order. Choosing among them is not yet believing them."""

    certificates: list[x509.Certificate] = field(default_factory=list)
    lists: list[x509.CertificateRevocationList] = field(default_factory=list)

    @classmethod
    def parse(cls, *files: bytes) -> Self:
        """Each is PEM, DER, or the table that a host gives its guests. The rest is passed over."""
        bundle = cls()
        for item in (item for data in files for item in _items(data)):
            pem = item.startswith(b"-----")
            with suppress(EvidenceRefused), parsing("not a certificate"):
                load = x509.load_pem_x509_certificate if pem else x509.load_der_x509_certificate
                bundle.certificates.append(load(item))
            with suppress(EvidenceRefused), parsing("not a list"):
                bundle.lists.append(
                    (x509.load_pem_x509_crl if pem else x509.load_der_x509_crl)(item)
                )
        return bundle

    def chain_for(self, chip: Chip) -> Chain:
        versions = ", ".join(f"{part} {version}" for part, version in chip.tcb.items())
        chain = [self._newest(chip.named_by, f"the VCEK of this chip at {versions}")]
        for name in ("signing key (ASK)", "root (ARK)"):
            chain.append(self._newest(lambda c: c.subject == chain[-1].issuer, f"AMD's {name}"))
        return chain

    def list_of(self, root: x509.Certificate) -> x509.CertificateRevocationList | None:
        lists = (crl for crl in self.lists if crl.issuer == root.subject)
        return max(lists, key=lambda crl: crl.last_update_utc, default=None)

    @property
    def expiry_s(self) -> float:
        ends = [c.not_valid_after_utc for c in self.certificates]
        ends += [crl.next_update_utc for crl in self.lists if crl.next_update_utc]
        return min((end.timestamp() for end in ends), default=math.inf)

    def for_chip(self, chip: Chip) -> bytes:
        """Only what a verifier needs, as PEM."""
        chain = self.chain_for(chip)
        crl = self.list_of(chain[-1])
        return b"".join(
            item.public_bytes(Encoding.PEM) for item in (*chain, crl) if item is not None
        )

    def _newest(self, fits: Callable[[x509.Certificate], bool], name: str) -> x509.Certificate:
        found = list(filter(fits, self.certificates))
        require(found, f"{name} is missing from the endorsements")
        return max(found, key=lambda certificate: certificate.not_valid_before_utc)


def fetch(kds: Service, chip: Chip, signed_by: Callable[[x509.Certificate], bool]) -> bytes:
    query = "&".join(f"{_PARTS[part][1]}={version}" for part, version in chip.tcb.items())
    for product in chip.products:
        api = f"/vcek/v1/{product}"
        try:
            vcek, _ = kds.get(f"{api}/{chip.id.hex()}?{query}")
        except NotFound:
            continue
        if any(map(signed_by, Bundle.parse(vcek).certificates)):
            rest = (kds.get(f"{api}/{name}")[0] for name in ("cert_chain", "crl"))
            return Bundle.parse(vcek, *rest).for_chip(chip)
    raise EvidenceRefused("it has no VCEK that signed this report")


def _items(data: bytes) -> Iterator[bytes]:
    yield data
    yield from (match[0] for match in _PEM.finditer(data))
    head = data[: min(len(data) // _ENTRY.size, _ENTRIES) * _ENTRY.size]
    for guid, offset, size in _ENTRY.iter_unpack(head):
        if not any(guid) or offset + size > len(data):
            break
        yield data[offset : offset + size]
