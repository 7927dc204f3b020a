"""The bounds that are in the enclave's image. Any edit here changes its measurement.

All replicas must also agree on `MEMBERS`, `REASON_CHARS` and `EVIDENCE_BYTES`.
"""

KIB = 1024
MIB = 1024 * KIB

MEMBERS = 128
"""Every member hears from every other in each round."""

REASON_CHARS = 500
"""A refusal's text is stored and sent by every replica."""

EVIDENCE_BYTES = 256 * KIB
"""An enclave's evidence, and likewise the vendor's certificates and lists that come with it."""

ENCLAVE_FRAME_BYTES = MIB
"""Between an enclave and its host. The largest message is evidence with its endorsements."""

ENCLAVE_STRANGERS = 128
ENCLAVE_CLAIM_BYTES = 4 * KIB
"""Links to an enclave that have yet to claim it, and all that each can make it hold."""
