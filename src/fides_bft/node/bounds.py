"""The bounds of monitoring, each with its reason."""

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
