"""An emulated inverter. Active power has priority on its kVA rating."""

import math

from varmesh.laws.phases import Step
from varmesh.protocol.messages import Setpoint
from varmesh.scenario.schema import Site

_ARRIVED_KVAR = 1e-6


class InverterModel:
    def __init__(self, site: Site, parts: int = 1) -> None:
        """`parts` are phases that each have their own q, and an equal share of the ratings."""
        self._site = site
        self.q_kvar = self.p_kw = 0.0
        self.setpoint_number = 0
        self._parts_kvar = self._targets_kvar = self._idle = (0.0,) * parts
        self._revert_at = math.inf
        self._moved_at = -math.inf
        self._at_rest_under: object = None

    @property
    def output(self) -> Step:
        return self._parts_kvar if len(self._idle) > 1 else self.q_kvar

    @property
    def way_kvar(self) -> float:
        """From its output to its setpoint."""
        return sum(self._targets_kvar) - self.q_kvar

    def command(self, setpoint: Setpoint, now: float) -> bool:
        """Take a setpoint unless a later one overtook it. True if it is news."""
        if setpoint.q_kvar is None or setpoint.number < self.setpoint_number:
            return False
        count, targets_kvar = len(self._idle), setpoint.phases_kvar
        if len(targets_kvar) != count:
            targets_kvar = (setpoint.q_kvar / count,) * count
        news = (setpoint.number, targets_kvar) != (self.setpoint_number, self._targets_kvar)
        if news:
            self._moved_at = now
        self.setpoint_number, self._targets_kvar = setpoint.number, targets_kvar
        self._revert_at = now + setpoint.revert_s
        return news

    def advance(self, now: float, *, stuck: bool, tripped: bool) -> None:
        if now >= self._revert_at:
            self._targets_kvar = self._idle
        self._moved_at, elapsed_s = now, now - self._moved_at
        conditions = self._parts_kvar, self._targets_kvar, self.p_kw, stuck, tripped
        if conditions == self._at_rest_under:
            return
        (low, high), count = self._site.range_kvar(self.p_kw), len(self._idle)
        low, high, parts_kvar, at_rest = low / count, high / count, [], True
        for q_kvar, target_kvar in zip(self._parts_kvar, self._targets_kvar, strict=True):
            if not stuck and q_kvar != target_kvar:
                target_kvar = max(low, min(high, target_kvar))
                q_kvar = self._approached(q_kvar, target_kvar, elapsed_s)
                at_rest &= tripped or q_kvar == target_kvar
            parts_kvar.append(0.0 if tripped else max(low, min(high, q_kvar)))
        self._parts_kvar, self.q_kvar = tuple(parts_kvar), sum(parts_kvar)
        self._at_rest_under = conditions if at_rest and self._parts_kvar == conditions[0] else None

    def _approached(self, q_kvar: float, target_kvar: float, elapsed_s: float) -> float:
        site, way_kvar = self._site, target_kvar - q_kvar
        step_kvar = abs(way_kvar)
        if site.lag_s:
            step_kvar *= -math.expm1(-elapsed_s / site.lag_s)
        if site.ramp_kvar_per_s:
            step_kvar = min(step_kvar, site.ramp_kvar_per_s * elapsed_s / len(self._idle))
        arrived = abs(way_kvar) - step_kvar < _ARRIVED_KVAR
        return target_kvar if arrived else q_kvar + math.copysign(step_kvar, way_kvar)
