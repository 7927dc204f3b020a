"""Running a test inside the event loop, and waiting there."""

import asyncio
import functools

from fides_bft.net import loops
from tests.real.support import PATIENCE_S


def in_loop(test):
    @functools.wraps(test)
    def run(*arguments, **options):
        loops.run(asyncio.wait_for(test(*arguments, **options), PATIENCE_S))

    return run


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)
