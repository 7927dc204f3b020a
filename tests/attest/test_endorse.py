"""Endorsements from files, and from a mock of each vendor's service on loopback."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import pytest

from fides_bft import limits
from fides_bft.attest import endorse, verify
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import ConfigError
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


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.routes, server.asked, server.dripping = {}, [], False
        server.url, server.done = f"http://127.0.0.1:{server.server_port}", threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()


def bare(machine):
    return Evidence(machine.platform, standins.on(machine).evidence(DATA).document)


def accepted(root, evidence):
    return verify(evidence, standins.policy(root, evidence.platform), DATA, time.time())


@pytest.mark.parametrize("platform", ["sgx", "tdx", "snp"])
def test_incomplete_evidence_says_what_to_set(root, platform):
    with pytest.raises(ConfigError, match=r"set `endorsements` in replica\.toml"):
        endorse(bare(standins.machine(root, platform)), None)


@pytest.mark.parametrize(("platform", "suffix"), [("sgx", "/sgx/certification/v4/"), ("tdx", "")])
def test_from_a_pccs(root, service, platform, suffix):
    machine = standins.machine(root, platform)
    given = json.loads(machine.collateral())

    def signed(name, field, header):
        body = f'{{"{field}":{given[name]},"signature":"{given[f"{name}_signature"]}"}}'
        return 200, body.encode(), {header: quote(given[f"{name}_issuer_chain"])}

    api = f"/{platform}/certification/v4"
    service.routes = {
        "/sgx/certification/v4/rootcacrl": (200, given["root_ca_crl"].encode(), {}),
        "/sgx/certification/v4/pckcrl?ca=processor&encoding=der": (
            200,
            bytes.fromhex(given["pck_crl"]),
            {"SGX-PCK-CRL-Issuer-Chain": quote(given["pck_crl_issuer_chain"])},
        ),
        f"{api}/tcb?fmspc={machine.FMSPC}": signed("tcb_info", "tcbInfo", "TCB-Info-Issuer-Chain"),
        f"{api}/qe/identity": signed(
            "qe_identity", "enclaveIdentity", "SGX-Enclave-Identity-Issuer-Chain"
        ),
    }
    assert accepted(root, endorse(bare(machine), service.url + suffix))


@pytest.mark.parametrize(
    ("traits", "product", "fmc"),
    [({}, "Genoa", ""), ({"version": 2}, "Genoa", ""), ({"turin": True}, "Turin", "fmcSPL=2&")],
)
def test_from_a_kds(root, service, traits, product, fmc):
    machine, api = standins.machine(root, "snp", **traits), f"/vcek/v1/{product}"
    query = f"{fmc}blSPL=3&teeSPL=1&snpSPL=8&ucodeSPL=200"
    service.routes = {
        f"{api}/{machine.chip.hex()}?{query}": (200, machine.vcek.der, {}),
        f"{api}/cert_chain": (200, pki.pem(machine.ask, machine.root).encode(), {}),
        f"{api}/crl": (200, machine.root.crl(), {}),
    }
    assert accepted(root, endorse(bare(machine), service.url))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((429, b"", {}), "answered 429"),
        ((302, b"", {"Location": "/elsewhere"}), "answered 302"),
        ((200, bytes(limits.EVIDENCE_BYTES + 1), {}), "over the limit"),
    ],
)
def test_a_service_that_misbehaves(root, service, answer, message):
    service.routes = {"/sgx/certification/v4/rootcacrl": answer}
    with pytest.raises(ConfigError, match=f"no endorsements from {service.url}: .*{message}"):
        endorse(bare(standins.machine(root, "sgx")), service.url)
    assert len(service.asked) == 1


def test_a_service_that_never_finishes(root, service, monkeypatch):
    monkeypatch.setattr(limits, "ENDORSEMENT_S", 0.2)
    service.dripping = True
    with pytest.raises(ConfigError, match="did not answer within"):
        endorse(bare(standins.machine(root, "snp")), service.url)


def test_one_folder_serves_many_machines(root, tmp_path):
    sgx, tdx, snp = (standins.machine(root, platform) for platform in ("sgx", "tdx", "snp"))
    for name, data in {
        "sgx.json": sgx.collateral(),
        "tdx.json": tdx.collateral(),
        "other.der": standins.machine(root, "snp", name="other").vcek.der,
        "vcek.der": snp.vcek.der,
        "chain.pem": pki.pem(snp.ask, snp.root).replace("\n", "\r\n").encode(),
        "crl": snp.root.crl(),
        "notes.txt": b"Renew these monthly.",
    }.items():
        (tmp_path / name).write_bytes(data)
    for machine in (sgx, tdx, snp):
        assert accepted(root, endorse(bare(machine), str(tmp_path)))


def test_a_list_is_added_to_the_certificates_from_the_host(root, tmp_path):
    (tmp_path / "crl").write_bytes(pki.root(root).crl())
    evidence = standins.backend(root, "snp", with_list=False).evidence(DATA)
    assert accepted(root, endorse(evidence, str(tmp_path / "crl")))


def test_a_source_that_will_not_do(root, tmp_path):
    (tmp_path / "large").write_bytes(bytes(limits.EVIDENCE_BYTES + 1))
    (tmp_path / "tdx.json").write_bytes(standins.machine(root, "tdx").collateral())
    for source, message in (
        (tmp_path / "absent", "No such file"),
        (tmp_path / "large", "over the limit"),
        (tmp_path / "tdx.json", "no sgx collateral"),
        (f"file://{tmp_path}", "must begin with https://"),
    ):
        with pytest.raises(ConfigError, match=message):
            endorse(bare(standins.machine(root, "sgx")), str(source))
