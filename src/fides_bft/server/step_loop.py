"""Runs the event loop and the node's steps, and keeps links alive through a slow call.

A step begins as one of the loop's callbacks. Before anything that may be slow it pauses, the loop
returns, and the rest of the step runs outside it, still on the main thread. So a standby thread can
run the loop meanwhile. Leaving the loop costs a dozen system calls, which quick steps are spared.

One lock gives the loop to one thread at a time, and the main thread lets go of it only while it is
in the application. Callbacks may read the node during a step, since it then stands still, but must
put any change off with `when_idle`.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Coroutine, Hashable, Iterator
from typing import Any

from fides_bft import limits
from fides_bft.net import loops
from fides_bft.replica.execution.stopwatch import Stopwatch


class StepLoop(Stopwatch):
    def __init__(self) -> None:
        self.is_stepping = False
        self.on_slow: Callable[[str, float, bool], None] = lambda *_: None
        """Hears, now and then, what has run for how long, and whether it has ended."""
        self._loop = loops.new_loop()
        self._lock = threading.Lock()
        self._is_wanted_back = False
        self._closed = threading.Event()
        self._rest: Iterator[None] | None = None
        """Of a step that waits for the loop to return."""
        self._is_outside = False
        self._put_off: dict[Hashable, Callable[[], None]] = {}
        self._what = ""
        self._started_s = self._served_s = 0.0

    def run(self, main: Coroutine[Any, Any, None]) -> None:
        loop, standby = self._loop, threading.Thread(target=self._stand_by, name="standby")
        with asyncio.Runner(loop_factory=lambda: loop) as runner, self._lock:
            task = runner.get_loop().create_task(main)
            task.add_done_callback(lambda _: loop.stop())
            standby.start()
            try:
                while not task.done():
                    loop.run_forever()
                    if self._rest:
                        self._go_on(self._rest)
            finally:
                self._closed.set()
                standby.join()
        task.result()

    def take(self, step: Iterator[None]) -> None:
        """Call from the loop, while no step is under way. It yields before what may be slow."""
        self.is_stepping = True
        for _ in step:
            self._rest = step
            self._loop.stop()
            return
        self._finish()

    def when_idle(self, key: Hashable, action: Callable[[], None]) -> None:
        """At once, or in this order after the step under way. It replaces any with this key."""
        if self.is_stepping:
            self.cancel(key)
            self._put_off[key] = action
        else:
            action()

    def cancel(self, key: Hashable) -> None:
        self._put_off.pop(key, None)

    def start(self, what: str) -> None:
        self._what, self._started_s = what, time.monotonic()
        if self._is_outside:
            self._lock.release()

    def elapsed_s(self) -> float:
        return time.monotonic() - self._started_s

    def stop(self) -> float:
        if self._is_outside and not self._lock.acquire(blocking=False):
            self._is_wanted_back = True
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._lock.acquire()
            self._is_wanted_back = False
        now_s = time.monotonic()
        if (took_s := now_s - self._started_s) > limits.SLOW_CALL_S:
            self.on_slow(self._what, took_s, True)
        if self._is_outside and now_s - self._served_s > limits.SLOW_CALL_S:
            self._serve_once()  # Many short calls would give the standby no chance.
        return took_s

    def _go_on(self, rest: Iterator[None]) -> None:
        self._rest, self._served_s, self._is_outside = None, time.monotonic(), True
        asyncio._set_running_loop(self._loop)  # What the node sends may set timers.
        try:
            for _ in rest:
                pass
            self._is_outside = False
            self._finish()
        finally:
            asyncio._set_running_loop(None)

    def _finish(self) -> None:
        self.is_stepping = False
        while self._put_off:
            self._put_off.pop(next(iter(self._put_off)))()

    def _serve_once(self) -> None:
        asyncio._set_running_loop(None)
        self._loop.stop()
        self._loop.run_forever()
        asyncio._set_running_loop(self._loop)
        self._served_s = time.monotonic()

    def _stand_by(self) -> None:
        while not self._closed.wait(limits.STANDBY_S):
            if self.elapsed_s() > limits.SLOW_CALL_S and self._lock.acquire(blocking=False):
                try:
                    while not self._is_wanted_back:
                        self.on_slow(self._what, self.elapsed_s(), False)
                        timer = self._loop.call_later(limits.STANDBY_S, self._loop.stop)
                        self._loop.run_forever()
                        timer.cancel()
                finally:
                    self._lock.release()
