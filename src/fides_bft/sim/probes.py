"""Calls with real deadlines, once a quorum is healthy and the load has stopped."""

from collections.abc import Collection

from fides_bft import limits
from fides_bft.replica.phase import Phase
from fides_bft.sim.client import SimClient
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.sim.stage import Stage

_TIMEOUTS_S = 0.25, 0.5, 1.0, 2.0
_SLOWEST_CALL_DELAYS = 80
_MOST_REPEATED = 0.05
_SPARE_REPEATS = 4
"""For each client, which begins with no idea of how long a call takes."""


def probe(stage: Stage, healthy: list[Host]) -> None:
    """With one more replica cut off from its peers, if the cluster can spare one."""
    random, committee = stage.world.random, stage.oracle.latest.committee
    client = random.choice(stage.clients)
    if len(healthy) > committee.quorum and stage.world.chance(0.5):
        lone = next((h for h in healthy if h.index == client.last_asked), healthy[0])
        healthy = [host for host in healthy if host is not lone]
        stage.network.isolate(lone.index, range(len(stage.hosts)))
        stage.world.marks["probe beside a lone replica"] += 1
    _hurry(stage, client, {host.index for host in healthy})
    _arrive(stage)
    stage.network.cut.clear()
    stage.healed_s = stage.world.now_s


def check_resends(stage: Stage) -> None:
    """For a run in which nothing went wrong."""
    requests = sum(client.completed for client in stage.clients)
    repeats = sum(client.repeats for client in stage.clients)
    if repeats > _MOST_REPEATED * requests + _SPARE_REPEATS * len(stage.clients):
        raise Violation(Failure.EARLY_RESENDS, f"{requests} calls took {repeats} resends")


def _hurry(stage: Stage, client: SimClient, healthy: Collection[int]) -> None:
    """A call with a short deadline may fail, but the next must not be wasted on the same replica.

    One that did reach a healthy replica may have been too short for this network, so the next gets
    longer, up to `_longest_s`.
    """
    timeout_s = stage.world.random.choice(_TIMEOUTS_S)
    wasted, useless = 0, len(stage.members()) - len(healthy)
    while error := _call(stage, client, timeout_s):
        if timeout_s >= _longest_s(stage):
            raise Violation(Failure.FAILED_CALL, f"a call failed beside a healthy quorum: {error}")
        if client.asked and client.asked.isdisjoint(healthy):
            wasted += 1
        else:
            wasted, timeout_s = 0, min(4 * timeout_s, _longest_s(stage))
        if wasted > 2 * useless + 1:
            raise Violation(
                Failure.NO_FAILOVER,
                f"a client gave {wasted} calls of {timeout_s} s in a row to useless replicas",
            )


def _longest_s(stage: Stage) -> float:
    """The default deadline, unless a hostile member of the quorum makes every round slow."""
    terms = (host.node.term for host in stage.members() if host.is_correct and host.node)
    delay_s = max((term.consensus.pacer.delay_s for term in terms if term), default=0.0)
    return max(limits.TIMEOUT_S, _SLOWEST_CALL_DELAYS * delay_s)


def _arrive(stage: Stage) -> None:
    newcomer = SimClient(stage, 0)
    newcomer.is_active = False
    stage.clients.append(newcomer)
    error = _call(stage, newcomer, _longest_s(stage))
    if error and _may_mislead(stage):
        error = _call(stage, newcomer, _longest_s(stage))
    if error:
        raise Violation(Failure.FAILED_FIRST_CALL, f"a new client's first call failed: {error}")


def _may_mislead(stage: Stage) -> bool:
    """A removed member that has not heard of it still vouches for the commit at which it stands."""
    removed = (host.node for host in stage.hosts if host.is_correct and host not in stage.members())
    return any(node and node.phase == Phase.CLOSING for node in removed)


def _call(stage: Stage, client: SimClient, timeout_s: float) -> BaseException | None:
    client.asked.clear()
    future = client.call(timeout_s, is_write=True)
    if not stage.world.run(timeout_s + limits.STATUS_S, future.done):
        raise Violation(Failure.FAILED_CALL, "a call outlived its deadline")
    return future.exception()
