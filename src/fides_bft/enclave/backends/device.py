"""What the hardware back ends share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fides_bft.enclave.calls import Evidence, Platform
from fides_bft.errors import EnclaveRefused
from fides_bft.limits import enclave as limits

Ioctl = Callable[[int, int, bytearray], object]


@contextmanager
def using(device: object, remedy: str) -> Iterator[None]:
    """A device that fails raises OSError. One that answers nonsense leads to ValueError."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise EnclaveRefused(f"cannot use {device}: {cause}. {remedy}") from None


def check_report_data(report_data: bytes) -> None:
    if len(report_data) != 64:
        raise EnclaveRefused(f"report data must be 64 bytes, not {len(report_data)}")


def bounded(platform: Platform, document: bytes, endorsements: bytes = b"") -> Evidence:
    if not document or max(len(document), len(endorsements)) > limits.EVIDENCE_BYTES:
        raise ValueError(f"its answer is empty or over {limits.EVIDENCE_BYTES} bytes")
    return Evidence(platform, document, endorsements)
