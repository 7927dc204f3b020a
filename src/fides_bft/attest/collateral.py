"""Intel's endorsements, as the JSON that dcap-qvl reads, and how to ask a PCCS for them."""

import time
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Self
from urllib.parse import unquote

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fides_bft.attest.document import parsing, require
from fides_bft.attest.sources import NotFound, Service
from fides_bft.errors import EvidenceRefused

_Moment = Annotated[datetime, msgspec.Meta(tz=True)]


class Statement(msgspec.Struct, rename="camel"):
    """The head of a TCB info or a QE identity."""

    id: str
    issue_date: _Moment
    next_update: _Moment
    fmspc: str = ""
    tcb_evaluation_data_number: int = 0
    """It rises whenever Intel changes its verdicts. Several numbers are in date at once."""

    @classmethod
    def parse(cls, text: str) -> Self:
        return msgspec.json.decode(text, type=cls)


class Collateral(msgspec.Struct):
    """Chains are PEM. Lists and signatures are hex. Other fields are dropped."""

    pck_crl_issuer_chain: str
    root_ca_crl: str
    pck_crl: str
    tcb_info_issuer_chain: str
    tcb_info: str
    tcb_info_signature: str
    qe_identity_issuer_chain: str
    qe_identity: str
    qe_identity_signature: str

    @classmethod
    def parse(cls, data: bytes) -> Self:
        with parsing("Intel's collateral is malformed"):
            return msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"), type=cls)

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @property
    def evaluation(self) -> int:
        """The older of its two statements' TCB evaluation data numbers."""
        return min(statement.tcb_evaluation_data_number for statement in self._statements())

    @property
    def expiry_s(self) -> float:
        lists = (
            x509.load_der_x509_crl(bytes.fromhex(text)) for text in (self.root_ca_crl, self.pck_crl)
        )
        ends = [s.next_update for s in self._statements()] + [crl.next_update_utc for crl in lists]
        return min(end.timestamp() for end in ends if end)

    def _statements(self) -> list[Statement]:
        return [Statement.parse(self.tcb_info), Statement.parse(self.qe_identity)]


def choose(files: list[bytes], platform: str, fmspc: str) -> bytes:
    """The collateral for this model of machine: in date if any is, and of the latest evaluation."""
    fitting = []
    for data in files:
        with suppress(EvidenceRefused), parsing("not collateral"):
            collateral = Collateral.parse(data)
            info = Statement.parse(collateral.tcb_info)
            if (info.id.lower(), info.fmspc.upper()) == (platform, fmspc):
                rank = time.time() < collateral.expiry_s, collateral.evaluation, info.issue_date
                fitting.append((rank, collateral.encode()))
    require(fitting, f"there is no {platform} collateral, as JSON in UTF-8, for FMSPC {fmspc}")
    return max(fitting)[1]


def fetch(pccs: Service, platform: str, fmspc: str, authority: str) -> bytes:
    root_list, _ = pccs.get("/sgx/certification/v4/rootcacrl")
    pck_list, headers = pccs.get(f"/sgx/certification/v4/pckcrl?ca={authority}&encoding=der")
    api = f"/{platform}/certification/v4"
    info = f"{api}/tcb?fmspc={fmspc}&update="
    identity = f"{api}/qe/identity?update="
    return Collateral(
        _chain(headers, "sgx-pck-crl"),
        _list(root_list),
        _list(pck_list),
        *_signed(pccs, info, "tcbInfo", "tcb-info"),
        *_signed(pccs, identity, "enclaveIdentity", "sgx-enclave-identity"),
    ).encode()


def _signed(pccs: Service, path: str, field: str, header: str) -> tuple[str, str, str]:
    try:
        body, headers = pccs.get(f"{path}early")
    except NotFound:
        # A PCCS that is filled by hand may have only this. The policy says whether it is too old.
        body, headers = pccs.get(f"{path}standard")
    # Kept raw, since the signature covers the text as it was sent.
    fields = msgspec.json.decode(body, type=dict[str, msgspec.Raw])
    signature = msgspec.json.decode(fields["signature"], type=str)
    return _chain(headers, header), bytes(fields[field]).decode(), signature


def _chain(headers: dict[str, str], name: str) -> str:
    found = headers.get(f"{name}-issuer-chain") or headers.get(f"sgx-{name}-issuer-chain", "")
    require(found, f"an answer lacks the header {name}-issuer-chain")
    return unquote(found)


def _list(body: bytes) -> str:
    """Services differ: some send PEM, some DER, and some DER in hex."""
    if body.startswith(b"-----"):
        crl = x509.load_pem_x509_crl(body)
    else:
        crl = x509.load_der_x509_crl(bytes.fromhex(body.decode()) if body.isascii() else body)
    return crl.public_bytes(Encoding.DER).hex()
