"""Make-believe processors, which sign evidence in each vendor's format under a test root.

They share no code with the verifiers. The real samples show that both have the formats right.
"""

import hashlib
import json
import struct
import time
import uuid
from dataclasses import dataclass, field

import cbor2
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.attest import pki
from tests.attest.pki import der, der_integer


@dataclass
class Machine:
    root: pki.Holder
    platform: str
    measurement: str
    name: str = "machine"
    debug: bool = False
    migratable: bool = False
    version: int | None = None
    revoked: str = ""
    """The name of a certificate."""
    list_days: int = 30

    @property
    def registers(self):
        return [bytes.fromhex(part) for part in self.measurement.split(":")]

    def secret(self, *mixed):
        return hashlib.sha512(repr((self.root.der, self.name, mixed)).encode()).digest()

    def crl(self, issuer, *issued):
        named = [h for h in issued if h.certificate.subject.rfc4514_string()[3:] == self.revoked]
        return issuer.crl(named, self.list_days)


@dataclass
class Intel(Machine):
    status: str = "UpToDate"
    qe_signer: bytes = b"Q" * 32
    statement_days: int = 30
    tcb_info_number: int = 17
    qe_identity_number: int = 17

    FMSPC = "00AA00BB0000"

    def __post_init__(self):
        self.authority = self.root.issue("Intel SGX PCK Processor CA", ca=True)
        self.pck = self.authority.issue("PCK", extensions={"1.2.840.113741.1.13.1": self._pck()})
        self.signer = self.root.issue("TCB signer")
        self.signer_chain = [self.signer, self.root]

    def quote(self, report_data):
        tdx = self.platform == "tdx"
        version = self.version or (4 if tdx else 3)
        vendor = bytes.fromhex("939a7233f79c4ca9940a0db3957f0607")
        signed = struct.pack("<HHIHH16s20x", version, 2, 0x81 * tdx, 1, 1, vendor)
        if tdx:
            attributes = 1 << 28 | self.migratable << 29 | self.debug
            signed += struct.pack("<HI", 2, 584) if version == 5 else b""
            signed += struct.pack("<16s104xQ8x48s144x", b"\1\0\1", attributes, self.registers[0])
            signed += b"".join(self.registers[1:]) + report_data
        else:
            signed += _sgx_report(5 | self.debug << 1, self.registers[0], b"S" * 32, report_data)

        key, salt = pki.new_key(), bytes(32)
        public = key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)[1:]
        qe = _sgx_report(0x15, b"E" * 32, self.qe_signer, hashlib.sha256(public + salt).digest())
        chain = pki.pem(self.pck, self.authority, self.root).encode()
        proof = qe + pki.sign(self.pck.key, qe) + struct.pack("<H", 32) + salt + _typed(5, chain)
        tail = pki.sign(key, signed) + public + (_typed(6, proof) if tdx else proof)
        return signed + struct.pack("<I", len(tail)) + tail

    def collateral(self):
        tdx = self.platform == "tdx"
        tcb = {"sgxtcbcomponents": [{"svn": 1}] * 16, "pcesvn": 1}
        info = {"id": self.platform.upper(), "version": 3, "fmspc": self.FMSPC, "pceId": "0000"}
        if tdx:
            tcb["tdxtcbcomponents"] = [{"svn": 0}] * 16
            module = {"mrsigner": "00" * 48, "attributes": "00" * 8, "attributesMask": "FF" * 8}
            info["tdxModule"] = module
        identity = {
            "id": "TD_QE" if tdx else "QE",
            "version": 2,
            "miscselect": "00" * 4,
            "miscselectMask": "FF" * 4,
            "attributes": "11" + "00" * 15,
            "attributesMask": "FB" + "FF" * 7 + "00" * 8,
            "mrsigner": (b"Q" * 32).hex(),
            "isvprodid": 1,
        }
        fields = {
            "pck_crl_issuer_chain": pki.pem(self.authority, self.root),
            "root_ca_crl": self.crl(self.root, self.authority, self.signer).hex(),
            "pck_crl": self.crl(self.authority, self.pck).hex(),
            **self._statement("tcb_info", {**info, "tcbType": 0}, tcb, self.status),
            **self._statement("qe_identity", identity, {"isvsvn": 1}, "UpToDate"),
        }
        return json.dumps(fields).encode()

    def _statement(self, name, fields, tcb, status):
        start, end = (f"{pki.day(n):%Y-%m-%dT%H:%M:%SZ}" for n in (-2, self.statement_days))
        level = {"tcb": tcb, "tcbDate": start, "tcbStatus": status}
        number = getattr(self, f"{name}_number")
        dates = {"issueDate": start, "nextUpdate": end, "tcbEvaluationDataNumber": number}
        text = json.dumps({**fields, **dates, "tcbLevels": [level]})
        return {
            name: text,
            f"{name}_signature": pki.sign(self.signer_chain[0].key, text.encode()).hex(),
            f"{name}_issuer_chain": pki.pem(*self.signer_chain),
        }

    def _pck(self):
        def entry(value, *arcs):
            return der(0x30, der(6, bytes.fromhex("2a864886f84d010d01"), bytes(arcs)), value)

        versions = [entry(der_integer(1), 2, number) for number in range(1, 18)]
        return der(
            0x30,
            entry(der(4, self.secret()[:16]), 1),
            entry(der(0x30, *versions, entry(der(4, b"\1" * 16), 2, 18)), 2),
            entry(der(4, bytes(2)), 3),
            entry(der(4, bytes.fromhex(self.FMSPC)), 4),
            entry(der(10, b"\0"), 5),
        )


