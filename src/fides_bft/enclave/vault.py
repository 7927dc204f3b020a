"""Where an enclave's keys come from: new ones, or under `sealed` those that it made before."""

import os
from collections.abc import Callable
from pathlib import Path

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from fides_bft.enclave.calls import Claim
from fides_bft.enclave.core import Keys
from fides_bft.errors import EnclaveRefused

_MAGIC = b"fides-sealed 1\n"


def keys_for(claim: Claim, folder: Path, sealing_key: Callable[[], bytes]) -> Keys:
    """The caller checks that they are the claimant's."""
    fresh, path = Keys(os.urandom(32), os.urandom(32), claim.owner, claim.sealed), folder / "sealed"
    if not claim.sealed:
        if path.exists():
            raise EnclaveRefused("it holds a replica's sealed keys: give it a folder of its own")
        return fresh
    box = SecretBox(sealing_key())
    if not path.exists():
        write_whole(path, _MAGIC + box.encrypt(msgspec.msgpack.encode(fresh)))
    sealed = path.read_bytes()
    if not sealed.startswith(_MAGIC):
        raise EnclaveRefused(f"{path} is damaged, or from a newer release of Fides")
    try:
        return msgspec.msgpack.decode(box.decrypt(sealed[len(_MAGIC) :]), type=Keys)
    except CryptoError:
        raise EnclaveRefused(
            f"the keys in {folder} are damaged, or were sealed by another build or machine, or on"
            " SGX under other microcode. A copy mends only damage: otherwise replace the member"
        ) from None


def write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with path.with_suffix(".new").open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    path.with_suffix(".new").replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)
