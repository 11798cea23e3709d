"""A run's result beside the centralized optimum, computed from its recording alone."""

import math
from typing import Any

from varmesh.errors import VarmeshError
from varmesh_testbed.conditions import Conditions
from varmesh_testbed.recovery import fault_costs
from varmesh_testbed.runs import Run

Summary = dict[str, Any]


def summarise(run: Run) -> Summary:
    if not len(run.series["time_s"]):
        raise VarmeshError(f"{run.folder} holds no state of the grid: it ended before it began")
    conditions = Conditions(run.study)
    for event in run.events:
        conditions.on_event(event)
    final = {name: float(column[-1]) for name, column in run.series.items()}
    optimum_w = conditions.optimum_w(final["time_s"])
    attainable_w = optimum_w
    if conditions.faults_at(final["time_s"]):
        attainable_w = conditions.optimum_w(final["time_s"], outages=True)
    return {
        "losses_initial_w": _known(run.study.losses_uncompensated_w),
        "losses_final_w": _known(final["losses_w"]),
        "losses_optimum_w": _known(optimum_w),
        "losses_attainable_w": _known(attainable_w),
        "gap_pct": _known(100 * (final["losses_w"] / optimum_w - 1)) if optimum_w else None,
        "vm_min_pu": _known(final["vm_min_pu"], 8),
        "energy_lost_wh": final["energy_lost_wh"],
        "rounds": int(final["rounds"]),
        "duration_s": final["time_s"],
        "seed": run.study.scenario.seed,
        "q_kvar": {bus: q_kvar for _, bus, q_kvar, _ in run.compensator_rows()},
        "faults": fault_costs(run, conditions),
    }


def _known(value: float, digits: int = 4) -> float | None:
    return None if math.isnan(value) else round(value, digits)
