"""Setting a run up, and judging it."""

import traceback
from collections.abc import Callable
from statistics import fmean

from fides_bft import limits
from fides_bft.errors import ConfigError
from fides_bft.replica.execution.progress import Progress
from fides_bft.sim import bounds, durability
from fides_bft.sim import cluster as sim_cluster
from fides_bft.sim.client import SimClient
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.failures import UNSAFE, Failure, Violation
from fides_bft.sim.host import Host
from fides_bft.sim.hostile import HostileHost
from fides_bft.sim.phases import Phases
from fides_bft.sim.picture import picture
from fides_bft.sim.scenario import Result, Scenario


def prepare(scenario: Scenario) -> SimCluster:
    """A running cluster with its clients, before any time has passed."""
    if not 1 <= scenario.replicas <= limits.MEMBERS:
        raise ConfigError(f"a cluster has from 1 to {limits.MEMBERS} replicas")
    cluster = sim_cluster.found(scenario)
    faults = cluster.genesis.committee.faults
    absent = max(scenario.crashed, scenario.starve_leaders)
    if absent + scenario.hostile > faults:
        raise ConfigError(f"{scenario.replicas} replicas survive {faults} crashed or hostile")
    cluster.hosts += [
        (HostileHost if index < scenario.hostile else Host)(cluster, index, cluster.genesis)
        for index in range(scenario.replicas)
    ]
    for host in cluster.hosts[: scenario.replicas - absent]:
        host.start()
    cluster.unreliable += [host for host in cluster.hosts if not (host.node and host.is_correct)]
    for host in cluster.hosts[scenario.hostile :][: scenario.spare_enclaves]:
        host.enclave.is_dead = True
        cluster.world.after(
            cluster.world.random.uniform(0, 20) * cluster.network.mean_delay_s, host.enclave.stop
        )
    cluster.clients += [SimClient(cluster, index) for index in range(len(cluster.client_keys))]
    return cluster


def simulate(scenario: Scenario) -> Result:
    with bounds.shrunk(scenario.limits):
        return play(prepare(scenario))


def simulate_and_draw(scenario: Scenario) -> tuple[Result, str | None]:
    """The picture is of the last rounds under load, or else of where the run failed."""
    with bounds.shrunk(scenario.limits):
        cluster, drawn = prepare(scenario), []
        result = play(cluster, lambda: drawn.append(picture(cluster)))
    return result, drawn[0] if drawn and not result.failure else picture(cluster)


def play(cluster: SimCluster, at_last_round: Callable[[], None] = lambda: None) -> Result:
    failure = _failure_of(lambda: Phases(cluster).run(at_last_round))
    if failure and failure.kind not in UNSAFE:  # A lost write is the graver fault.
        lost = _failure_of(lambda: durability.check_disks(cluster))
        failure = lost if lost and lost.kind in UNSAFE else failure
    oracle = cluster.oracle
    last = oracle.history[max(oracle.history)] if oracle.history else Progress()
    delays = fmean(oracle.delays_s) / cluster.network.mean_delay_s if oracle.delays_s else None
    return Result(
        agreed=failure is None or failure.kind not in UNSAFE,
        progressed=failure is None,
        failure=None if failure is None else str(failure),
        digest=last.digest.hex(),
        commits=last.position,
        requests=sum(client.completed for client in cluster.clients),
        mean_commit_delays=None if delays is None else round(delays, 3),
        marks=cluster.world.marks,
        kind=failure.kind if failure else None,
    )


def _failure_of(action: Callable[[], None]) -> Violation | None:
    try:
        action()
    except Violation as violation:
        return violation
    except ConfigError:
        raise
    except Exception as error:  # A fault in the code under test, which must be replayable too.
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Violation(Failure.EXCEPTION, f"{error!r} at {place.filename}:{place.lineno}")
    return None
