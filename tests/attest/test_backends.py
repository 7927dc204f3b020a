"""From each back end, through its device's protocol, to the verifier."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from fides_bft import limits
from fides_bft.attest.endorsing import endorse
from fides_bft.attest.policy import SOFTWARE
from fides_bft.attest.verifying import verify
from fides_bft.enclave.backends import backend_named
from fides_bft.enclave.backends.nitro import Nitro
from fides_bft.enclave.backends.sgx import Sgx
from fides_bft.enclave.backends.snp import Snp
from fides_bft.enclave.backends.tdx import Tdx
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EnclaveRefused
from tests.attest import devices, standins
from tests.attest.devices import Node
from tests.attest.support import DATA, REPO, every_platform, flipped, refusal

NULL = Path(os.devnull)
SNP = partial(Snp, NULL)


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, cwd=REPO, check=True, capture_output=True, timeout=60).stdout


@every_platform
def test_evidence_binds_the_report_data(root, platform):
    evidence, policy = (
        standins.backend(root, platform).evidence(DATA),
        standins.policy(root, platform),
    )
    assert endorse(evidence, None) is evidence
    assert verify(evidence, policy, DATA, time.time()) == standins.measure(platform)
    for other in (flipped(DATA, 0), flipped(DATA, 63), DATA[:32], b""):
        assert refusal(evidence, policy, other).startswith("report data:")


@every_platform
def test_report_data_is_64_bytes(root, platform):
    with pytest.raises(EnclaveRefused, match="64 bytes, not 63"):
        standins.backend(root, platform).evidence(DATA[:63])


def test_processes_share_a_test_root(tmp_path):
    code = (
        "import sys; from tests.attest import standins; sys.stdout.buffer.write("
        "standins.backend(sys.argv[1], 'nitro').evidence(bytes(64)).document)"
    )
    evidence = Evidence("nitro", python(code, tmp_path))
    assert verify(evidence, standins.policy(tmp_path, "nitro"), bytes(64), time.time())


@pytest.mark.parametrize("platform", ["sgx", "snp"])
def test_a_sealing_key_belongs_to_one_build_on_one_machine(root, tmp_path, platform):
    def key(**traits):
        return standins.backend(root, platform, home=tmp_path, **traits).sealing_key()

    assert key() == key() and len(key()) == 32
    other = standins.measure(platform, "other")
    assert len({key(), key(name="other"), key(measurement=other), key(debug=True)}) == 4


@pytest.mark.parametrize("platform", ["nitro", "tdx"])
def test_without_sealing_the_remedy_is_to_rejoin(root, platform):
    with pytest.raises(EnclaveRefused, match="--restart rejoin"):
        standins.backend(root, platform).sealing_key()


def test_missing_devices_are_named(tmp_path):
    absent = tmp_path / "absent"
    for backend in (Sgx(absent), Nitro(absent), Tdx(absent), Snp(tmp_path, absent, absent)):
        with pytest.raises(EnclaveRefused, match=r"absent: No such file or directory\. Run "):
            backend.evidence(DATA)
    for backend in (Sgx(absent), Snp(tmp_path, absent, absent)):
        with pytest.raises(EnclaveRefused, match="absent: No such file"):
            backend.sealing_key()


def test_gramine_must_use_dcap(root):
    device = devices.Gramine(standins.machine(root, "sgx"))
    device.kind = b"epid"
    with pytest.raises(EnclaveRefused, match="not dcap"):
        Sgx(Node(device)).evidence(DATA)


def test_an_oversized_answer_is_refused(tmp_path):
    (tmp_path / "attestation_type").write_text("dcap")
    (tmp_path / "quote").write_bytes(bytes(limits.EVIDENCE_BYTES + 1))
    with pytest.raises(EnclaveRefused, match=f"over {limits.EVIDENCE_BYTES}"):
        Sgx(tmp_path).evidence(DATA)
    assert (tmp_path / "user_report_data").read_bytes() == DATA


def test_the_nsm_may_answer_in_either_style_or_fail(root):
    device = devices.Nsm(standins.machine(root, "nitro"))
    device.indefinite = True
    evidence = Nitro(NULL, device).evidence(DATA)
    assert verify(evidence, standins.policy(root, "nitro"), DATA, time.time())
    device.error = {"Error": "InternalError"}
    with pytest.raises(EnclaveRefused, match="InternalError"):
        Nitro(NULL, device).evidence(DATA)


@pytest.mark.parametrize(("platform", "kind", "other"), [("tdx", Tdx, SNP), ("snp", SNP, Tdx)])
def test_configfs_provider_and_generation_are_checked(root, platform, kind, other):
    device = devices.Tsm(standins.machine(root, platform))
    kind(Node(device)).evidence(DATA)
    with pytest.raises(EnclaveRefused, match="its provider is"):
        other(Node(device)).evidence(DATA)
    device.interfering = True
    with pytest.raises(EnclaveRefused, match="another process wrote"):
        kind(Node(device)).evidence(DATA)
    assert not device.entries


def test_a_guest_under_a_paravisor_uses_its_own_level(root, tmp_path):
    backend = standins.backend(root, "snp", home=tmp_path, vmpl=2)
    assert verify(backend.evidence(DATA), standins.policy(root, "snp", vmpl=2), DATA, time.time())
    assert backend.sealing_key() != standins.backend(root, "snp", home=tmp_path).sealing_key()


def test_a_firmware_error_never_becomes_a_key(root, tmp_path):
    machine = standins.machine(root, "snp")
    reports, firmware = Node(devices.Tsm(machine)), devices.SevGuest(machine)
    firmware.status = 0x16
    for ioctl, status in ((firmware, "0x16"), (lambda *_: 0, "0x0")):
        with pytest.raises(EnclaveRefused, match=f"no key .status {status}"):
            Snp(tmp_path, reports, NULL, ioctl).sealing_key()


def test_the_software_key_is_made_once_and_kept_private(tmp_path):
    folder = tmp_path / "enclave"
    with ThreadPoolExecutor(4) as pool:
        keys = set(pool.map(lambda _: backend_named("software", folder).sealing_key(), range(4)))
    assert len(keys) == 1 and backend_named("software", tmp_path / "b").sealing_key() not in keys
    assert [(p.name, p.stat().st_mode & 0o777) for p in folder.iterdir()] == [
        ("sealing.key", 0o600)
    ]
    assert folder.stat().st_mode & 0o777 == 0o700
    (folder / "sealing.key").write_bytes(b"short")
    with pytest.raises(EnclaveRefused, match="is damaged"):
        backend_named("software", folder).sealing_key()


def test_software_evidence_binds_the_report_data(tmp_path):
    evidence = backend_named("software", tmp_path).evidence(DATA)
    assert verify(evidence, SOFTWARE, DATA, 0) == ""
    assert refusal(evidence, SOFTWARE, flipped(DATA, 5)).startswith("report data:")


def test_each_name_gives_its_back_end(tmp_path):
    kinds = [type(backend_named(platform, tmp_path)) for platform in standins.PLATFORMS]
    assert kinds == [Sgx, Nitro, Tdx, Snp]
    with pytest.raises(EnclaveRefused, match="no platform 'sev'"):
        backend_named("sev", tmp_path)


def test_software_loads_no_other_platform(tmp_path):
    code = """
import pathlib, sys
from fides_bft.attest import endorsing, policy, verifying
from fides_bft.enclave.backends import backend_named
evidence = backend_named("software", pathlib.Path(sys.argv[1])).evidence(bytes(64))
verifying.verify(endorsing.endorse(evidence, None), policy.SOFTWARE, bytes(64), 0)
print(*sys.modules)
"""
    loaded = set(python(code, tmp_path).decode().split())
    assert not loaded & {"cbor2", "dcap_qvl", "cryptography", "ctypes", "urllib.request"}
    assert [name for name in loaded if ".backends." in name] == [
        "fides_bft.enclave.backends.software"
    ]
