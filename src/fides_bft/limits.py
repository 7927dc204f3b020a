"""Every bound, with its reason.

Those under "Agreed" decide what is valid or what is remembered. All replicas must use the same
ones, so changing one is a change of protocol.
"""

from fides_bft import enclave_limits

KIB = enclave_limits.KIB
MIB = enclave_limits.MIB

# Agreed

MEMBERS = enclave_limits.MEMBERS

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

REASON_CHARS = enclave_limits.REASON_CHARS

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

EVIDENCE_BYTES = enclave_limits.EVIDENCE_BYTES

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

WORDING_BYTES = MIB
"""The wording of one reply's refusals. Any more go by their codes alone."""

REPLAY_WINDOW = 16_384
REPLAY_SESSIONS = 4096
"""A session's latest requests that a replica can tell from repeats, at up to 8 KiB a session. An
older one counts as answered, unless it is a write that has yet to be applied.
"""

RESENT_QUERIES = 1024
"""Under protocol version 1, the latest queries that may be answered again."""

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

# Catching up

WINDOW_REQUESTS = 32
WINDOW_BYTES = 12 * MIB
"""The most in flight. It is thrice what 200 Mbit/s holds over 150 ms, and fits the send buffer."""

WINDOW_SPAN_S = 0.25
"""A window is twice the answers of this long."""

TURN_S = 3.0
"""How long a source goes on before another is tried. A change idles the link for a round trip."""

TURN_SHARES = 16
"""A peer that yields nothing gets one part in this many of the time."""

SOURCE_PATIENCE_S = 2.0
SOURCE_PATIENCE_MAX_S = 30.0
"""A request gets thrice the time that the last took, within these. A block takes a second to cross
10 Mbit/s, and asking again sooner than it can arrive only adds to the queue.
"""

SOURCE_REST_S = 0.5
SOURCE_REST_MAX_S = 8.0
"""The first and the longest pause before a peer that has failed is asked again."""

FETCH_FIRST_PAGE_BYTES = 64 * KIB
"""The most in a first answer, which several peers may send, and more than once."""

FETCH_PAGE_BYTES = 256 * KIB
"""A later page closes once it has this much. It takes 0.2 s to cross 10 Mbit/s."""

VERTEX_OVERHEAD_BYTES = 256
"""About what a vertex takes on a link besides its payload."""

FAR_ROUNDS = 8
"""A peer that has no small first answer, and is this far ahead, streams from the start."""

FETCH_MISSES = 2
"""Answers in a row of which nothing can join, before a peer's log counts as fruitless."""

LEVEL_S = 0.5
BEHIND_S = 2.0
"""We come level with a peer by meeting a claim within the first, and fall behind it by leaving one
unmet for the second. Both grow with the network's delay, and the gap keeps us from flapping.
"""

PROOF_BYTES = KIB
"""The most payload in a vertex that is sent only to show how far the rounds have come."""

TRANSFER_GRACE_S = 1.0
"""How long the log gets to pass a snapshot that f peers or fewer say we need."""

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

OUTCOMES_PER_REPLICA = 4
"""One replica's replies that count for a request. A query ordered twice may rightly get two."""

QUERY_COPIES = 8
"""A query is signed afresh each time it is sent. Replies count for this many of the latest."""

FIRST_PATIENCE_S = 0.3
"""The least that a client waits for replies before it has measured a call."""

PATIENCE_MAX_S = 15.0
"""The most that it waits, however slow calls have been."""

RETRY_BUDGET_REQUESTS = 4.0
REQUESTS_PER_RETRY = 50
"""It may repeat that many requests, and one more for this many answered, before it waits longer."""

FIRST_TRIAL_REQUESTS = 8
TRIAL_REQUESTS = 48
"""The requests before the first trial, and between later ones while latency is steady."""

TRIAL_WINS = 3
WINNING_SHARE = 0.8
"""A replica takes over after that many trials in a row that took this share of the usual time."""

REST_FACTOR = 32
REST_MAX_S = 60.0
"""A replica that cost the client time is avoided for that many times as long, up to this."""

LAG_COMMITS = 4
"""A replica that is further behind than this is given requests only after the others."""

REQUESTS_PER_COMMIT = 1024
"""More than a cluster sustains. It turns the request records into the age that a date may have."""

WATCHES = 10_000
"""One client's watches that wait for a write. Each then makes a query."""

# Waits. They pace and retry; neither safety nor liveness rests on their values.

TIMEOUT_S = 10.0
"""A call's default deadline."""

RESEND_S = 0.2
RESEND_MAX_S = 5.0
"""The least that a client waits for replies before trying another replica, and how far backing off
takes that.
"""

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

