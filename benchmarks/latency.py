"""A pair's round over Mosquitto, against a bare aiomqtt relay with the same hops.

One listener times both: from a request on the broker to the first phasor that carries the next
setpoint's number. Noise makes every round move the inverter.
"""

import asyncio
import contextlib
import re
import sys
import time
from collections.abc import Iterator

import aiomqtt
import numpy as np

import relay
from figures import Figure
from testbeds import VARMESH, mosquitto, process, scratch, wait_for_first_round

_ROUNDS, _TURNS = 80, 6
_SCENARIO = f"""
[control]
rate_hz = {relay.RATE_HZ}
[[compensators]]
bus = "709"
[[faults]]
kind = "noise"
sigma_pu = 1e-4
"""


def run() -> Iterator[Figure]:
    ours_ms, peer_ms = [], []
    for _ in range(_TURNS):
        with scratch() as folder, mosquitto(folder) as port:
            (folder / "s.toml").write_text(_SCENARIO)
            words = ("up", "s.toml", "--no-dashboard", "--out", "run")
            with process(
                *VARMESH, *words, "--broker", f"mqtt://127.0.0.1:{port}", folder=folder
            ) as up:
                wait_for_first_round(up, folder / "run")
                ours_ms += asyncio.run(_listen(port))
            with contextlib.ExitStack() as parties:
                for role in ("emulator", *relay.MEMBERS, relay.LEADER):
                    party = process(sys.executable, relay.__file__, port, role, folder=folder)
                    parties.enter_context(party)
                    time.sleep(0.7)
                peer_ms += asyncio.run(_listen(port))
    for name, share in (("median", 50), ("p99", 99)):
        ours, peer = np.percentile(ours_ms, share), np.percentile(peer_ms, share)
        yield Figure(
            f"A pair's round against a bare relay, {name}",
            f"{ours / peer:.2f}× ({ours:.2f} ms, {peer:.2f} ms)",
            "within 1.2×" if share == 50 else "",
            bool(ours <= 1.2 * peer) if share == 50 else None,
        )


async def _listen(port: int) -> list[float]:
    lengths_ms: list[float] = []
    fired_at, number = None, None
    async with asyncio.timeout(120), aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe(f"varmesh/control/{relay.LEADER}/{relay.MEMBERS[0]}")
        await client.subscribe("varmesh/plant/measurement/709")
        async for message in client.messages:
            now = time.perf_counter()
            if b'"request"' in message.payload:
                fired_at = fired_at or now
            elif found := re.search(rb'"setpoint_number":(\d+)', message.payload):
                if fired_at and number not in (None, found[1]):
                    lengths_ms.append(1000 * (now - fired_at))
                if number != found[1]:
                    fired_at, number = None, found[1]
            if len(lengths_ms) == _ROUNDS:
                break
    return lengths_ms
