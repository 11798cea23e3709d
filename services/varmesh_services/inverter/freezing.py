"""Notices a meter that repeats one value.

A live phasor cannot keep every digit while the inverter's q moves, nor while the frequency is off
nominal, which turns its angle. The second sign is the only one at a PCC. An emulated phasor of a
grid at rest shows neither, so from time to time its compensator nudges its output by a trifle.
"""

import math

from varmesh.protocol.messages import Measurement

NUDGE_KVAR = 5e-4
"""It shows in a phasor that has all of a double's digits, and is too small for a leader to heed."""
# A rounded value has fewer characters.
_EXACT_FROM = 16


class FreezeDetector:
    def __init__(self, visible_kvar: float, visible_rad: float, lag_s: float = 0.0) -> None:
        """A move or a turn of so much must show in the phasor. The output is known `lag_s` late."""
        self._visible_kvar, self._visible_rad, self._lag_s = visible_kvar, visible_rad, lag_s
        self._digits: tuple[float, float] | None = None
        self._since_s = self._q_then_kvar = 0.0
        self._frozen = self._exact = False
        self.exact_for_s = 0.0
        """For how long a phasor that would show a nudge has kept its digits."""

    def is_frozen(self, measurement: Measurement) -> bool:
        """Measurements must come in the order of their time stamps."""
        if (digits := (measurement.vm_pu, measurement.va_deg)) != self._digits:
            self._digits, self._since_s, self._frozen = digits, measurement.time_s, False
            self._exact = not self._lag_s and len(repr(measurement.vm_pu)) >= _EXACT_FROM
        elapsed_s = measurement.time_s - self._since_s
        exact = elapsed_s and self._exact
        self.exact_for_s = elapsed_s if exact else 0.0
        visible_kvar = NUDGE_KVAR / 2 if exact else self._visible_kvar
        if elapsed_s <= self._lag_s:
            self._q_then_kvar = measurement.q_kvar
        elif abs(measurement.q_kvar - self._q_then_kvar) > visible_kvar:
            self._frozen = True
        if turns := measurement.frequency_offset_hz * elapsed_s:
            self._frozen |= abs(math.remainder(math.tau * turns, math.tau)) > self._visible_rad
        return self._frozen
