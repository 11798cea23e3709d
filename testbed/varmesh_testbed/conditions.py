"""What a run's events say of any moment: the faults in force, and the best that was possible."""

import math
from dataclasses import dataclass

from varmesh.errors import NoSolutionError
from varmesh.faults import SERVICE_KINDS, Fault
from varmesh.names import compensator_name, place_of, role_of
from varmesh.study import Study
from varmesh_testbed.monitor import Event, Listener

_DISABLING = (*SERVICE_KINDS, "trip", "stuck-phasor", "stuck-inverter")


@dataclass
class Episode:
    fault: Fault
    start_s: float
    end_s: float = math.inf


class Conditions(Listener):
    def __init__(self, study: Study) -> None:
        self._study = study
        self.episodes: dict[str, Episode] = {}
        self._present: dict[str, tuple[float, float]] = {
            bus: (study.sites[bus].join_at_s or 0.0, limit)
            for bus, limit in study.limits_kvar().items()
        }

    def on_event(self, event: Event) -> None:
        if event["event"] == "fault-start":
            self.episodes[event["id"]] = Episode(Fault(**event["fault"]), event["time_s"])
        elif event["event"] == "fault-end":
            self.episodes[event["id"]].end_s = event["time_s"]
        elif event["event"] == "status" and role_of(event["service"]) == "compensator":
            bus, limit = place_of(event["service"]), event["q_max_kvar"]
            # Only a compensator that the emulator measures for is ever ready.
            grid = self._study.grid
            if event["ready"] and bus not in grid.pccs and bus in (*grid.buses, *grid.aliases):
                self._present.setdefault(
                    bus, (event["time_s"], math.inf if limit is None else limit)
                )

    def faults_at(self, time_s: float) -> list[Fault]:
        return [e.fault for e in self.episodes.values() if e.start_s <= time_s < e.end_s]

    def optimum_w(self, time_s: float, *, load_steps: bool = True, outages: bool = False) -> float:
        """With `outages`, without the compensators that faults disable. NaN if there is none."""
        faults = self.faults_at(time_s)
        disabling = [fault for fault in faults if outages and fault.kind in _DISABLING]
        demand = self._study.demand(time_s, faults if load_steps else ())
        rated = self._study.limits_kvar(demand)
        limits = {
            bus: rated.get(bus, limit)
            for bus, (since_s, limit) in self._present.items()
            if since_s <= time_s and not any(f.covers(compensator_name(bus)) for f in disabling)
        }
        try:
            return self._study.optimum(demand, limits).losses_w
        except NoSolutionError:
            return math.nan
