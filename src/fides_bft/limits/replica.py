"""Each replica's own bounds and waits. No other party needs the same values."""

from fides_bft.limits.enclave import KIB, MIB

# Queues and storage

MEMPOOL_BYTES = 8 * MIB
MEMPOOL_MAX_BYTES = 32 * MIB
"""Requests waiting for a vertex. Past the first, a link is paused while it has one waiting. Past
the second, or half of it for one key, requests are declined, since every new link would add one.
"""

PROPOSAL_BYTES = MIB
"""Payload that a replica puts in one vertex, unless one request is larger. Keeps commits short."""

SUSPENDED_VERTICES = 256
SUSPENDED_BYTES = 16 * MIB
"""One member's vertices that wait for what they cite. Any more are dropped and fetched later."""

RESENT_QUERIES = 1024
"""Under protocol version 1, the latest queries that may be answered again."""

SAVE_BYTES = 256 * KIB
"""Log volume between saves of a durable application: enough for sorting its writes to pay."""

FLUSH_BYTES = 16 * MIB
"""Log volume between its flushes, which bounds the replay after a crash."""

SNAPSHOT_SLICE_BYTES = 32 * KIB
"""How much of a snapshot is made between two turns of the loop: about a millisecond's work."""

# Fair shares

SLICE_S = 0.002
LONE_SLICE_S = 0.02
"""How long one key's queries run between two turns of the loop, beside others and alone. A put
takes about ten such turns, on one replica or another.
"""

QUERY_SLICE_KEYS = 16
"""Keys that are read between two readings of the clock. The largest values take 0.2 ms each."""

QUERY_RUN_S = 1.0
"""After this, a request's queries that cannot pause are cut short, and the rest are sent again."""

DEFERRED_QUERIES = 1024
DEFERRED_BYTES = 16 * MIB
RUNNING_QUERIES = 4
"""One key's queries that wait for their slices, and how many of those keep their work so far."""

QUERY_STEP_S = 5.0
"""Once a key's queries that cannot pause have taken this much of one step, the rest are skipped."""

FROZEN_BYTES = 64 * MIB
"""What the frozen views of one key's queries may hold."""

DEBT_MAX_S = 4.0
"""The longest that a client rests, so that a large call can still end by its default deadline."""

CONTENDED_S = 5.0
"""For this long after one session's request, the others count as sharing the replica with it."""

BURST_S = 0.1
"""The credit that a client can save up."""

LARGE_BYTE_S = 2e-7
"""How long a client rests for each byte of a request past `COALESCE_BYTES`, which all wait for."""

REPLY_BYTE_S = 3e-9
"""About what it takes to encrypt and send one."""

ACCOUNT_S = 10.0
"""An idle client's account is dropped after this."""

WINDOW_VERTICES = 4
WINDOW_WORK_S = 0.25
"""What one key may have under way here: so many full vertices, or one beside other clients, and
about this much time in the application. One request is always allowed.
"""

STAGGER_S = 0.3
STAGGER_TURNS = 4
"""Beside other clients, an expensive request waits this long for each member before us."""

SLOW_CALL_S = 0.1
STANDBY_S = 0.25
"""Once a step has run for the first, links are served beside it. That is checked this often."""

QUICK_COMMIT_BYTES = 64 * KIB
"""The store gets through any commit of this size in about a second, and most in milliseconds."""

NAMED_CALL_S = 1.0
NAMED_CALL_SHOWN_S = 300.0
"""A call that takes the first is logged, and `status` names it for the second."""

SPARE_MEMORY_BYTES = 256 * MIB
"""If this much can be had after a `MemoryError`, the call was to blame and not the machine."""

# Giving back disk space

SNAPSHOT_READ_S = 15.0
"""An old snapshot counts as being read this long after a block. A reader's sources take turns."""

RECLAIM_FROM_BYTES = 16 * MIB
"""A cluster whose log has never grown by this much, and whose state is smaller, has no disk space
worth a checkpoint."""

RECLAIM_QUIET_S = 10
"""How long after the last write a cluster counts as quiet, and the least time between two
checkpoints that are made for their disk space. Replicas that differ in it meet less often."""

RECLAIM_BYTES_PER_S = 8 * MIB
"""The time between them is doubled until a snapshot at this pace fits in it."""

RECLAIM_CHECKPOINTS = 6
RECLAIM_PERIODS = 256
"""At most so many of them in so many of those periods, and one more however busy the cluster is.
That is three quiet spells, and holds a trickle of writes to 220 KiB/s of snapshots."""

RECLAIM_PAUSE_S = 0.02
"""Between the requests by which a replica has an idle cluster make the commits for those."""

DEAD_BYTES = 8 * MIB
"""The store is compacted once it is a quarter and this much larger than its snapshot."""

TOMBSTONES = 10_000
"""Deleted keys that a scan may have to step over, in a few milliseconds. With more, the store is
compacted at the next snapshot, or as soon as they are also a quarter of its keys."""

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

# Waits. They pace and retry; neither safety nor liveness rests on their values.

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

STARTUP_PEER_WAIT_S = 1.0
"""How long a starting replica waits for every peer before settling for a quorum."""

STALL_S = 3.0
"""With work in hand and no commit for this long, a replica reports that it is not ready."""

ENCLAVE_S = 30.0
"""An enclave that takes longer to start or answer is taken for dead."""

ASK_AGAIN_S = 1.0
"""How long a replica waits to see its own approval in the log before it sends another."""

CARD_S = 600.0
CARD_RETRY_S = 5.0
"""Evidence expires, so a replica that awaits readmission renews its card, or tries again to."""

ATTEMPT_S = 1.0
ATTEMPT_MAX_S = 30.0
"""What each attempt at a recovery gets more than the one before, and the most that one gets."""

READMISSIONS = 16
READMISSION_S = 60.0
"""A member's new enclaves are considered this many at once, and then one in this time. Each makes
an epoch, which everyone keeps for good.
"""

VERIFIED_ENCLAVES = 256
"""Enclaves of one member that a replica remembers having checked, during a unanimous recovery."""

INVENTORY_S = 1.0
"""How often a replica looks for every file that a restart needs, even if it writes nothing."""

# Monitoring

DAG_VIEW_S = 0.25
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

OUTPUT_BYTES = 4 * MIB
"""Unwritten output of a replica or a gateway, for each stream. Past this the oldest lines go."""

OUTPUT_RETRY_S = 1.0
"""How often an output that fails is tried again, to say how many lines it has lost."""

LAST_WORDS_S = 0.6
"""How long an ending process waits for its output. It fits in `SHUTDOWN_S`'s last quarter."""

PROBE_PAUSE_S = 0.05
"""The least time between two readings for probes. All who ask meanwhile share the next, so a
replica's cost does not grow with their number or their pace."""

MEASURED_FILES = 2000
MEASURE_S = 5.0
"""The most files of the data folder whose sizes are added up, and how long their sum is kept. It is
done on the replica's loop, and an application may keep any number.
"""
