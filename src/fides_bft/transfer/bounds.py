"""The bounds of importing and exporting, each with its reason."""

from fides_bft.limits import KIB, MIB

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
