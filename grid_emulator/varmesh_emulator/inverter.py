"""An emulated inverter."""

import math

from varmesh.messages import Setpoint
from varmesh.scenario import Site


class InverterModel:
    def __init__(self, site: Site) -> None:
        self._site = site
        self.q_kvar = 0.0
        self.setpoint_number = 0
        self._target_kvar = 0.0
        self._revert_at = math.inf

    def command(self, setpoint: Setpoint, now: float) -> bool:
        """Take a setpoint unless a later one overtook it. True if it is news."""
        if setpoint.q_kvar is None or setpoint.number < self.setpoint_number:
            return False
        news = (setpoint.number, setpoint.q_kvar) != (self.setpoint_number, self._target_kvar)
        self.setpoint_number, self._target_kvar = setpoint.number, setpoint.q_kvar
        self._revert_at = now + setpoint.revert_s
        return news

    def advance(self, now: float, *, stuck: bool, tripped: bool) -> None:
        if now >= self._revert_at:
            self._target_kvar = 0.0
        if tripped:
            self.q_kvar = 0.0
        elif not stuck:
            limit = math.inf if self._site.q_max_kvar is None else self._site.q_max_kvar
            self.q_kvar = max(-limit, min(limit, self._target_kvar))
