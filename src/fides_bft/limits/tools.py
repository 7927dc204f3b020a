"""The bounds of operators' commands, of the files that they read, and of attestation's checks."""

from fides_bft.limits.enclave import KIB, MIB

BACKUP_PATIENCE_S = 600.0
"""A backup gives up after this long with no progress. The first release reports none but blocks."""

BACKUP_POLL_S = 0.1
"""How often it asks the replicas which snapshots they hold."""

BACKUP_ASK_AGAIN_S = 1.0
"""How long replicas may neither make nor offer its snapshot before it asks again. It doubles."""

EXPORT_TRIES = 3
EXPORT_PATIENCE_S = 300.0
"""An export that the writes outrun starts again, once they slow down or after this long."""

PROGRESS_S = 10.0
PROGRESS_MAX_S = 60.0
"""The first and the longest pause between a job's lines of progress, where there is no terminal."""

READINESS_S = 2.0
"""How long members get to show that they are ready, before an approval that needs them."""

GOVERNANCE_TRIES = 5
"""An operator's command is signed again this often, if the epoch keeps changing under it."""

SHUTDOWN_S = 4.0
"""A child process that takes longer to stop is killed."""

CHAIN_CERTIFICATES = 8
"""The longest chain in use, Nitro's, has five."""

ENDORSEMENT_FILES = 256
"""In one folder: enough for a certificate from each member's machine, and the chains and lists."""

ENDORSEMENT_S = 20.0
"""For all the requests to a vendor's service that one piece of evidence needs."""

ENDORSEMENT_CACHE_S = 3600.0
"""How long a service's answer is used without asking again. Vendors sign theirs for days."""

ENDORSEMENT_RETRY_S = 10.0
ENDORSEMENT_RETRY_MAX_S = 300.0
"""The first and the longest pause after a service has failed. AMD's throttles repeats."""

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

INIT_REPLICAS = 100
"""Replicas that one command founds. It promises to use no more ports than this."""

CONFIG_BYTES = 4 * MIB
"""A settings or key file: room for the most members and clients."""
