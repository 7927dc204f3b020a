"""Every bound, with its reason.

Those under "Agreed" decide what is valid or what is remembered. All replicas must use the same
ones, so changing one is a change of protocol.
"""

KIB = 1024
MIB = 1024 * KIB

# Agreed

MEMBERS = 128
"""Every member hears from every other in each round."""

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

REASON_CHARS = 500
"""A refusal's text is stored and sent by every replica."""

VERTEX_BYTES = REQUEST_BYTES + KIB
"""A vertex's payload: room for the largest request with its envelope."""

VERTEX_REQUESTS = 256
"""Each request in a vertex costs every replica a signature check."""

WEAK_EDGES = 2 * MEMBERS
"""Enough to pick up every late member at once."""

HORIZON_ROUNDS = 256
"""How far below its own round an anchor still orders vertices. The genesis records it."""

REQUEST_RECORDS = 65_536
"""Applied requests that are remembered. One that is older than all of them is refused."""

RECORD_BYTES = 16 * MIB
"""Results kept for answering a repeated request."""

CHECKPOINT_BYTES = 64 * MIB
"""The least log volume between checkpoints. The genesis records it."""

BLOCK_BYTES = MIB
"""The most of a snapshot that is checked, synced or sent at once."""

VERTEX_VOLUME_BYTES = KIB
"""What a vertex adds to the log volume besides its payload: small ones take time to replay too."""

EVIDENCE_BYTES = 256 * KIB
"""An enclave's evidence, and likewise the vendor's certificates and lists that come with it."""

CHANGE_BYTES = 16 * KIB
CARDS_BYTES = MIB
"""A proposed change, and the evidence with it. Every replica keeps them while it is pending."""

APPROVALS = 8
"""Pending changes that one member may have approved."""

EPOCHS_PER_CHECKPOINT = 64
"""Each epoch has a log of its own, so it counts as this fraction of the least spacing."""

TRANSACTION_STEPS = 10_000
"""A transaction runs without a break, and each step takes a few microseconds."""

SCAN_PAGE_KEYS = 5000
SCAN_PAGE_BYTES = MIB
"""One page of a scan, or of a watch's changes."""

HISTORY_BYTES = 16 * MIB
HISTORY_SEGMENT_BYTES = 64 * KIB
"""The latest writes, which watches read, and how much of them is dropped at once. They are in
every replica's memory and in every snapshot.
"""

HISTORY_SEARCH_BYTES = 2 * MIB
"""How much of them one of a watch's queries looks through, without a break."""

# Frames and queues

FRAME_BYTES = 10 * MIB
"""The largest message is a reply, which can reach twice RESULT_BYTES."""

HANDSHAKE_FRAME_BYTES = 4 * KIB
"""All that a stranger can make us hold."""

SEND_BUFFER_BYTES = 32 * MIB
"""Unsent bytes per link. Past it a peer misses messages and fetches them later."""

CLIENT_LINKS = 512
STRANGERS = 128
"""Clients' links, and links yet to say hello. With the peers' they fit in 1,024 open files."""

BACKLOG_BYTES = 8 * MIB
BACKLOG_MAX_BYTES = 32 * MIB
"""Requests waiting for a vertex. Past the first, each link is paused after one more request. Past
the second, requests are declined, since every new link would add one.
"""

PROPOSAL_BYTES = MIB
"""Payload that a replica puts in one vertex, unless one request is larger. Keeps commits short."""

WAITING_VERTICES = 256
WAITING_BYTES = 16 * MIB
"""One member's vertices that wait for what they cite. Any more are dropped and fetched later."""

FETCH_VERTICES = 512
FETCH_BYTES = 2 * MIB
"""One answer to a fetch, which is read and checked without a break."""

FETCH_ROUNDS = 8192
"""Rounds that one fetch describes or searches: past the deepest horizon."""

PAGE_EPOCHS = 256
PAGE_BYTES = MIB
"""One page of the chain of epochs, whose signatures are checked without a break."""

