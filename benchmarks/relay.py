"""One party of a round on bare aiomqtt, with no parsing and no work: `relay.py PORT ROLE`."""

import asyncio
import random
import socket
import sys

import aiomqtt

RATE_HZ = 10
LEADER, MEMBERS = "supervisor:1", ("compensator:799", "compensator:709")
PAYLOAD = b"x" * 180


async def relay(port: int, role: str) -> None:
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:

        async def to_members(kind: bytes) -> None:
            for member in MEMBERS:
                await client.publish(f"varmesh/control/{LEADER}/{member}", kind + PAYLOAD)

        if role == "emulator":
            await client.subscribe("varmesh/plant/setpoint/+")
            async for message in client.messages:
                for bus in ("799", "709"):
                    await client.publish(f"varmesh/plant/measurement/{bus}", message.payload)
        await client.subscribe(f"varmesh/control/+/{role}")
        if role == LEADER:
            for _ in range(100_000):
                await asyncio.sleep(random.expovariate(RATE_HZ))
                await to_members(b'"request"')
                for _ in MEMBERS:
                    await anext(client.messages)
                await to_members(b'"update"')
        await client.subscribe(f"varmesh/plant/measurement/{role[-3:]}")
        number = 0
        async for message in client.messages:
            if message.payload.startswith(b'"request"'):
                await client.publish(f"varmesh/control/{role}/{LEADER}", PAYLOAD)
            elif message.payload.startswith(b'"update"') and role == MEMBERS[1]:
                number += 1
                setpoint = b'"setpoint_number":%d,%s' % (number, PAYLOAD)
                await client.publish("varmesh/plant/setpoint/709", setpoint)


if __name__ == "__main__":
    asyncio.run(relay(int(sys.argv[1]), sys.argv[2]))
