"""One run: faults, then a healed phase that must commit, then silence."""

import traceback
from collections.abc import Callable
from statistics import fmean

from fides_bft import limits
from fides_bft.errors import ConfigError
from fides_bft.node.node import Node
from fides_bft.replica.progress import Progress
from fides_bft.sim import stage as stages
from fides_bft.sim.client import SimClient
from fides_bft.sim.faults import Mischief
from fides_bft.sim.host import Host
from fides_bft.sim.hostile import HostileHost
from fides_bft.sim.oracle import Violation
from fides_bft.sim.picture import picture
from fides_bft.sim.scenario import Result, Scenario
from fides_bft.sim.stage import Stage
from fides_bft.sim.world import World

_PATIENCE_S = 60.0
_SHORT_PATIENCE_S = 10.0


class _Stall(Exception):
    pass


def prepare(scenario: Scenario) -> Stage:
    """A running cluster with its clients, before any time has passed."""
    if not 1 <= scenario.replicas <= limits.MEMBERS:
        raise ConfigError(f"a cluster has from 1 to {limits.MEMBERS} replicas")
    stage = stages.found(scenario)
    faults = stage.genesis.committee.faults
    absent = max(scenario.crashed, scenario.starve_leaders)
    if absent + scenario.hostile > faults:
        raise ConfigError(f"{scenario.replicas} replicas survive {faults} crashed or hostile")
    stage.hosts += [
        (HostileHost if index < scenario.hostile else Host)(stage, index, stage.genesis)
        for index in range(scenario.replicas)
    ]
    for host in stage.hosts[: scenario.replicas - absent]:
        host.start()
    for host in stage.hosts[scenario.hostile :][: scenario.spare_enclaves]:
        host.enclave.is_dead = True
        stage.world.after(
            stage.world.random.uniform(0, 20) * stage.network.mean_delay_s, host.enclave.stop
        )
    stage.clients += [SimClient(stage, index) for index in range(len(stage.client_keys))]
    return stage


def simulate(scenario: Scenario) -> Result:
    return play(prepare(scenario))


def simulate_and_draw(scenario: Scenario) -> tuple[Result, str | None]:
    """The picture is of the last rounds under load, or else of where the run failed."""
    stage, drawn = prepare(scenario), []
    result = play(stage, lambda: drawn.append(picture(stage)))
    return result, drawn[0] if drawn and not result.failure else picture(stage)


def play(stage: Stage, at_last_round: Callable[[], None] = lambda: None) -> Result:
    failure: BaseException | None = None
    try:
        _phases(stage, at_last_round)
    except _Stall as error:
        stage.world.marks["stall past the limits"] += stage.may_stall
        failure = None if stage.may_stall else error
    except Violation as error:
        failure = error
    except ConfigError:
        raise
    except Exception as error:  # A fault in the code under test, which must be replayable too.
        place = traceback.extract_tb(error.__traceback__)[-1]
        failure = _Stall(f"{error!r} at {place.filename}:{place.lineno}")
    oracle = stage.oracle
    last = oracle.history[max(oracle.history)] if oracle.history else Progress()
    delays = fmean(oracle.delays_s) / stage.network.mean_delay_s if oracle.delays_s else None
    return Result(
        agreed=not isinstance(failure, Violation),
        progressed=failure is None,
        failure=None if failure is None else str(failure),
        digest=last.digest.hex(),
        commits=last.position,
        requests=sum(client.completed for client in stage.clients),
        mean_commit_delays=None if delays is None else round(delays, 3),
        marks=stage.world.marks,
    )


def _phases(stage: Stage, at_last_round: Callable[[], None]) -> None:
    scenario, world, delay_s = stage.scenario, stage.world, stage.network.mean_delay_s

    def hosts() -> list[Host]:
        return [host for host in stage.members() if host.node and host.is_correct]

    def nodes() -> list[Node]:
        return [host.node for host in hosts() if host.node]

    def wait(until: Callable[[], bool], failure: str, patience_s: float = _PATIENCE_S) -> None:
        give_up_s = world.now_s + (_SHORT_PATIENCE_S if stage.may_stall else patience_s)
        while not until():
            if world.now_s > give_up_s:
                raise _Stall(f"{failure}: {_describe(hosts(), world.now_s)}")
            world.run(delay_s)

    def is_seated(node: Node) -> bool:
        term = node.term
        return bool(
            term and term.epoch.number == stage.oracle.latest.number and term.consensus.is_seated
        )

    if scenario.faults:
        mischief = Mischief(stage)
        world.run(scenario.faulty_delays * delay_s)
        mischief.heal()
        wait(lambda: mischief.operators.is_done, "a change never took effect")
        wait(
            lambda: all(h.enclave.is_dead or is_seated(h.node) for h in hosts() if h.node),
            "an enclave was never admitted",
        )

    wait(lambda: all(node.term for node in nodes()), "a replica follows no epoch")
    goal = stage.oracle.latest.number, max(h.consensus.dag.top for h in hosts()) + scenario.rounds
    wait(
        lambda: all((n.progress.epoch, n.progress.cursor.anchor) >= goal for n in nodes()),
        f"stalled short of round {goal[1]}",
        _PATIENCE_S + 10 * scenario.rounds * delay_s,
    )
    at_last_round()

    for client in stage.clients:
        client.is_active = False
    wait(lambda: not any(client.pending for client in stage.clients), "a call never ended")

    position = max(node.progress.position for node in nodes())
    wait(lambda: all(n.progress.position >= position for n in nodes()), "never came level")
    if not scenario.hostile:  # A hostile host can always begin another round.
        _await_silence(world, hosts())
    for host in hosts():
        stage.oracle.check_ledger(host.index, host.apps.current.entries)


def _await_silence(world: World, hosts: list[Host]) -> None:
    before = None
    for _ in range(round(_PATIENCE_S / limits.STATUS_S)):
        now = set(map(_standing, hosts))
        if now == before and len(now) == 1:
            return
        before = now
        world.run(limits.STATUS_S)
    raise _Stall(f"never fell silent: {_describe(hosts, world.now_s)}")


def _standing(host: Host) -> str:
    if host.node is None:
        return "nothing"
    round, progress = host.node.term and host.consensus.dag.top, host.node.progress
    return f"epoch {progress.epoch}, round {round}, commit {progress.position}"


def _describe(hosts: list[Host], now_s: float) -> str:
    return "; ".join(
        f"replica {host.index} at {_standing(host)} ({host.node.trouble(now_s) or 'ready'})"
        for host in hosts
        if host.node
    )
