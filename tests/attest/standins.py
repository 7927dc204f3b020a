"""Real back ends on stand-in devices, and the policies that accept them.

    policy(folder, "tdx")                     # in the test
    backend(folder, "tdx").evidence(data)     # in any process that is given the same folder

The folder holds the test root. Evidence is valid by the real clock, and needs no endorsing.
"""

import hashlib
import os
from pathlib import Path

from fides_bft.attest.policy import REGISTERS, Build, Policy
from fides_bft.enclave.backends.nitro import Nitro
from fides_bft.enclave.backends.sgx import Sgx
from fides_bft.enclave.backends.snp import Snp
from fides_bft.enclave.backends.tdx import Tdx
from fides_bft.enclave.calls import Evidence
from tests.attest import devices, machines, pki

PLATFORMS = ("sgx", "nitro", "tdx", "snp")


def measure(platform, image="image"):
    """A well-formed measurement for each name of an image."""
    digest = hashlib.sha256 if platform == "sgx" else hashlib.sha384
    return ":".join(digest(f"{image} {r}".encode()).hexdigest() for r in REGISTERS[platform])


def policy(folder, platform, measurement=None, **settings):
    root = hashlib.sha256(pki.root(folder).der).hexdigest()
    return Policy((Build(platform, measurement or measure(platform), root, **settings),))


def backend(folder, platform, measurement=None, home=None, **traits):
    """`traits` are the fields of a machine, such as `debug=True`, or `name` for another one.

    `home` is the enclave's own folder, which only sealing needs.
    """
    return on(machine(folder, platform, measurement, **traits), home)


def machine(folder, platform, measurement=None, **traits):
    kind = {"nitro": machines.Aws, "snp": machines.Amd}.get(platform, machines.Intel)
    return kind(pki.root(folder), platform, measurement or measure(platform), **traits)


def on(machine, home=None):
    match machine.platform:
        case "sgx":
            return _Endorsed(Sgx(devices.Node(devices.Gramine(machine))), machine)
        case "tdx":
            return _Endorsed(Tdx(devices.Node(devices.Tsm(machine))), machine)
        case "nitro":
            return Nitro(Path(os.devnull), devices.Nsm(machine))
    reports, null = devices.Node(devices.Tsm(machine)), Path(os.devnull)
    return Snp(home or null, reports, null, devices.SevGuest(machine))


class _Endorsed:
    """Intel's devices give no collateral, so this adds what a host would."""

    def __init__(self, real, machine):
        self._real, self._machine, self.sealing_key = real, machine, real.sealing_key

    def evidence(self, report_data):
        bare = self._real.evidence(report_data)
        return Evidence(bare.platform, bare.document, self._machine.collateral())