def _sgx_report(flags, enclave, signer, data):
    return struct.pack("<48xQ8x32s32x32s96xHH60x64s", flags, enclave, signer, 1, 1, data)


def _typed(kind, data):
    return struct.pack("<HI", kind, len(data)) + data


@dataclass
class Aws(Machine):
    algorithm: int = -35
    overrides: dict = field(default_factory=dict)

    def __post_init__(self):
        zone = self.root.issue("Zone", ca=True, depth=0)
        self.chain = [self.root, zone, zone.issue("Enclave", bits=384)]

    def document(self, user_data):
        image = [bytes(48)] * 3 if self.debug else self.registers
        fields = {
            "module_id": self.name,
            "digest": "SHA384",
            "timestamp": int(time.time() * 1000),
            "pcrs": dict(enumerate([*image, b"3" * 48, b"4" * 48, *[bytes(48)] * 11])),
            "certificate": self.chain[-1].der,
            "cabundle": [holder.der for holder in self.chain[:-1]],
            "public_key": None,
            "user_data": user_data,
            "nonce": None,
        }
        header, payload = cbor2.dumps({1: self.algorithm}), cbor2.dumps(fields | self.overrides)
        signature = pki.sign(self.chain[-1].key, cbor2.dumps(["Signature1", header, b"", payload]))
        return cbor2.dumps([header, {}, payload, signature])


@dataclass
class Amd(Machine):
    vmpl: int = 0
    turin: bool = False
    product: str = "Genoa"
    """As AMD certifies it. Unless it is Turin, its report claims Genoa regardless."""
    vlek: bool = False
    microcode: int = 200
    launch_microcode: int | None = None
    host_certificates: bool = True
    with_list: bool = True

    def __post_init__(self):
        self.chip = self.secret("chip")[: 8 if self.turin else 64]
        versions = {1: 3, 2: 1, 3: 8, 8: self.microcode, **({9: 2} if self.turin else {})}
        extensions = {f"1.3.6.1.4.1.3704.1.3.{n}": der_integer(v) for n, v in versions.items()}
        extensions["1.3.6.1.4.1.3704.1.4"] = self.chip
        product = "Turin" if self.turin else self.product
        self.ask = self.root.issue(f"SEV-{product}", ca=True, depth=0)
        self.vcek = self.ask.issue("VCEK", bits=384, extensions=extensions)

    @property
    def launch_policy(self):
        return 0x30000 | self.migratable << 18 | self.debug << 19

    def tcb(self, microcode=None):
        head = [2, 3, 1, 8, 0, 0, 0] if self.turin else [3, 1, 0, 0, 0, 0, 8]
        return bytes([*head, microcode or self.microcode])

    def report(self, report_data, vmpl):
        body = bytearray(0x2A0)
        for offset, value in {
            0x00: struct.pack("<I4xQ", self.version or 3, self.launch_policy),
            0x30: struct.pack("<II", vmpl, 1),
            0x48: bytes([self.vlek << 2]),
            0x50: report_data,
            0x90: self.registers[0],
            0x180: self.tcb(),
            0x188: b"" if self.version == 2 else b"\x1a\x02" if self.turin else b"\x19\x11",
            0x1A0: self.chip,
            0x1F0: self.tcb(self.launch_microcode),
        }.items():
            body[offset : offset + len(value)] = value
        return bytes(body) + pki.sign(self.vcek.key, bytes(body), 72, "little").ljust(512, b"\0")

    def table(self):
        """What a host may give its guests: GUIDs, offsets and lengths, then what they point to."""
        if not self.host_certificates:
            return b""
        items = [self.vcek.der, self.ask.der, self.root.der]
        items += [self.crl(self.root, self.ask)] * self.with_list
        head, offset = b"", 24 * (len(items) + 1)
        for item in items:
            head += struct.pack("<16sII", uuid.uuid4().bytes, offset, len(item))
            offset += len(item)
        return head + bytes(24) + b"".join(items)
