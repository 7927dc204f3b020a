"""An AMD SEV-SNP guest. It speaks at the most privileged level (VMPL) that its kernel has.

A derived key depends on the firmware's versions (the TCB), and newer firmware can derive an older
TCB's key. So the TCB that sealed the keys is stored beside them, and they outlast an update.
"""

import ctypes
import fcntl
import struct
from pathlib import Path

from fides_bft.base import crypto
from fides_bft.enclave import vault
from fides_bft.enclave.backends import tsm
from fides_bft.enclave.backends.device import Ioctl, bounded, check_report_data, using
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EnclaveRefused

_GET_DERIVED_KEY = 0xC0205301
_MESSAGE = struct.Struct("=B7xQQQ")  # Version, request's address, answer's address, error.
_KEY_REQUEST = struct.Struct("=I4xQII8s")  # Root key, fields to mix in, VMPL, guest SVN, TCB.
_CHIP_KEY = 0
# Without the launch policy, the host could start the same image in debug mode and read its key.
_POLICY_MEASUREMENT_AND_TCB = 1 << 0 | 1 << 3 | 1 << 5
_LAUNCH_TCB = slice(0x1F0, 0x1F8)  # In a report.


class Snp:
    def __init__(
        self,
        folder: Path,
        reports: Path = tsm.REPORTS,
        device: Path = Path("/dev/sev-guest"),
        ioctl: Ioctl = fcntl.ioctl,
    ) -> None:
        self._reports, self._device, self._ioctl = reports, device, ioctl
        self._tcb_path = folder / "sealing.tcb"
        self._sealing_tcb: bytes | None = None

    def evidence(self, report_data: bytes) -> Evidence:
        evidence = self._report(report_data)
        # The host chooses the stored TCB, and may have broken that firmware and forged the keys.
        # A report from better firmware must not vouch for them.
        if self._sealing_tcb not in (None, evidence.document[_LAUNCH_TCB]):
            raise EnclaveRefused(
                "its keys were sealed under other firmware, so it gives no evidence for them:"
                " start it with an empty folder"
            )
        return evidence

    def sealing_key(self) -> bytes:
        tcb = self._sealing_tcb = self._stored_tcb()
        fields = _KEY_REQUEST.pack(_CHIP_KEY, _POLICY_MEASUREMENT_AND_TCB, self._vmpl(), 0, tcb)
        request = ctypes.create_string_buffer(fields, len(fields))
        answer = ctypes.create_string_buffer(64)
        message = bytearray(
            _MESSAGE.pack(1, ctypes.addressof(request), ctypes.addressof(answer), 0)
        )
        with using(self._device, "Run as root with sev_guest loaded, or use `--restart rejoin`"):
            with self._device.open("r+b", buffering=0) as device:
                self._ioctl(device.fileno(), _GET_DERIVED_KEY, message)
            status, secret = struct.unpack("=I28x32s", answer.raw)
            if status or not any(secret):
                raise ValueError(
                    f"the firmware gave no key (status {status:#x}), as when it is older than the"
                    f" TCB in {self._tcb_path}"
                )
        return crypto.digest("sealing key", "snp", secret)

    def _report(self, report_data: bytes) -> Evidence:
        check_report_data(report_data)
        inputs = {"privlevel": b"%d" % self._vmpl(), "inblob": report_data}
        with tsm.entry(self._reports, "sev_guest") as folder:
            return bounded("snp", *tsm.exchange(folder, inputs, "outblob", "auxblob"))

    def _stored_tcb(self) -> bytes:
        with using(self._tcb_path, "Put back a copy, or replace the member"):
            if not self._tcb_path.exists():
                vault.write_whole(self._tcb_path, self._report(bytes(64)).document[_LAUNCH_TCB])
            with self._tcb_path.open("rb") as file:
                if len(tcb := file.read(9)) != 8:
                    raise ValueError("it is damaged")
        return tcb

    def _vmpl(self) -> int:
        with tsm.entry(self._reports, "sev_guest") as folder:
            return int((folder / "privlevel_floor").read_bytes())
