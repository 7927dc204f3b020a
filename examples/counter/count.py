"""Adds to the counter in ./cluster, with the blocking client and then with asyncio."""

import asyncio

from counter import Counter


async def add_at_once(calls: int) -> int:
    async with Counter.connect_async("cluster") as counter:
        await asyncio.gather(*(counter.call(Counter.add, 1) for _ in range(calls)))
        return await counter.call(Counter.value)


if __name__ == "__main__":
    with Counter.connect("cluster") as counter:
        print(counter.add(5))
    print(asyncio.run(add_at_once(100)))
