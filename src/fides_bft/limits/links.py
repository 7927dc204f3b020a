"""Bounds that the two ends of a link must share: each refuses or gives up on what exceeds its own.

A later release may accept more. It may send more only under a new protocol version.
"""

from fides_bft.limits.enclave import KIB, MIB

FRAME_BYTES = 10 * MIB
"""The largest message is a reply, which can reach twice RESULT_BYTES."""

HANDSHAKE_FRAME_BYTES = 4 * KIB
"""All that a stranger can make us hold."""

SEND_BUFFER_BYTES = 32 * MIB
"""Unsent bytes per link. Past it a peer misses messages and fetches them later."""

FETCH_VERTICES = 512
FETCH_BYTES = 2 * MIB
"""One answer to a fetch, which is read and checked without a break."""

FETCH_ROUNDS = 8192
"""Rounds that one fetch describes or searches: past the deepest horizon."""

PAGE_EPOCHS = 256
PAGE_BYTES = MIB
"""One page of the chain of epochs, whose signatures are checked without a break."""

WORDING_BYTES = MIB
"""The wording of one reply's refusals. Any more go by their codes alone."""

REPLAY_WINDOW = 16_384
REPLAY_SESSIONS = 4096
"""A session's latest requests that a replica can tell from repeats, at up to 8 KiB a session. An
older one counts as answered, unless it is a write that has yet to be applied.
"""

COMPARED_COMMITS = 8192
"""Recent commit digests kept for comparing with peers."""

SNAPSHOTS = 2
"""Certified snapshots kept, with the log since the older. So a peer has one interval to fetch
one. It also bounds the votes in a `CheckpointStatus`.
"""

STATUS_S = 0.5
"""Peers compare heights this often, which also shows that their link is alive."""

SILENCE_S = 5.0
"""A link that carries nothing for this long is dead. It also bounds a handshake."""

REDIAL_S = 0.02
REDIAL_MAX_S = 0.5
"""The first and the longest pause between attempts to connect."""

DAG_VIEW_ROUNDS = 24
"""The latest rounds that a replica describes: as many as fit across a screen."""

DAG_VIEW_WEAK_EDGES = 4
"""Weak edges that are described for one vertex. More could not be told apart in a picture."""
