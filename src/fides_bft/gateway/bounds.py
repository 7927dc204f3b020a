"""The gateway's bounds, each with its reason."""

from fides_bft.limits import KEY_BYTES, KIB, MIB

GATEWAY_SECRET_BYTES = KIB
"""The secret travels in a header, in base64 at worst."""

GATEWAY_OPERATIONS = 128
"""Values of the metrics' `operation` label: more than there are routes and commands."""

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

HTTP_ACCEPT_RETRY_S = 0.5
"""The pause after the system refuses to accept a connection, as when it is out of files."""

HTTP_SHUTDOWN_S = 1.0
"""How long requests under way get to finish when the gateway stops."""
