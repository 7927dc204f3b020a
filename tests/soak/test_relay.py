import asyncio
from contextlib import AsyncExitStack, suppress

import pytest

from fides_bft.admin.local import free_addresses
from fides_bft.base.address import Address
from fides_bft.lab.harness.relay import Relay


async def echo(reader, writer):
    with suppress(OSError):
        while data := await reader.read(100):
            writer.write(data)
    writer.close()


async def heard_after(cut):
    """What comes back of bytes sent during a cut, once new connections work again."""

    async def dial(words):
        reader, writer = await asyncio.open_connection(address.host, address.port)
        stack.callback(writer.close)
        writer.write(words)
        assert await reader.readexactly(len(words)) == words
        return reader, writer

    async with AsyncExitStack() as stack:
        server = await asyncio.start_server(echo, "127.0.0.1", 0)
        stack.callback(server.close)
        relay, (address,) = Relay(Address(*server.sockets[0].getsockname())), free_addresses(1)
        await relay.open(address)
        stack.push_async_callback(relay.close)
        reader, writer = await dial(b"before")
        relay.cut(cut)
        writer.write(b"during")
        while not relay.hindered:
            await asyncio.sleep(0.001)
        relay.heal()
        await dial(b"after")
        try:
            return await asyncio.wait_for(reader.read(100), 0.2 if cut == "blackhole" else 60)
        except TimeoutError:
            return "silence"
        except ConnectionError:
            return b""


@pytest.mark.parametrize(
    ("cut", "heard"), [("reset", b""), ("stall", b"during"), ("blackhole", "silence")]
)
def test_each_cut_does_its_own_harm_and_heals(cut, heard):
    assert asyncio.run(heard_after(cut)) == heard
