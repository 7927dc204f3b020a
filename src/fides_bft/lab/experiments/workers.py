"""Simulating points in child processes: a new one for each, so that none inherits a large heap."""

import gc
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Generator, Iterable
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import cast

from fides_bft.base.signals import STOP_SIGNALS, signals_held
from fides_bft.errors import FidesError
from fides_bft.lab.model.costs import Costs
from fides_bft.lab.model.run import simulate
from fides_bft.lab.points import Point, Result

_ORPHAN_S = 0.2


def simulate_all(
    points: Iterable[Point], costs: Costs, jobs: int
) -> Generator[tuple[Point, Result | str], None, None]:
    """Each result as it comes, or why there is none. Closing this kills the children."""
    context, waiting = multiprocessing.get_context("fork"), deque(points)
    running: dict[Connection, tuple[Point, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                point, (ours, theirs) = waiting.popleft(), context.Pipe(duplex=False)
                child = context.Process(target=_work, args=(point, costs, theirs, os.getpid()))
                with theirs, signals_held():
                    child.start()
                    running[ours] = point, child
            for pipe in cast(list[Connection], wait(list(running))):
                try:
                    outcome = pipe.recv()
                except EOFError:
                    outcome = "its process died, perhaps for lack of memory"
                point, ended = running.pop(pipe)
                pipe.close()
                ended.join()
                yield point, outcome
    finally:
        for _, unfinished in running.values():
            unfinished.kill()
            unfinished.join()


def _work(point: Point, costs: Costs, pipe: Connection, parent: int) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    # A parent that is killed cannot stop us, and we hold its lock on the folder.
    signal.signal(signal.SIGALRM, lambda *_: os.getppid() == parent or os._exit(1))
    signal.setitimer(signal.ITIMER_REAL, _ORPHAN_S, _ORPHAN_S)
    gc.disable()
    try:
        pipe.send(simulate(point, costs))
    except FidesError as error:
        pipe.send(str(error))
    except Exception as error:
        pipe.send(repr(error))
