"""Bounds on replicated objects. All replicas must use the same ones."""

from fides_bft import limits

OBJECT_DEPTH = 32
"""Containers within containers. Far below Python's own limit, so no replica's stack decides."""

OBJECT_DIGITS = 1000
"""A number in an argument, and a Decimal's exponent. Arithmetic on longer ones can take minutes."""

OBJECT_CHUNK_BYTES = 32 * limits.KIB
"""About how much of an object's snapshot is encoded or decoded at once."""
