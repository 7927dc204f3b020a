"""Telling this machine's trouble from an application's own errors.

An error that every replica meets must become the command's result, or one call would stop them all.
One that only this replica meets must stop it, or its state would part from the others'.
"""

import errno
import mmap

from fides_bft import limits
from fides_bft.base import codec

_RESOURCES = {
    *(errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ESTALE, errno.ENODEV, errno.ENXIO),
    *(errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS),
}


def is_local(error: BaseException, keeps_files: bool) -> bool:
    """`keeps_files` is for a durable application, whose state a failed system call may damage."""
    if isinstance(error, MemoryError):
        return not _has_memory()  # Else the call asked for absurdly much, as in `[0] * size`.
    if not isinstance(error, OSError):
        return False
    if not isinstance(error.errno, int):  # Libraries raise these for bad input too.
        return keeps_files and type(error) is OSError
    # `datetime.fromtimestamp(2**60)` overflows on every machine.
    return error.errno in _RESOURCES or (keeps_files and error.errno != errno.EOVERFLOW)


def may_be_local(error: BaseException | None) -> bool:
    """It was taken for a result. If the others got another, this replica will find it diverged."""
    return isinstance(error, OSError | MemoryError)


def describe(error: BaseException) -> str:
    try:
        return codec.printable(repr(error))
    except BaseException:
        return codec.printable(type(error).__name__)


def _has_memory() -> bool:
    try:
        mmap.mmap(-1, limits.SPARE_MEMORY_BYTES, flags=mmap.MAP_PRIVATE).close()
    except (OSError, MemoryError):
        return False
    return True
