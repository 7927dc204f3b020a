"""Sealing for the software enclave.

Hardware derives the sealing key inside the processor. Here it is a file beside the sealed one,
so the secrets are only as safe as that folder.
"""

import os
from pathlib import Path

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from fides_bft.enclave.core import Secrets
from fides_bft.errors import EnclaveRefused

_MAGIC = b"fides-sealed 1\n"


def seal(folder: Path, secrets: Secrets) -> None:
    key = os.urandom(SecretBox.KEY_SIZE)
    sealed = _MAGIC + SecretBox(key).encrypt(msgspec.msgpack.encode(secrets))
    folder.mkdir(mode=0o700)
    for name, content in (("sealing.key", key), ("sealed", sealed)):
        with open(folder / name, "xb", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
            file.write(content)


def unseal(folder: Path) -> Secrets:
    sealed = (folder / "sealed").read_bytes()
    if not sealed.startswith(_MAGIC):
        raise EnclaveRefused(f"{folder / 'sealed'} is damaged, or from a newer release of Fides")
    try:
        plain = SecretBox((folder / "sealing.key").read_bytes()).decrypt(sealed[len(_MAGIC) :])
    except CryptoError:
        raise EnclaveRefused(f"the keys in {folder} are damaged: put back a copy") from None
    return msgspec.msgpack.decode(plain, type=Secrets)
