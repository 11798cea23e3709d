"""1,000 compensators on 10,000 buses, with default settings, over real sockets."""

import json
import time
from collections.abc import Iterator

import psutil

from feeders import write_scenario
from figures import Figure
from testbeds import VARMESH, process, scratch, series, wait_for_first_round

_SETTLING_S = 30


def run() -> Iterator[Figure]:
    for shape, bushy in (("long", False), ("bushy", True)):
        with scratch() as folder:
            scenario, peak = write_scenario(folder, 10_000, 1000, bushy=bushy), 0
            with process(*VARMESH, "up", scenario, "--out", "run", "--json", folder=folder) as up:
                end_s = wait_for_first_round(up, folder / "run") + _SETTLING_S
                launcher = psutil.Process(up.pid)
                while series(folder / "run")[-1][0] < end_s and up.poll() is None:
                    everyone = [launcher, *launcher.children()]
                    peak = max(peak, sum(each.memory_info().rss for each in everyone))
                    time.sleep(1)
            summary = json.loads((folder / "run" / "summary.json").read_text())
            losses_w = [row[1] for row in series(folder / "run") if row[0] <= end_s][-1]
            lines = (folder / "run" / "events.jsonl").read_text().splitlines()
        events = [event for event in map(json.loads, lines) if event["time_s"] > 5]
        alarms = sum(
            not e["ready"] or any(len(g["clusters"]) > 1 for g in e["leads"]) for e in events
        )
        gap_pct = 100 * (losses_w / summary["losses_optimum_w"] - 1)
        what = f"1,000 compensators on a {shape} feeder"
        yield Figure(
            f"{what}: gap 30 s after the first round",
            f"{gap_pct:.3f} % ({summary['rounds']:,} rounds, {alarms} false failures)",
            "within 0.5 %",
            gap_pct < 0.5 and not alarms,
        )
        yield Figure(
            f"{what}: all processes", f"{peak / 2**30:.2f} GiB", "under 2 GiB", peak < 2**31
        )
