"""A mock of each vendor's service, and what it answers about a machine."""

import json
import time
from http.server import BaseHTTPRequestHandler
from urllib.parse import quote

from fides_bft.attest.verifying import verify
from fides_bft.enclave.calls import Evidence
from tests.attest import pki, standins
from tests.attest.support import DATA


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.server.dripping:
            while not self.server.done.wait(0.02):
                self.wfile.write(b"H")
            return
        status, body, headers = self.server.routes.get(self.path, (404, b"", {}))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def bare(machine):
    return Evidence(machine.platform, standins.on(machine).evidence(DATA).document)


def accepted(root, evidence):
    return verify(evidence, standins.policy(root, evidence.platform), DATA, time.time())


def pccs(machine, update="early"):
    given = json.loads(machine.collateral())

    def signed(name, field, header):
        body = f'{{"{field}":{given[name]},"signature":"{given[f"{name}_signature"]}"}}'
        return 200, body.encode(), {header: quote(given[f"{name}_issuer_chain"])}

    api = f"/{machine.platform}/certification/v4"
    return {
        "/sgx/certification/v4/rootcacrl": (200, given["root_ca_crl"].encode(), {}),
        "/sgx/certification/v4/pckcrl?ca=processor&encoding=der": (
            200,
            bytes.fromhex(given["pck_crl"]),
            {"SGX-PCK-CRL-Issuer-Chain": quote(given["pck_crl_issuer_chain"])},
        ),
        f"{api}/tcb?fmspc={machine.FMSPC}&update={update}": signed(
            "tcb_info", "tcbInfo", "TCB-Info-Issuer-Chain"
        ),
        f"{api}/qe/identity?update={update}": signed(
            "qe_identity", "enclaveIdentity", "SGX-Enclave-Identity-Issuer-Chain"
        ),
    }


def kds(machine, product="Genoa", fmc=""):
    api = f"/vcek/v1/{product}"
    query = f"{fmc}blSPL=3&teeSPL=1&snpSPL=8&ucodeSPL={machine.microcode}"
    return {
        f"{api}/{machine.chip.hex()}?{query}": (200, machine.vcek.der, {}),
        f"{api}/cert_chain": (200, pki.pem(machine.ask, machine.root).encode(), {}),
        f"{api}/crl": (200, machine.crl(machine.root), {}),
    }