SNAPSHOT_PAUSE_S = 0.025
"""Between slices of a snapshot while there are requests to serve."""

ROLL_CALL_S = 1.0
"""How long a starting replica waits for every peer before settling for a quorum."""

STALL_S = 3.0
"""With work in hand and no commit for this long, a replica reports that it is not ready."""

BACKUP_PATIENCE_S = 600.0
"""A backup gives up after this long without a block. Making a large snapshot takes minutes."""

BACKUP_POLL_S = 0.1
"""How often it asks the replicas which snapshots they hold."""

READINESS_S = 2.0
"""How long members get to show that they are ready, before an approval that needs them."""

COUNCIL_TRIES = 5
"""An operator's command is signed again this often, if the epoch keeps changing under it."""

ENCLAVE_S = 30.0
"""An enclave that takes longer to start or answer is taken for dead."""

ASK_AGAIN_S = 1.0
"""How long a replica waits to see its own approval in the log before it sends another."""

CARD_S = 600.0
CARD_RETRY_S = 5.0
"""Evidence expires, so a replica that awaits readmission renews its card, or tries again to."""

ATTEMPT_S = 1.0
ATTEMPT_MAX_S = 30.0
"""What each attempt at a resumption gets more than the one before, and the most that one gets."""

READMISSIONS = 16
READMISSION_S = 60.0
"""A member's new enclaves are considered this many at once, and then one in this time. Each makes
an epoch, which everyone keeps for good.
"""

VETTED_ENCLAVES = 256
"""Enclaves of one member that a replica remembers having checked, during a resumption."""

INVENTORY_S = 1.0
"""How often a replica looks for every file that a restart needs, even if it writes nothing."""

SHUTDOWN_S = 4.0
"""A child process that takes longer to stop is killed."""

# Attestation

ENCLAVE_FRAME_BYTES = enclave_limits.ENCLAVE_FRAME_BYTES
ENCLAVE_STRANGERS = enclave_limits.ENCLAVE_STRANGERS
ENCLAVE_CLAIM_BYTES = enclave_limits.ENCLAVE_CLAIM_BYTES

CHAIN_CERTIFICATES = 8
"""The longest chain in use, Nitro's, has five."""

ENDORSEMENT_FILES = 256
"""In one folder: enough for a certificate from each member's machine, and the chains and lists."""

ENDORSEMENT_S = 20.0
"""For all the requests to a vendor's service that one piece of evidence needs."""

ENDORSEMENT_CACHE_S = 3600.0
"""How long a service's answer is used without asking again. Vendors sign theirs for days."""

ENDORSEMENT_RETRY_S = 10.0
ENDORSEMENT_RETRY_MAX_S = 300.0
"""The first and the longest pause after a service has failed. AMD's throttles repeats."""

# Monitoring

SKETCH_ROUNDS = 24
"""The latest rounds that a replica describes: as many as fit across a screen."""

SKETCH_WEAK_EDGES = 4
"""Weak edges that are described for one vertex. More could not be told apart in a picture."""

SKETCH_S = 0.25
"""A replica describes its rounds afresh at most this often, however many clients ask."""

LATENCY_BUCKETS_MS = 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000
"""From a commit on loopback to a call's default deadline."""

METRICS_LINKS = 32
METRICS_LINK_S = 5.0
"""Connections to a replica's metrics, and how long each may last. The oldest gives way to a new
one, so idle ones cannot keep a probe out.
"""

METRICS_WAIT_S = 0.5
"""How long a probe waits for a fresh reading. Kubernetes gives it a second by default."""

SURVEY_S = 1.0
"""How often the status page's replicas are asked, and how long they get to answer."""

SURVEY_WINDOW_S = 5.0
"""Its rates are taken over this long. A replica that has not answered in that time is down."""

SURVEY_LINGER_S = 5.0
"""How long the asking goes on after the last look: several of an open page's turns."""

# The gateway

GATEWAY_SECRET_BYTES = KIB
"""The secret travels in a header, in base64 at worst."""

GATEWAY_ACCEPT_RETRY_S = 0.5
"""The pause after the system refuses to accept a connection, as when it is out of files."""

GATEWAY_OPERATIONS = 128
"""Values of the metrics' `operation` label: more than there are routes and commands."""

GATEWAY_BUCKETS_S = 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10
"""From an answer that needs no commit to a call's default deadline."""

GATEWAY_STATUS_S = 2.0
GATEWAY_STATUS_AGE_S = 0.5
"""How long replicas get to report, and how long all callers then share their reports. Each asking
opens a link to every replica.
"""

