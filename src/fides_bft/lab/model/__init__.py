"""A performance model: the shipped protocols and client, on modelled machines.

`fides_bft.sim` looks for faults, and does all the work of a replica. This looks for speed, and does
only what decides the order of events. It drives the real `EpochDriver`, `Consensus`, commit rules,
pacemaker, fetcher, enclave code and client `Session`, and charges measured costs for the rest. A
run is a function of its point and the costs. `ASSUMPTIONS` says what it takes for granted.
"""

ASSUMPTIONS = (
    "Each replica is one thread. It takes in all that has arrived, steps once, and is blocked"
    " while it syncs, calls its enclave or executes. A message leaves as soon as it is sent.",
    "Signatures, their checks, payload hashes and threshold operations are counted where the real"
    " code calls them, and charged at their measured cost. A repeat that the real process would"
    " find in its cache is free. Requests have their true size and no content.",
    "Messages, log records, syncs, enclave calls and executed requests are charged by size. Each"
    " protocol's own code is charged for each message and poll, as a line in the number of replicas"
    " through its mean cost at two sizes. The line is extrapolated past them.",
    "Each machine sends at 1 Gbit/s, which is assumed and not measured. Messages under 2 KiB pass"
    " its queue, and each link keeps its order. There is no loss, congestion control or limit on"
    " receiving. The LAN's round trip is 0.2 ms.",
    "Replicas and clients are dealt round the four regions in turn. The paper gives only the range"
    " of round trips, 80 to 270 ms, so those within it are ours: US-UAE 270, US-Singapore 220,"
    " US-Germany 140, UAE-Singapore 80, UAE-Germany 120, Singapore-Germany 160.",
    "Every delay varies by 2% at least, uniformly and for each message. A client is as far from a"
    " replica as another replica in its place would be.",
    "The product's limits hold: 1 MiB of requests in a vertex, and 64 requests or 8 MiB in flight"
    " from a client. A client that waits too long sends its request again to the next replica.",
    "Left out: checkpoints, garbage collection, the store's slowing past a million keys, pauses in"
    " reading from clients, and all periodic messages but the status.",
    "To stand beside a measured run, all replicas and one load generator queue for the same cores,"
    " without pre-emption, and links have no rate. The relays' work, switches of context, shared"
    " caches and contention for the one disk are left out.",
)
