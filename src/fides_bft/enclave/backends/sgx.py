"""Intel SGX, through the files that Gramine emulates inside the enclave."""

import threading
from pathlib import Path

from fides_bft.base import crypto
from fides_bft.enclave.backends.device import bounded, check_report_data, using
from fides_bft.enclave.calls import Evidence

_REMEDY = 'Run under gramine-sgx with sgx.remote_attestation = "dcap", and start aesmd on the host'


class Sgx:
    def __init__(self, device: Path = Path("/dev/attestation")) -> None:
        self._device = device
        self._lock = threading.Lock()  # The whole enclave has one slot for report data.

    def evidence(self, report_data: bytes) -> Evidence:
        check_report_data(report_data)
        with self._lock, using(self._device, _REMEDY):
            if (self._device / "attestation_type").read_bytes().strip(b"\0\n") != b"dcap":
                raise ValueError("its attestation type is not dcap")
            (self._device / "user_report_data").write_bytes(report_data)
            return bounded("sgx", (self._device / "quote").read_bytes())

    def sealing_key(self) -> bytes:
        # Not the MRSIGNER key, which any other enclave from the same signer could read.
        with using(self._device, _REMEDY):
            secret = (self._device / "keys/_sgx_mrenclave").read_bytes()
            if len(secret) != 16:
                raise ValueError("its key is not 16 bytes")
        return crypto.digest("sealing key", "sgx", secret)
