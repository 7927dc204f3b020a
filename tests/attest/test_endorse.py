"""Endorsements from files, and from a mock of each vendor's service on loopback."""

import pytest

from fides_bft import limits
from fides_bft.attest.collateral import Collateral
from fides_bft.attest.endorsing import endorse
from fides_bft.errors import ConfigError
from tests.attest import pki, standins
from tests.attest.services import accepted, bare, kds, pccs
from tests.attest.support import DATA


@pytest.mark.parametrize("platform", ["sgx", "tdx", "snp"])
def test_incomplete_evidence_says_what_to_set(root, platform):
    with pytest.raises(ConfigError, match=r"set `endorsements` in replica\.toml"):
        endorse(bare(standins.machine(root, platform)), None)


@pytest.mark.parametrize(("platform", "suffix"), [("sgx", "/sgx/certification/v4/"), ("tdx", "")])
def test_from_a_pccs(root, service, platform, suffix):
    machine = standins.machine(root, platform)
    service.routes = pccs(machine)
    assert accepted(root, endorse(bare(machine), service.url + suffix))


@pytest.mark.parametrize(
    ("traits", "product", "fmc"),
    [({}, "Genoa", ""), ({"version": 2}, "Genoa", ""), ({"turin": True}, "Turin", "fmcSPL=2&")],
)
def test_from_a_kds(root, service, traits, product, fmc):
    machine = standins.machine(root, "snp", **traits)
    service.routes = kds(machine, product, fmc)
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


def test_the_early_collateral_is_preferred_and_the_standard_will_do(root, service):
    standard = standins.machine(root, "tdx")
    early = standins.machine(root, "tdx", tcb_info_number=18, qe_identity_number=18)
    service.routes = pccs(standard, "standard")
    assert Collateral.parse(endorse(bare(standard), service.url).endorsements).evaluation == 17
    service.routes |= pccs(early)
    assert Collateral.parse(endorse(bare(standard), service.url).endorsements).evaluation == 18


def test_a_folder_gives_the_latest_evaluation_that_is_in_date(root, tmp_path):
    for number, days in ((19, -1), (18, 30), (17, 30)):
        numbers = {"tcb_info_number": number, "qe_identity_number": number}
        machine = standins.machine(root, "sgx", statement_days=days, **numbers)
        (tmp_path / str(number)).write_bytes(machine.collateral())
    assert Collateral.parse(endorse(bare(machine), str(tmp_path)).endorsements).evaluation == 18
