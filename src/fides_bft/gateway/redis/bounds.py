"""The bounds of the Redis protocol, each with its reason."""

from fides_bft.limits import KIB, MIB, REQUEST_BYTES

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

REDIS_ACCEPT_PAUSE_S = 0.5
"""Between attempts to accept a connection while the process has no file to spare."""

REDIS_CURSORS = 16_384
"""Cursors of SCAN that are remembered. Each holds a key."""

REDIS_SCAN_KEYS = 1000
"""What SCAN looks through without COUNT. Each page costs a commit, so Redis's ten are too few."""

REDIS_MATCH_STEPS = 2**23
"""The lengths of a page's keys times that of the pattern. They are matched without a break."""
