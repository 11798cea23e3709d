import asyncio
import logging
import re

import aiomqtt
import pytest

from varmesh.runtime.address import BrokerAddress
from varmesh.runtime.driver import running
from varmesh.runtime.mqtt import Connection

CONNACK = b"\x20\x02\x00\x00"


@pytest.mark.parametrize("turns", range(12))
def test_a_connection_can_be_cancelled_while_its_broker_goes_away(turns):
    async def scenario():
        writers = []

        async def accept(reader, writer):
            await reader.read(100)
            writer.write(CONNACK)
            writers.append(writer)

        async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
            broker = BrokerAddress("127.0.0.1", server.sockets[0].getsockname()[1])
            connection = Connection(broker, lambda *_: None, logging.getLogger(__name__))
            task = asyncio.create_task(connection.run())
            await asyncio.wait_for(connection.connected.wait(), 30)
            writers[0].transport.abort()
            for _ in range(turns):
                connection.publish("topic", b"")
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task], timeout=3)
            cancelled = task.cancelled()
            for writer in writers:
                writer.close()
        return cancelled

    assert asyncio.run(scenario())


def test_aiomqtt_still_has_the_private_parts_that_our_client_builds_on():
    async def scenario():
        client = aiomqtt.Client("127.0.0.1")
        assert client._client.on_socket_register_write == client._on_socket_register_write
        assert client._loop is asyncio.get_running_loop()
        assert isinstance(client._disconnected, asyncio.Future)

    asyncio.run(scenario())


def test_a_burst_beyond_what_is_published_at_once_arrives_whole_and_in_order():
    async def scenario():
        received, done = bytearray(), asyncio.Event()

        async def accept(reader, writer):
            await reader.read(100)
            writer.write(CONNACK)
            while b"<999>" not in received:
                received.extend(await reader.read(1 << 16))
            done.set()
            writer.close()

        async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
            broker = BrokerAddress("127.0.0.1", server.sockets[0].getsockname()[1])
            connection = Connection(broker, lambda *_: None, logging.getLogger(__name__))
            async with asyncio.timeout(30), running(connection.run()):
                await connection.connected.wait()
                for number in range(1000):
                    connection.publish("topic", b"<%d>" % number)
                    if number % 170 == 0:
                        await asyncio.sleep(0)
                await done.wait()
        return [*map(int, re.findall(rb"<(\d+)>", received))]

    assert asyncio.run(scenario()) == [*range(1000)]
