"""Protocol versions. Each epoch names one, and each link speaks the latest that both ends know.

Ends agree on that in the TLS handshake, by ALPN. Release 0.1.0 offers nothing there, and closes a
link on any message that it does not know.
"""

from typing import Annotated

from msgspec import Meta

RELEASE = "0.2.0"
FIRST_RELEASE = "0.1.0"

FIRST = 1
LATEST = 2

Version = Annotated[int, Meta(ge=FIRST, le=2**16)]
Later = Annotated[int, Meta(gt=FIRST, le=2**16)]

ALPN = {f"fides/{version}": version for version in range(LATEST, FIRST, -1)}
"""Latest first."""


def too_old(known: int, needed: int) -> str:
    return (
        f"the cluster runs protocol version {needed}, and this release of Fides knows only up to"
        f" version {known}: upgrade it"
    )
