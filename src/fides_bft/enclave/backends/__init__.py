"""What the enclave needs of its platform: evidence, and a key that outlives the process."""

from pathlib import Path
from typing import Protocol

from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EnclaveRefused


class Backend(Protocol):
    def evidence(self, report_data: bytes) -> Evidence:
        """The platform's word that this code chose these 64 bytes."""

    def sealing_key(self) -> bytes:
        """32 bytes that only this build gets, on this machine. SGX's change with its microcode."""


def backend_named(platform: str, folder: Path) -> Backend:
    """Loads no other platform's code. `folder` is the enclave's own."""
    match platform:
        case "software":
            from fides_bft.enclave.backends.software import Software

            return Software(folder)
        case "sgx":
            from fides_bft.enclave.backends.sgx import Sgx

            return Sgx()
        case "nitro":
            from fides_bft.enclave.backends.nitro import Nitro

            return Nitro()
        case "tdx":
            from fides_bft.enclave.backends.tdx import Tdx

            return Tdx()
        case "snp":
            from fides_bft.enclave.backends.snp import Snp

            return Snp(folder)
    raise EnclaveRefused(f"there is no platform {platform!r}: use software, sgx, nitro, tdx or snp")
