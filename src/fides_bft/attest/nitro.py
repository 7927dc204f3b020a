"""AWS Nitro's attestation document: a COSE_Sign1 that carries its whole chain.

AWS publishes no revocation lists or patch levels. Its signing certificates last three hours.
"""

from collections import defaultdict
from datetime import UTC, datetime
from io import BytesIO
from typing import Annotated, Any, Literal, NoReturn

import cbor2
import msgspec
from cryptography import x509
from msgspec import Meta

from fides_bft import limits
from fides_bft.attest import chains
from fides_bft.attest.document import Checks, Document, require
from fides_bft.attest.policy import Build
from fides_bft.enclave.calls import Evidence

_DOCUMENT_BYTES = 17 * 1024
"""AWS allows a payload of 16 KiB."""
_SIGN1_TAG = b"\xd2"
_ES384 = {1: -35}

_Blob = Annotated[bytes, Meta(min_length=1, max_length=1024)]
_Data = Annotated[bytes, Meta(max_length=512)]


class _Payload(msgspec.Struct):
    module_id: Annotated[str, Meta(min_length=1)]
    digest: Literal["SHA384"]
    timestamp: Annotated[int, Meta(gt=0)]
    pcrs: dict[
        Annotated[int, Meta(ge=0, lt=32)], Annotated[bytes, Meta(min_length=48, max_length=48)]
    ]
    certificate: _Blob
    cabundle: Annotated[list[_Blob], Meta(min_length=1, max_length=limits.CHAIN_CERTIFICATES - 1)]
    public_key: _Blob | None = None
    user_data: _Data | None = None
    nonce: _Data | None = None


class Attestation(Document):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        size = len(evidence.document)
        require(size <= _DOCUMENT_BYTES, f"the document is over {_DOCUMENT_BYTES} bytes")
        header, _, body, self._signature = _decode(
            evidence.document.removeprefix(_SIGN1_TAG), tuple[bytes, dict[Any, Any], bytes, bytes]
        )
        require(_decode(header, Any) == _ES384, "the signature algorithm is unknown: not ES384")
        require(len(self._signature) == 96, "the signature is not 96 bytes")
        self._signed = cbor2.dumps(["Signature1", header, b"", body])
        payload: _Payload = _decode(body, _Payload)
        require({0, 1, 2} <= payload.pcrs.keys(), "one of PCR0, PCR1 and PCR2 is missing")
        self._chain = [
            x509.load_der_x509_certificate(der)
            for der in (payload.certificate, *reversed(payload.cabundle))
        ]
        image = [payload.pcrs[index] for index in range(3)]
        self.measurement = ":".join(pcr.hex() for pcr in image)
        self.debug = bytes(48) in image
        self.report_data = payload.user_data or b""
        made = datetime.fromtimestamp(payload.timestamp // 1000, UTC)
        self.details = {"module": payload.module_id, "made": f"{made:%Y-%m-%dT%H:%M:%SZ}"}

    def checks(self, build: Build, now_s: float) -> Checks:
        return {
            "root": lambda: chains.check_root(self._chain[-1], build),
            "chain": lambda: chains.check_chain(self._chain, now_s),
            "signature": self._check_signature,
        }

    def _check_signature(self) -> str:
        r, s = int.from_bytes(self._signature[:48]), int.from_bytes(self._signature[48:])
        require(
            chains.signed_p384(self._chain[0], r, s, self._signed),
            "the document is not as its certificate signed it",
        )
        return "signed by its certificate"


def _no_tags(*_: object) -> NoReturn:
    raise ValueError("a document has no CBOR tags")


def _decode(data: bytes, shape: Any) -> Any:
    # With tags, a few hundred bytes can describe a value that takes for ever to hash.
    stream = BytesIO(data)
    value = cbor2.load(
        stream,
        semantic_decoders=defaultdict(lambda: _no_tags),
        max_depth=4,
        allow_duplicate_keys=False,
    )
    require(stream.tell() == len(data), "there are bytes after the document's end")
    return msgspec.convert(value, shape, builtin_types=(bytes,))
