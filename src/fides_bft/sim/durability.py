"""Would every acknowledged write outlive a power cut, if one came now?

A write was acknowledged by at least one correct replica, which had synced all that it rests on. So
we start a copy of each replica, with no network, from only what its disk has promised to keep. The
run itself is not disturbed, and may have stalled.
"""

from collections.abc import Callable
from logging import CRITICAL, Logger
from typing import cast

from fides_bft.errors import Halt
from fides_bft.replica.node import Node
from fides_bft.replica.ports import EnclavePort, Outbox, Ports
from fides_bft.sim.app import SimApps
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.disk import SimDisk
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.sim.world import World


class _Absent:
    """An enclave that is out of reach, and an outbox that leads nowhere."""

    generation = 0
    identity = None

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_: None


def check_disks(cluster: SimCluster) -> None:
    if not cluster.protocol.logs_every_vote:
        return
    missing, kind = dict(cluster.oracle.acknowledged), Failure.LOST_WRITE
    correct = [host for host in cluster.hosts if host.is_correct and host.life]
    for host in sorted(correct, key=lambda host: -(host.position() or 0)):
        if not missing:
            break
        try:
            node, entries = _restart_copy(host)
        except Halt:
            continue
        missing = {n: command for n, command in missing.items() if entries[n - 1 : n] != [command]}
        if (driver := node.driver) and host.index not in cluster.oracle.fragile:
            is_short = (
                driver.consensus.dag.top < driver.dag_store.top and not driver.consensus.has_ended
            )
            kind = Failure.SHORT_REPLAY if is_short else kind
    if missing:
        raise Violation(
            kind,
            f"after a power cut no correct replica would regain {len(missing)} acknowledged"
            f" writes, from {missing[min(missing)]!r} on",
        )


def _restart_copy(host: Host) -> tuple[Node, list[bytes]]:
    cluster, world = host.cluster, World(0)
    disk = SimDisk(world)
    disk.replace_with({name: bytes(file.durable) for name, file in host.disk.files.items()})
    apps = SimApps(world, cluster.scenario.durable, cluster.scenario.ballast_bytes)
    apps.saves = host.apps.saves[:1]
    enclave, outbox = cast(EnclavePort, _Absent()), cast(Outbox, _Absent())
    identity, logger = cluster.identities[host.index], Logger("sim", CRITICAL)
    ports = Ports(host.trusted_epoch, lambda _: None, identity, disk, enclave, apps, outbox, logger)
    node = Node(ports, cluster.protocol)
    node.replay()
    if (driver := node.driver) and (own := host.last_vertex) and own.epoch == driver.epoch.number:
        proposal = driver.dag_store.last_proposal
        if host.enclave.keys.sealed and proposal and proposal.led_to(own.header):
            driver.consensus.replay(own)  # As the enclave would sign it again.
    while node.step(0.0, 0) <= 0:
        pass
    return node, apps.current.entries
