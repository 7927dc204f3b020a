"""Intel's DCAP quotes, for SGX and TDX.

dcap-qvl checks the signatures and the Quoting Enclave, and finds the machine's patch level. Some
malformed certificates make it abort the whole process. So chains and revocation lists are checked
here first, and it is given only those that passed.
"""

from functools import cached_property
from typing import Any

import dcap_qvl  # type: ignore[import-untyped]
import msgspec
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fides_bft.attest import chains, quote_layout
from fides_bft.attest.collateral import Collateral, Statement
from fides_bft.attest.document import Checks, Document, parsing, require
from fides_bft.attest.policy import UP_TO_DATE, Build
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EvidenceRefused

_SGX_DEBUG = 1 << 1
_TD_UNDER_DEBUG = 0xFF
_TD_MIGRATABLE = 1 << 29


class Quote(Document):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        parts = quote_layout.split(evidence.platform, evidence.document)
        self._chain, self.fmspc, body = parts.chain, parts.fmspc, parts.body
        issuer = self._chain[0].issuer.rfc4514_string()
        self.authority = "platform" if "Platform" in issuer else "processor"
        self.details = {"version": str(parts.version), "FMSPC": self.fmspc}
        self._verdicts: dict[tuple[str, float], Any] = {}

        if evidence.platform == "sgx":
            self.measurement, self.report_data = body[64:96].hex(), body[320:384]
            self.debug = bool(body[48] & _SGX_DEBUG)
            self.details["MRSIGNER"] = body[128:160].hex()
        else:
            self.measurement = ":".join(
                body[at : at + 48].hex() for at in (136, 328, 376, 424, 472)
            )
            self.report_data = body[520:584]
            attributes, service_td = int.from_bytes(body[120:128], "little"), body[600:648]
            self.debug = bool(attributes & _TD_UNDER_DEBUG)
            self._migratable = bool(attributes & _TD_MIGRATABLE) or any(service_td)

    def checks(self, build: Build, now_s: float) -> Checks:
        return {
            **({"migration": self._check_migration} if build.platform == "tdx" else {}),
            **self._certificate_checks(build, now_s),
            "signature": lambda: self._check_signature(build, now_s),
            "patch level": lambda: self._check_status(build, now_s),
        }

    def fitting(self, now_s: float) -> Build:
        status = self._verdict(super().fitting(now_s), now_s).status
        return Build(
            self.evidence.platform,
            self.measurement,
            tcb_statuses=(status,),
            min_tcb_eval_data_number=self._collateral.evaluation,
        )

    def _certificate_checks(self, build: Build, now_s: float) -> Checks:
        return {
            "root": lambda: chains.check_root(self._chain[-1], build),
            "chain": lambda: chains.check_chain(self._chain, now_s),
            "endorsements": lambda: self._check_collateral(now_s),
            "revocation": lambda: self._check_revocation(now_s),
        }

    @cached_property
    def _collateral(self) -> Collateral:
        require(self.evidence.endorsements, "Intel's collateral is missing: give the endorsements")
        return Collateral.parse(self.evidence.endorsements)

    @cached_property
    def _signers(self) -> list[chains.Chain]:
        """Those of the TCB info and of the QE identity."""
        pems = (self._collateral.tcb_info_issuer_chain, self._collateral.qe_identity_issuer_chain)
        return [x509.load_pem_x509_certificates(pem.encode()) for pem in pems]

    def _check_migration(self) -> str:
        require(not self._migratable, "a service TD could export its memory")
        return "not allowed"

    def _check_collateral(self, now_s: float) -> str:
        texts = {"TCB info": self._collateral.tcb_info, "QE identity": self._collateral.qe_identity}
        for (name, text), chain in zip(texts.items(), self._signers, strict=True):
            # Any machine's own key also leads to the root, but by way of another authority.
            require(
                chain[1:] == self._chain[-1:], f"the root did not appoint the signer of the {name}"
            )
            chains.check_chain(chain, now_s)
            statement = Statement.parse(text)
            chains.check_period(f"the {name}", statement.issue_date, statement.next_update, now_s)
        return "the TCB info and the QE identity are current"

    def _check_revocation(self, now_s: float) -> str:
        root_list, pck_list = (
            x509.load_der_x509_crl(bytes.fromhex(text))
            for text in (self._collateral.root_ca_crl, self._collateral.pck_crl)
        )
        pck, authority, root = self._chain
        for certificate in (authority, *(chain[0] for chain in self._signers)):
            chains.check_unrevoked(certificate, root, root_list, now_s)
        return chains.check_unrevoked(pck, authority, pck_list, now_s)

    def _check_signature(self, build: Build, now_s: float) -> str:
        try:
            self._verdict(build, now_s)
        except EvidenceRefused as error:
            # The library comes to these after the signatures. The next check reports them.
            if "No matching TCB level" not in str(error) and "TCB status" not in str(error):
                raise
        return "signed by a Quoting Enclave that the chain certifies"

    def _check_status(self, build: Build, now_s: float) -> str:
        verdict = self._verdict(build, now_s)
        evaluation, least = self._collateral.evaluation, build.min_tcb_eval_data_number
        require(
            evaluation >= least,
            f"the collateral is of TCB evaluation {evaluation}, and `min_tcb_eval_data_number` is"
            f" {least}: get Intel's early collateral",
        )
        found: str = verdict.status
        if verdict.advisory_ids:
            found += f" ({', '.join(verdict.advisory_ids)})"
        require(
            verdict.status in (UP_TO_DATE, *build.tcb_statuses),
            f"the machine is {found}: patch it, or list that in `tcb_statuses`",
        )
        return f"{found}, by TCB evaluation {evaluation}"

    def _verdict(self, build: Build, now_s: float) -> Any:
        if (build.root, now_s) not in self._verdicts:
            for check in self._certificate_checks(build, now_s).values():
                check()
            # Written out afresh, so that the library cannot read them differently.
            checked = msgspec.structs.asdict(self._collateral) | {
                "pck_certificate_chain": _pem(self._chain),
                "pck_crl_issuer_chain": _pem(self._chain[1:]),
                "tcb_info_issuer_chain": _pem(self._signers[0]),
                "qe_identity_issuer_chain": _pem(self._signers[1]),
            }
            with parsing("dcap-qvl"):
                self._verdicts[build.root, now_s] = dcap_qvl.verify_with_root_ca(
                    self.evidence.document,
                    dcap_qvl.QuoteCollateralV3.from_json(msgspec.json.encode(checked).decode()),
                    self._chain[-1].public_bytes(Encoding.DER),
                    int(now_s),
                )
        return self._verdicts[build.root, now_s]


def _pem(chain: chains.Chain) -> str:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in chain).decode()
