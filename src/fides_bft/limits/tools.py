"""The bounds of operators' commands, of the files that they read, and of attestation's checks."""

from fides_bft.limits.enclave import KIB, MIB

BACKUP_PATIENCE_S = 600.0
"""A backup gives up after this long with no progress. The first release reports none but blocks."""

BACKUP_POLL_S = 0.1
"""How often it asks the replicas which snapshots they hold."""

BACKUP_ASK_AGAIN_S = 1.0
"""How long replicas may neither make nor offer its snapshot before it asks again. It doubles."""

SNAPSHOT_READ_S = 15.0
"""An old snapshot counts as being read this long after a block. A reader's sources take turns."""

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

OUTPUT_BYTES = 4 * MIB
"""Unwritten output of a replica or a gateway, for each stream. Past this the oldest lines go."""

OUTPUT_RETRY_S = 1.0
"""How often an output that fails is tried again, to say how many lines it has lost."""

LAST_WORDS_S = 0.6
"""How long an ending process waits for its output. It fits in `SHUTDOWN_S`'s last quarter."""

PROBE_PAUSE_S = 0.05
"""The least time between two readings for probes. All who ask meanwhile share the next, so a
replica's cost does not grow with their number or their pace."""

RECLAIM_FROM_BYTES = 16 * MIB
"""A cluster whose log has never grown by this much, and whose state is smaller, has no disk space
worth a checkpoint."""

RECLAIM_QUIET_S = 10
"""How long after the last write a cluster counts as quiet, and the least time between two
checkpoints that are made for their disk space. Replicas that differ in it meet less often."""

RECLAIM_BYTES_PER_S = 8 * MIB
"""The time between them is doubled until a snapshot at this pace fits in it."""

RECLAIM_CHECKPOINTS = 6
RECLAIM_PERIODS = 256
"""At most so many of them in so many of those periods, and one more however busy the cluster is.
That is three quiet spells, and holds a trickle of writes to 220 KiB/s of snapshots."""

RECLAIM_PAUSE_S = 0.02
"""Between the requests by which a replica has an idle cluster make the commits for those."""

DEAD_BYTES = 8 * MIB
"""The store is compacted once it is a quarter and this much larger than its snapshot."""

TOMBSTONES = 10_000
"""Deleted keys that a scan may have to step over, in a few milliseconds. With more, the store is
compacted at the next snapshot, or as soon as they are also a quarter of its keys."""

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
