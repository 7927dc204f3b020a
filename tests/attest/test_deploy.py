"""The image recipes, as far as they can be checked without a TEE or its tools."""

import configparser
import json
import re
import tomllib

from tests.attest.support import REPO

DEPLOY = REPO / "deploy/enclave"
ISOLATED = ["-S", "-P", "-B", "-m", "fides_bft.enclave"]


def test_the_manifest_is_for_production():
    values = {"python_version": "3.11", "port": "7500", "gramine.runtimedir()": "/runtime"}
    template = (DEPLOY / "fides-enclave.manifest.template").read_text()
    manifest = tomllib.loads(re.sub(r"{{ (.*?) }}", lambda match: values[match[1]], template))
    sgx, loader = manifest["sgx"], manifest["loader"]
    assert sgx["debug"] is False and sgx["remote_attestation"] == "dcap"
    assert sgx["file_check_policy"] == "strict"
    assert not re.search("insecure__|passthrough|_src_file", template)
    python, *flags, platform, folder, listen = loader["argv"]
    assert (flags, platform, listen) == (ISOLATED, "sgx", "tcp:7500")
    assert python == manifest["libos"]["entrypoint"]
    assert {f"file:{python}", f"file:{loader['env']['PYTHONPATH']}/"} <= set(sgx["trusted_files"])
    assert sgx["allowed_files"] == [f"file:{folder}/"]


def test_the_vm_images_run_only_the_enclave():
    command = json.loads((DEPLOY / "nitro.Dockerfile").read_text().split("\nCMD ")[1])
    assert command[0].startswith("/") and command[1:-2] == [*ISOLATED, "nitro"]
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string((DEPLOY / "fides-enclave@.service").read_text())
    _, *arguments, folder, listen = unit["Service"]["ExecStart"].split()
    assert arguments == [*ISOLATED, "%i"] and listen == command[-1] == "vsock:7500"
    assert folder == f"/var/lib/{unit['Service']['StateDirectory']}"


def test_the_guest_needs_a_kernel_that_refuses_injected_exceptions():
    assert "\nAssertKernelVersion=>=6.9\n" in (DEPLOY / "fides-enclave@.service").read_text()


def test_recipes_and_manual_name_one_enclave_port_which_is_no_replicas():
    text = "".join(path.read_text() for path in (*DEPLOY.iterdir(), *REPO.glob("docs/*.md")))
    assert set(re.findall(r"(?:tcp:|vsock:(?:\w+:)?|-Dport=)(\d+)\b(?!:)", text)) == {"7500"}
