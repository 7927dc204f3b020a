"""The gateway's own bounds and waits, for HTTP, Redis and the status page."""

from fides_bft.limits.agreed import KEY_BYTES, REQUEST_BYTES
from fides_bft.limits.enclave import KIB, MIB

POLL_S = 1.0
"""How often the status page's replicas are asked, and how long they get to answer."""

POLL_WINDOW_S = 5.0
"""Its rates are taken over this long. A replica that has not answered in that time is down."""

POLL_LINGER_S = 5.0
"""How long the asking goes on after the last look: several of an open page's turns."""

GATEWAY_SECRET_BYTES = KIB
"""The secret travels in a header, in base64 at worst."""

GUESS_BURST = 10
GUESS_INTERVAL_S = 0.5
"""Wrong secrets from one address: so many at once, and then one in each interval."""

GUESSING_SOURCES = 10
"""All addresses that have never given the secret together get as many guesses as this many."""

GUESS_WAIT_S = 4.0
"""How long a secret waits for its turn to be checked. Less than redis-py waits for a reply."""

GUESS_RECORDS = 4096
"""Each of: addresses that gave the secret, other addresses, and secrets known to be wrong."""

GATEWAY_RESERVED_FILES = 96
"""Kept from the listeners, besides three links to each member: for calls, status and the page."""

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
