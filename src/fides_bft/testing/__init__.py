"""A cluster in one process, for an application's own tests. It also catches non-determinism."""

from fides_bft.testing.cluster import Cluster
from fides_bft.testing.comparison import Nondeterminism

__all__ = ["Cluster", "Nondeterminism"]
