"""Bounds that all replicas must share, since they decide what is valid or what is remembered.

Replicas that differ in one diverge, so changing one takes a new protocol version.
"""

from fides_bft.limits.enclave import KIB, MEMBERS, MIB

CLIENTS = 10_000
"""Every epoch lists them all."""

KEY_BYTES = 4 * KIB
"""Keys live in the store's indexes, and so in memory."""

VALUE_BYTES = MIB
"""Several of the largest values fit in one request or reply."""

REQUEST_BYTES = 4 * MIB
"""A request's commands, encoded. They are executed without a break."""

REQUEST_COMMANDS = 65_536
"""Tiny commands cost time out of proportion to their bytes."""

RESULT_BYTES = 4 * MIB
"""One result. A reply also closes once it passes this size, and the client sends the rest again."""

VERTEX_BYTES = REQUEST_BYTES + KIB
"""A vertex's payload: room for the largest request with its envelope."""

VERTEX_REQUESTS = 256
"""Each request in a vertex costs every replica a signature check."""

WEAK_EDGES = 2 * MEMBERS
"""Enough to pick up every late member at once."""

HORIZON_ROUNDS = 256
"""How far below its own round an anchor still orders vertices. The genesis records it."""

REQUEST_RECORDS = 65_536
"""Entries in the reply cache. One that is older than all of them is refused."""

RECORD_BYTES = 16 * MIB
"""Results in the reply cache, for answering a repeated request."""

CHECKPOINT_BYTES = 64 * MIB
"""The least log volume between checkpoints. The genesis records it."""

BLOCK_BYTES = MIB
"""The most of a snapshot that is checked, synced or sent at once."""

VERTEX_VOLUME_BYTES = KIB
"""What a vertex adds to the log volume besides its payload: small ones take time to replay too."""

POLICY_BUILDS = 64
"""A policy travels in every epoch's record, and evidence may be tried against each build."""

CHANGE_BYTES = 16 * KIB
CARDS_BYTES = MIB
"""A proposed change, and the evidence with it. Every replica keeps them while it is pending."""

APPROVALS = 8
"""Pending changes that one member may have approved."""

EPOCHS_PER_CHECKPOINT = 64
"""Each epoch has a log of its own, so it counts as this fraction of the least spacing."""

TRANSACTION_STEPS = 10_000
"""A transaction runs without a break, and each step takes a few microseconds."""

REQUEST_STEPS = 50_000
STEP_BYTES = 16 * KIB
"""From protocol version 2, a request's writes end after the command that takes them past this many
steps, and the client sends the rest again. Looking a key up is a step, and so is this much value.
"""

SCAN_PAGE_KEYS = 5000
SCAN_PAGE_BYTES = MIB
"""One page of a scan, or of a watch's changes."""

STORE_CHUNK_PAIRS = 64
"""One chunk of the store's snapshot. Even with the largest values it fits in memory."""

HISTORY_BYTES = 16 * MIB
HISTORY_SEGMENT_BYTES = 64 * KIB
"""The latest writes, which watches read, and how much of them is dropped at once. They are in
every replica's memory and in every snapshot.
"""

HISTORY_SEARCH_BYTES = 2 * MIB
"""How much of them one of a watch's queries looks through, without a break."""

HISTORY_COMMIT_STEPS = 2**19
"""What all of one client's watches get in one commit, in steps of about a microsecond. The rest ask
again. Their answers can be tiny, so a request full of them would otherwise take hours.
"""

OBJECT_DEPTH = 32
"""Containers within containers. Far below Python's own limit, so no replica's stack decides."""

OBJECT_DIGITS = 1000
"""A number in an argument, and a Decimal's exponent. Arithmetic on longer ones can take minutes."""

OBJECT_KEYS = 256
"""Keys other than text and bytes in one dict of an argument. A client can choose numbers whose
hashes collide, and a request full of those would take half an hour.
"""

OBJECT_NAME_CHARS = 80
"""How much of an unknown method's or parameter's name a refusal quotes."""

OBJECT_CHUNK_BYTES = 32 * KIB
"""About how much of an object's snapshot is encoded or decoded at once."""