TRAIL_COMMITS = 8192
"""Recent commit digests kept for comparing with peers."""

SAVE_BYTES = 256 * KIB
"""Log volume between saves of a durable application: enough for sorting its writes to pay."""

FLUSH_BYTES = 16 * MIB
"""Log volume between its flushes, which bounds the replay after a crash."""

SNAPSHOTS = 2
"""Certified snapshots kept, with the log since the older. A transfer gets a whole interval."""

SNAPSHOT_SLICE_BYTES = 32 * KIB
"""How much of a snapshot is made between two looks at the network: about a millisecond's work."""

# Clients

COALESCE_BYTES = 64 * KIB
"""Concurrent calls share a request up to this size, by which a signature costs next to nothing."""

SMALL_REQUESTS_IN_FLIGHT = 4
"""With this many under way, calls wait to share a request unless they fill one."""

REQUESTS_IN_FLIGHT = 64
IN_FLIGHT_BYTES = 8 * MIB
"""One client's requests under way: enough to fill every round between proposal and commit."""

QUEUED_CALLS = 100_000
QUEUED_BYTES = 64 * MIB
"""One client's calls that wait to be sent. Any more are rejected."""

WATCHES = 10_000
"""One client's watches that wait for a write. Each then makes a query."""

# Waits. They pace and retry; neither safety nor liveness rests on their values.

TIMEOUT_S = 10.0
"""A call's default deadline."""

RESEND_S = 0.2
RESEND_MAX_S = 5.0
"""The least and the most that a client waits for replies before trying another replica."""

STATUS_S = 0.5
"""Peers compare heights this often, which also shows that their link is alive."""

SILENCE_S = 5.0
"""A link that carries nothing for this long is dead. It also bounds a handshake."""

REDIAL_S = 0.02
REDIAL_MAX_S = 0.5
"""The first and the longest pause between attempts to connect."""

DELAY_MIN_S = 0.0005
DELAY_MAX_S = 1.0
"""Bounds on the measured network delay that paces rounds and fetches."""

LEADER_WAIT_DELAYS = 2.0
"""How long a round waits for a fast leader. The delay that is measured is that of the quickest
quorum, so under jitter one is too few, and a missed leader costs four rounds or more.
"""

OFFER_S = 1.0
"""The least time that a vertex gets to be certified, once its round has gone on without it."""

FETCH_PATIENCE_S = 0.1
"""The least time that a peer gets to answer a fetch before another is asked."""

BLOCK_PATIENCE_S = 0.5
"""Likewise for a block of a snapshot."""

SNAPSHOT_PAUSE_S = 0.025
"""Between slices of a snapshot while there are requests to serve."""

ROLL_CALL_S = 1.0
"""How long a starting replica waits for every peer before settling for a quorum."""

STALL_S = 3.0
"""With work in hand and no commit for this long, a replica reports that it is not ready."""

BACKUP_PATIENCE_S = 600.0
"""A backup gives up after this long without a block. Making a large snapshot takes minutes."""

ENCLAVE_S = 30.0
"""An enclave that takes longer to start or answer is taken for dead."""

ASK_AGAIN_S = 1.0
"""How long a replica waits to see its own approval in the log before it sends another."""

CARD_S = 600.0
CARD_RETRY_S = 5.0
"""Evidence expires, so a replica that awaits readmission renews its card, or tries again to."""

READMISSIONS = 16
READMISSION_S = 60.0
"""A member's new enclaves are considered this many at once, and then one in this time. Each makes
an epoch, which everyone keeps for good.
"""

VETTED_ENCLAVES = 256
"""Enclaves of one member that a replica remembers having checked, during a resumption."""

SHUTDOWN_S = 4.0
"""A child process that takes longer to stop is killed."""

# Files

CONFIG_BYTES = 4 * MIB
"""A settings or key file: room for the most members and clients."""