HTTP_CONNECTIONS = 512
HTTP_REQUESTS = 384
HTTP_WATCHES = 128
"""Each is a part of the one before. So watches leave room for other requests, and some connection
is always idle, and can give way to a new one.
"""

HTTP_LINE_BYTES = 8 * KEY_BYTES
HTTP_HEADERS = 64
HTTP_HEADER_BYTES = 8 * KIB
"""A request's head. Its first line has room for two keys with every byte percent-encoded."""

HTTP_BODY_BYTES = 8 * MIB
"""Room for the largest request in base64, or the largest value with every byte escaped."""

HTTP_ENTRIES = 65_536
HTTP_ENTRY_BYTES = 256
"""One list in a body, and what an entry counts as besides its text: it becomes several objects."""

HTTP_HELD_BYTES = 128 * MIB
"""The bodies and answers of all requests under way. Escapes can make one answer 24 MiB."""

HTTP_SLICE_BYTES = 64 * KIB
"""How much of an answer is written at once. A connection may hold about this much uncounted."""

HTTP_PAGE_KEYS = 1000
"""A page of a scan, unless the caller sets another size."""

HTTP_PATIENCE_S = 30.0
"""For a caller to finish a TLS handshake, send a body, or take the next slice of an answer."""

HTTP_IDLE_S = 120.0
"""For it to send a request's head. Longer than most clients and proxies keep an idle connection."""

HTTP_HEARTBEAT_S = 10.0
"""A quiet watch repeats its position this often, so that proxies and callers see it is alive."""

HTTP_SHUTDOWN_S = 1.0
"""How long requests under way get to finish when the gateway stops."""

REDIS_LINKS = 512
"""Connections. Each can hold a command, a transaction and a result, of a few MiB apiece."""

REDIS_STRANGER_BYTES = 16 * KIB
REDIS_STRANGER_S = 10.0
REDIS_GUESSES = 10
"""Before AUTH: the largest command and the most that is read ahead, the time to log in, and the
wrong secrets that end the connection.
"""

REDIS_INLINE_BYTES = 64 * KIB
"""A command typed as one line. Redis has the same limit."""

REDIS_COMMAND_BYTES = REQUEST_BYTES
REDIS_COMMAND_WORDS = 65_536
"""One command, or all those of a transaction. Tiny words cost memory out of proportion."""

REDIS_SKIP_BYTES = 512 * MIB
"""A larger word is taken for a broken client, as in Redis. Up to here one that is too large is
read past, because a client that is cut off sends it again and never sees the error.
"""

REDIS_READ_BYTES = 16 * KIB
REDIS_READ_AHEAD_BYTES = 256 * KIB
"""One read from a connection, and how much is read while its earlier commands run."""

REDIS_BATCH_COMMANDS = 1024
"""Pipelined commands that share a round trip. They are parsed without a break."""

REDIS_UNSENT_BYTES = 128 * MIB
"""Replies that all clients together have yet to read. Many clients read none until they have sent
a whole pipeline, so waiting for them any sooner would be a deadlock.
"""

REDIS_STALL_S = 30.0
"""A client that we wait for, and that reads nothing for this long, is dropped."""

REDIS_CALL_S = 4.0
"""The longest wait for the cluster. By default redis-py sends a whole pipeline again after five
silent seconds, which could apply it twice, so it must hear sooner that the outcome is unknown.
"""

REDIS_STOP_S = 0.5
"""On stopping: how long commands get to finish, and then how long their replies get to leave."""

REDIS_CURSORS = 16_384
"""Cursors of SCAN that are remembered. Each holds a key."""

REDIS_SCAN_KEYS = 1000
"""What SCAN looks through without COUNT. Each page costs a commit, so Redis's ten are too few."""

REDIS_MATCH_STEPS = 2**23
"""The lengths of a page's keys times that of the pattern. They are matched without a break."""

# Import and export

IMPORT_ROW_CHARS = 8 * MIB
"""One row of a file. JSON can take six characters for each byte of the largest value."""

IMPORT_HEAD_LINES = 200
IMPORT_HEAD_BYTES = 64 * KIB
"""How much of a file is searched for its encoding, and for the header under a title."""

IMPORT_BATCH_KEYS = 4000
IMPORT_BATCH_BYTES = 256 * KIB
IMPORT_BATCHES_IN_FLIGHT = 6
"""Enough to keep every round busy, and little enough that other clients' calls stay quick."""

SPOOL_CACHE_BYTES = 32 * MIB
"""How much of an import's or an export's pairs is in memory. The rest is in a temporary file."""

# Files

INIT_REPLICAS = 100
"""Replicas that one command founds. It promises to use no more ports than this."""

CONFIG_BYTES = 4 * MIB
"""A settings or key file: room for the most members and clients."""
