"""The emulator's step, against power-grid-model and pandapower.

One setpoint changes, the power flow is solved to 1e-8 pu, and the voltages are read. Each peer
keeps its model between steps and uses its fastest exact method. Turns alternate, so that all see
the same machine.
"""

import itertools
import random
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandapower
import power_grid_model as pgm

from feeders import NOMINAL_KV, Feeder, feeder
from figures import Disagreement, Figure
from varmesh.grid.model import Complexes, Floats
from varmesh.powerflow import PowerFlow

Answer = Complexes | dict[str, Floats]
"""Voltages in the form that the solver gives them."""
Step = Callable[[int, float], Answer]

_TOLERANCE_PU = 1e-8
_OHM_PER_PU = NOMINAL_KV**2
_STEPS = {36: 400, 1_200: 100, 10_000: 30, 100_000: 6}
_TURNS = 7


def run() -> Iterator[Figure]:
    for buses, count in _STEPS.items():
        model, chance = feeder(buses), random.Random(3)
        sites = chance.sample(range(1, buses), max(8, buses // 10))
        steps = {
            "varmesh": _varmesh(model, sites),
            "iterative current": _power_grid_model(model, sites, "iterative_current"),
            "Newton": _power_grid_model(model, sites, "newton_raphson"),
        }
        if buses <= 1_200:
            steps["pandapower"] = _pandapower(model, sites)
        turns = [
            [(chance.randrange(len(sites)), chance.uniform(0, 40)) for _ in range(count)]
            for _ in range(_TURNS)
        ]
        times = _race(steps, turns)
        ours_s = times.pop("varmesh")
        peers = {"pandapower": (times.pop("pandapower"), 50)} if "pandapower" in times else {}
        method = min(times, key=times.__getitem__)
        peers[f"power-grid-model ({method})"] = times[method], 5
        for peer, (peer_s, factor) in reversed(peers.items()):
            yield Figure(
                f"Step at {buses:,} buses, against {peer}",
                f"{peer_s / ours_s:.1f}× ({ours_s * 1e3:.3g} ms, {peer_s * 1e3:.3g} ms)",
                f"{factor}×",
                peer_s / ours_s >= factor,
            )


def _race(steps: dict[str, Step], turns: list[list[tuple[int, float]]]) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in steps}
    for turn, changes in enumerate(turns):
        answers = {}
        for name, step in steps.items():
            for site, q_kvar in changes[:20] if turn and name == "pandapower" else changes:
                began = time.perf_counter()
                answers[name] = step(site, q_kvar)
                times[name].append(time.perf_counter() - began)
        for name, answer in answers.items() if turn == 0 else ():
            if isinstance(answer, dict):
                answer = answer["u_pu"] * np.exp(1j * answer["u_angle"])
            if (error := np.abs(answer - answers["varmesh"]).max()) > 10 * _TOLERANCE_PU:
                raise Disagreement(f"{name} differs from varmesh by {error:.1e} pu")
    return {name: statistics.median(each[len(turns[0]) :]) for name, each in times.items()}


def _varmesh(model: Feeder, sites: list[int]) -> Step:
    flow, names = PowerFlow(model.grid(), tolerance_pu=_TOLERANCE_PU), list(map(str, sites))
    flow.solve()

    def step(site: int, q_kvar: float) -> Answer:
        return flow.adjust({names[site]: q_kvar}).voltage_pu

    return step


def _power_grid_model(model: Feeder, sites: list[int], method: str) -> Step:
    count, ids = len(model.parent), itertools.count()

    def table(kind: str, size: int, **columns: object) -> np.ndarray:
        rows = pgm.initialize_array("input", kind, size)
        rows["id"] = list(itertools.islice(ids, size))
        for name, values in columns.items():
            rows[name] = values
        return rows

    ohm, load_va = np.array(model.impedance_pu) * _OHM_PER_PU, np.array(model.load_pu) * 1e6
    others, power = np.arange(1, count + 1), {"status": 1, "type": pgm.LoadGenType.const_power}
    ends = {"from_node": model.parent, "to_node": others, "from_status": 1, "to_status": 1}
    loads = {"p_specified": load_va.real, "q_specified": load_va.imag}
    tables = {
        "node": table("node", count + 1, u_rated=NOMINAL_KV * 1e3),
        "line": table("line", count, **ends, r1=ohm.real, x1=ohm.imag, c1=0, tan1=0),
        "sym_load": table("sym_load", count, node=others, **power, **loads),
        "sym_gen": table("sym_gen", len(sites), node=sites, **power, p_specified=0, q_specified=0),
        "source": table("source", 1, node=0, status=1, u_ref=1, sk=1e40),
    }
    peer, change = pgm.PowerGridModel(tables), pgm.initialize_array("update", "sym_gen", 1)
    wanted = {"node": ["u_pu", "u_angle"]}

    def step(site: int, q_kvar: float) -> Answer:
        change["id"], change["q_specified"] = tables["sym_gen"]["id"][site], q_kvar * 1e3
        peer.update(update_data={"sym_gen": change})
        return peer.calculate_power_flow(
            error_tolerance=_TOLERANCE_PU, calculation_method=method, output_component_types=wanted
        )["node"]

    return step


def _pandapower(model: Feeder, sites: list[int]) -> Step:
    net, count = pandapower.create_empty_network(), len(model.parent)
    ohm, load_mva = np.array(model.impedance_pu) * _OHM_PER_PU, np.array(model.load_pu)
    others = np.arange(1, count + 1)
    pandapower.create_buses(net, count + 1, NOMINAL_KV)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines_from_parameters(net, model.parent, others, 1, ohm.real, ohm.imag, 0, 1)
    pandapower.create_loads(net, others, load_mva.real, load_mva.imag)
    pandapower.create_sgens(net, sites, 0, 0)
    options = {"numba": True, "tolerance_mva": _TOLERANCE_PU}
    pandapower.runpp(net, **options)
    recycle = {"bus_pq": True, "trafo": False, "gen": False}

    def step(site: int, q_kvar: float) -> Answer:
        net.sgen.at[site, "q_mvar"] = q_kvar / 1e3
        pandapower.runpp(net, recycle=recycle, **options)
        return {
            "u_pu": net.res_bus.vm_pu.values,
            "u_angle": np.radians(net.res_bus.va_degree.values),
        }

    return step
