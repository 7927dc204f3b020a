"""Each client's own bounds and waits. No other party needs the same values."""

from fides_bft.limits.enclave import KIB, MIB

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
"""A query is signed afresh if answers are lost or differ. Replies count for this many copies."""

RESEND_INITIAL_S = 0.3
RESEND_MIN_S = 0.2
"""The least that a client waits before trying another replica: at first, and once it has measured
a call.
"""

RESEND_BACKOFF_MAX_S = 5.0
RESEND_MAX_S = 15.0
"""How far backing off takes that wait, and how far slow calls do."""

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
"""More than a cluster sustains. So a request expires no sooner than the reply cache's size divided
by this many commits after its date.
"""

WATCHES = 10_000
"""One client's watches that wait for a write. Each then makes a query."""

TIMEOUT_S = 10.0
"""A call's default deadline."""

THREAD_GRACE_S = 1.0
"""A blocking call's thread ends it at its deadline, and says why. If that thread is stuck, the
caller gives up this much later.
"""

FORK_PAUSE_S = 1.0
"""The longest that a fork waits for the blocking clients' threads to pause, and they for it."""
