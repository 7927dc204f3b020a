"""Calls with real deadlines, once a quorum is healthy and the load has stopped."""

from collections.abc import Collection

from fides_bft import limits
from fides_bft.client import positions
from fides_bft.replica.phase import Phase
from fides_bft.sim.client import SimClient
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.wire.requests import Request

_TIMEOUTS_S = 0.25, 0.5, 1.0, 2.0
_SLOWEST_CALL_DELAYS = 80
_MOST_REPEATED = 0.05
_SPARE_REPEATS = 4
"""For each client, which begins with no idea of how long a call takes."""


def probe(cluster: SimCluster, healthy: list[Host]) -> None:
    """With one more replica cut off from its peers, if the cluster can spare one."""
    random, committee = cluster.world.random, cluster.oracle.latest.committee
    client = random.choice(cluster.clients)
    if len(healthy) > committee.quorum and cluster.world.chance(0.5):
        lone = next((h for h in healthy if h.index == client.last_asked), healthy[0])
        healthy = [host for host in healthy if host is not lone]
        cluster.network.isolate(lone.index, range(len(cluster.hosts)))
        cluster.world.marks["probe beside a lone replica"] += 1
    _hurry(cluster, client, {host.index for host in healthy})
    arrive(cluster, healthy)
    cluster.network.cut.clear()
    cluster.healed_s = cluster.world.now_s


def check_resends(cluster: SimCluster) -> None:
    """For a run in which nothing went wrong."""
    requests = sum(client.completed for client in cluster.clients)
    repeats = sum(client.repeats for client in cluster.clients)
    if repeats > _MOST_REPEATED * requests + _SPARE_REPEATS * len(cluster.clients):
        raise Violation(Failure.EARLY_RESENDS, f"{requests} calls took {repeats} resends")


def _hurry(cluster: SimCluster, client: SimClient, healthy: Collection[int]) -> None:
    """A call with a short deadline may fail, but the next must not be wasted on the same replica.

    One that did reach a healthy replica may have been too short for this network, so the next gets
    longer, up to `_longest_s`.
    """
    timeout_s = cluster.world.random.choice(_TIMEOUTS_S)
    wasted, useless = 0, len(cluster.members()) - len(healthy)
    while error := _call(cluster, client, timeout_s):
        if timeout_s >= _longest_s(cluster):
            raise Violation(Failure.FAILED_CALL, f"a call failed beside a healthy quorum: {error}")
        if client.asked and client.asked.isdisjoint(healthy):
            wasted += 1
        else:
            wasted, timeout_s = 0, min(4 * timeout_s, _longest_s(cluster))
        if wasted > 2 * useless + 1:
            raise Violation(
                Failure.NO_FAILOVER,
                f"a client gave {wasted} calls of {timeout_s} s in a row to useless replicas",
            )


def _longest_s(cluster: SimCluster) -> float:
    """The default deadline, unless a hostile member of the quorum makes every round slow."""
    drivers = (host.node.driver for host in cluster.members() if host.is_correct and host.node)
    delay_s = max((driver.consensus.pacemaker.delay_s for driver in drivers if driver), default=0.0)
    return max(limits.TIMEOUT_S, _SLOWEST_CALL_DELAYS * delay_s)


def arrive(cluster: SimCluster, healthy: list[Host]) -> None:
    newcomer = SimClient(cluster, 0)
    newcomer.is_active = False
    cluster.clients.append(newcomer)
    reached = min((host.position() or 0 for host in healthy), default=0)
    dates: list[int] = []

    def note_date(_: Host, request: Request) -> None:
        if request.route == newcomer.route:
            dates.append(request.since)

    cluster.on_request.append(note_date)
    error = _call(cluster, newcomer, _longest_s(cluster))
    if error and (_may_mislead(cluster) or _was_overtaken(error, dates, reached)):
        error = _call(cluster, newcomer, _longest_s(cluster))
    if error:
        raise Violation(Failure.FAILED_FIRST_CALL, f"a new client's first call failed: {error}")


def _was_overtaken(error: BaseException, dates: list[int], reached: int) -> bool:
    """Whether it expired although it was dated as well as a client promises.

    Members that are readmitted one after another can fill shrunken records in a few commits. A new
    client may then have too few links that are older than the request to sign it afresh.
    """
    return "expired" in str(error) and min(dates, default=-1) >= reached - positions.slack()


def _may_mislead(cluster: SimCluster) -> bool:
    """A removed member that has not heard of it still vouches for the commit at which it stands."""
    removed = (
        host.node for host in cluster.hosts if host.is_correct and host not in cluster.members()
    )
    return any(node and node.phase == Phase.CLOSING for node in removed)


def _call(cluster: SimCluster, client: SimClient, timeout_s: float) -> BaseException | None:
    client.asked.clear()
    future = client.call(timeout_s, is_write=True)
    if not cluster.world.run(timeout_s + limits.STATUS_S, future.done):
        raise Violation(Failure.FAILED_CALL, "a call outlived its deadline")
    return future.exception()
