"""What a process lets in. No other party needs the same values."""

from fides_bft.limits.enclave import KIB, MIB

# Accepting

RESERVED_FILES = 320
"""Open files that a replica keeps from its listener, besides one for dialling each member: the
store's 160, logs, snapshots, the enclave, the metrics, and connections that are closing.
"""

LEAST_CONNECTIONS = 64
"""With files for fewer than this, besides its members' links, a process does not start."""

ACCEPTS_PER_TURN = 64
HANDSHAKES_PER_TURN = 8
"""In one turn of the loop. Accepting is cheap, but each TLS handshake takes about a millisecond."""

ACCEPT_RETRY_S = 0.1
"""The pause after the system refuses to accept a connection, as when it is out of files."""

STRANGERS = 1024
STRANGER_GRACE_S = 1.0
"""Connections that hold TLS state and have yet to prove who they are, and how long each is safe
from newer ones of its own address: two round trips on the longest links.
"""

WARNING_S = 10.0
"""A warning that others can cause at will is logged at most this often."""

# Clients' links

CLIENT_LINKS = 4096
"""Of all keys together, if there are files enough. At most REPLAY_SESSIONS."""

EVICTED_S = 3.0
"""A client that lost its link to another stays away for up to twice this long, which is less than
a call's default deadline. If it comes back sooner than this, it displaces none of its own key.
"""

CLIENT_HELD_BYTES = 256 * MIB
UNCOUNTED_BYTES = 16 * KIB
"""Unsent and undelivered bytes of all clients' links, and what each may hold without counting."""

WRITE_SLICE_BYTES = 64 * KIB
"""What a link gives to TLS at once, whose buffers never shrink from the most that they held."""

CLIENT_TURN_S = 0.005
CLIENT_TURN_MAX_S = 0.05
"""Time for clients' messages in one turn of the loop. Between these, they get as long as all else
took in the turn before.
"""

HEARTBEATS_PER_TURN = 128
"""About two milliseconds' work."""
