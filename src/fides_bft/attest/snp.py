"""AMD SEV-SNP's attestation report, signed by its chip's key (VCEK)."""

import struct
from functools import cached_property

from cryptography import x509

from fides_bft.attest import chains
from fides_bft.attest.amd import Bundle, Chip
from fides_bft.attest.document import SNP_REPORT_BYTES, Checks, Document, require
from fides_bft.attest.policy import PRODUCTS, Build
from fides_bft.enclave.calls import Evidence

_VERSIONS = (2, 3, 4, 5)
_MIGRATION_AGENT = 1 << 18
_DEBUG = 1 << 19
_ECDSA_P384 = 1
_SIGNED_BYTES = 0x2A0
_LAYOUT = {"boot_loader": 0, "tee": 1, "snp": 6, "microcode": 7}
_TURIN_LAYOUT = {"fmc": 0, "boot_loader": 1, "tee": 2, "snp": 3, "microcode": 7}
"""Where each part's version lies in the 8 bytes of a TCB."""


class Report(Document):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        data = evidence.document
        require(len(data) == SNP_REPORT_BYTES, f"a report has {SNP_REPORT_BYTES} bytes")
        version, self._policy = struct.unpack_from("<I4xQ", data)
        self._vmpl, algorithm, key_info = struct.unpack_from("<II16xI", data, 0x30)
        require(version in _VERSIONS, f"report version {version} is unknown")
        require(algorithm == _ECDSA_P384, f"signature algorithm {algorithm} is unknown")
        require(not key_info & 0b11110, "only reports signed by a VCEK are supported, not a VLEK")
        require(not any(data[0x330:]), "the reserved bytes after the signature are not zero")

        products = _products(version, data)
        turin = products == ("Turin",)
        layout = _TURIN_LAYOUT if turin else _LAYOUT
        reported, self._at_launch = (
            {part: data[offset + place] for part, place in layout.items()}
            for offset in (0x180, 0x1F0)
        )
        self.chip = Chip(products, data[0x1A0 : 0x1A8 if turin else 0x1E0], reported)
        self.measurement = data[0x90:0xC0].hex()
        self.report_data = data[0x50:0x90]
        self.debug = bool(self._policy & _DEBUG)
        self.details = {
            "version": str(version),
            "guest policy": f"{self._policy:#x}",
            "chip": self.chip.id.hex(),
        }

    def checks(self, build: Build, now_s: float) -> Checks:
        return {
            "migration": self._check_migration,
            "VMPL": lambda: self._check_vmpl(build),
            "endorsements": self._check_endorsements,
            "root": lambda: chains.check_root(self._chain[-1], build),
            "chain": lambda: chains.check_chain(self._chain, now_s),
            "product": lambda: self._check_product(build),
            "revocation": lambda: self._check_revocation(build, now_s),
            "signature": self._check_signature,
            "patch level": lambda: self._check_versions(build),
        }

    def fitting(self, now_s: float) -> Build:
        versions = self._versions()
        return Build(
            "snp",
            self.measurement,
            min_boot_loader=versions["boot_loader"],
            min_tee=versions["tee"],
            min_snp=versions["snp"],
            min_microcode=versions["microcode"],
            min_fmc=versions.get("fmc", 0),
            vmpl=self._vmpl,
            crl="" if self._bundle.list_of(self._chain[-1]) is not None else "optional",
            product=self._product,
        )

    def signed_by(self, vcek: x509.Certificate) -> bool:
        data = self.evidence.document
        r, s = (
            int.from_bytes(n, "little") for n in struct.unpack_from("72s72s", data, _SIGNED_BYTES)
        )
        return chains.signed_p384(vcek, r, s, data[:_SIGNED_BYTES])

    @cached_property
    def _bundle(self) -> Bundle:
        return Bundle.parse(self.evidence.endorsements)

    @cached_property
    def _chain(self) -> chains.Chain:
        return self._bundle.chain_for(self.chip)

    @cached_property
    def _product(self) -> str:
        """By the name of AMD's signing key. A broken chip could put any in its own report."""
        names = self._chain[1].subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        return next((p for p in PRODUCTS if [n.value for n in names] == [f"SEV-{p}"]), "")

    def _check_product(self, build: Build) -> str:
        found = self._product or "unknown"
        require(build.product in ("", found), f"it is {found}, and `product` is {build.product}")
        return found

    def _check_migration(self) -> str:
        require(not self._policy & _MIGRATION_AGENT, "a migration agent could export its memory")
        return "not allowed"

    def _check_vmpl(self, build: Build) -> str:
        require(self._vmpl == build.vmpl, f"it is {self._vmpl}, and `vmpl` is {build.vmpl}")
        return str(self._vmpl)

    def _check_endorsements(self) -> str:
        require(self._chain, "AMD's certificates are missing")
        return "the VCEK is for this chip at these versions"

    def _check_revocation(self, build: Build, now_s: float) -> str:
        # AMD's list is its root's, and names signing keys. A chip's key is retired by versions.
        _, signing_key, root = self._chain
        crl = self._bundle.list_of(root)
        if crl is not None:
            return chains.check_unrevoked(signing_key, root, crl, now_s)
        require(
            build.crl == "optional",
            "AMD's revocation list is missing: add it to the endorsements, or set"
            ' `crl = "optional"` in the policy',
        )
        return "not checked: there is no list, and the policy allows that"

    def _check_signature(self) -> str:
        require(self.signed_by(self._chain[0]), "the report is not as the VCEK signed it")
        return "signed by the VCEK"

    def _versions(self) -> dict[str, int]:
        """A guest that outlived a firmware update was exposed to the older firmware too."""
        return {part: min(now, self._at_launch[part]) for part, now in self.chip.tcb.items()}

    def _check_versions(self, build: Build) -> str:
        versions = self._versions()
        for part in _TURIN_LAYOUT:
            found, least = versions.get(part, 0), getattr(build, f"min_{part}")
            require(found >= least, f"{part} is at {found}, and `min_{part}` is {least}")
        return ", ".join(f"{part} {version}" for part, version in versions.items())


def _products(version: int, data: bytes) -> tuple[str, ...]:
    """The kinds of processor that it may be from. Version 2 does not say."""
    if version == 2:
        return ("Milan", "Genoa") if any(data[0x1A8:0x1E0]) else ("Turin",)
    family, model = data[0x188:0x18A]
    require(family in (0x19, 0x1A), f"processor family {family:#x} is unknown")
    return ("Turin",) if family == 0x1A else ("Milan",) if model < 0x10 else ("Genoa",)
