"""No TEE. The evidence proves nothing, and the sealing key lies beside what it seals."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from fides_bft.base import crypto
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import EnclaveRefused


class Software:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "sealing.key"

    def evidence(self, report_data: bytes) -> Evidence:
        return Evidence("software", report_data)

    def sealing_key(self) -> bytes:
        try:
            if not self._path.exists():
                self._create()
            with self._path.open("rb") as file:
                secret = file.read(33)
        except OSError as error:
            raise EnclaveRefused(
                f"cannot use {self._path}: {error.strerror}. Check its folder and its disk"
            ) from None
        if len(secret) != 32:
            raise EnclaveRefused(f"{self._path} is damaged: put back a copy, or replace the member")
        return crypto.digest("sealing key", "software", secret)

    def _create(self) -> None:
        folder = self._path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder) as file:
            file.write(os.urandom(32))
            file.flush()
            os.fsync(file.fileno())
            # Unlike a rename, a link cannot replace a key that another process has begun to use.
            with suppress(FileExistsError):
                os.link(file.name, self._path)
        for changed in (folder, folder.parent):
            descriptor = os.open(changed, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
