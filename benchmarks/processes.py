"""How soon `varmesh up` controls, and what a compensator's process weighs."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import psutil

from figures import Figure
from testbeds import VARMESH, process, scratch, series, wait_for_first_round

_MIB = 1 << 20
_BUSY = '[control]\nrate_hz = 20\n[[faults]]\nkind = "noise"\nsigma_pu = 1e-4\n'
_BARE = (
    "import aiomqtt, pydantic, time\nclass Model(pydantic.BaseModel): x: int\n"
    "print(flush=True); time.sleep(60)"
)


def startup() -> Iterator[Figure]:
    lengths_s, bare_s = [], []
    for _ in range(3):
        with scratch() as folder:
            began = time.perf_counter()
            with process(*VARMESH, "up", "--out", "run", folder=folder) as up:
                wait_for_first_round(up, folder / "run")
                lengths_s.append(time.perf_counter() - began)
        began = time.perf_counter()
        program = _BARE.replace("time.sleep(60)", "")
        words = [sys.executable, "-c", program]
        for child in [subprocess.Popen(words, stdout=subprocess.DEVNULL) for _ in range(19)]:
            child.wait()
        bare_s.append(time.perf_counter() - began)
    ours, bare = statistics.median(lengths_s), statistics.median(bare_s)
    yield Figure(
        "`varmesh up` on IEEE 37, from the command to the first round",
        f"{ours:.1f} s ({ours / bare:.1f}× the {bare:.1f} s of 19 bare processes)",
        "under 8 s",
        ours < 8,
    )


def memory(minutes: float) -> Iterator[Figure]:
    with scratch() as folder:
        with process(sys.executable, "-c", _BARE, folder=folder) as bare:
            assert bare.stdout
            bare.stdout.readline()
            bare_mib = psutil.Process(bare.pid).memory_info().rss / _MIB
        (folder / "s.toml").write_text(_BUSY)
        with process(
            *VARMESH, "up", "s.toml", "--no-dashboard", "--out", "run", folder=folder
        ) as up:
            wait_for_first_round(up, folder / "run")
            children = psutil.Process(up.pid).children()
            compensators = [child for child in children if "compensator" in child.cmdline()]
            sizes_mib = []
            for share in (0.1, 0.9):
                time.sleep(60 * minutes * share)
                sizes_mib.append([child.memory_info().rss / _MIB for child in compensators])
            rounds = series(folder / "run")[-1][4]
    largest = max(sizes_mib[1])
    growth = max(late - early for early, late in zip(*sizes_mib, strict=True))
    yield Figure(
        "The largest compensator process",
        f"{largest:.1f} MiB ({largest / bare_mib:.2f}× a bare process's {bare_mib:.1f} MiB)",
        "under 45 MiB",
        largest < 45,
    )
    yield Figure(
        f"Its growth over the last nine tenths of {minutes:g} minutes ({rounds:,.0f} rounds)",
        f"{growth:.2f} MiB",
        "none (under 0.5 MiB)",
        growth < 0.5,
    )
