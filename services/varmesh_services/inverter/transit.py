"""How old a phasor is on arrival. The clocks need not agree: age counts from the quickest delivery.

Letting that creep up follows a drift between them.
"""

import math

# Ten times the drift of a poor quartz clock.
_CLOCK_DRIFT = 1e-3


class Transit:
    def __init__(self) -> None:
        self._quickest_s, self._noted_at = math.inf, -math.inf

    def age_s(self, stamp_s: float, now: float) -> float:
        age_s = now - stamp_s - self._quickest_s - _CLOCK_DRIFT * (now - self._noted_at)
        return age_s if age_s > 0 else 0.0

    def note(self, stamp_s: float, age_s: float, now: float) -> None:
        """A phasor that counts as so old. With an age of 0, all earlier ones are forgotten."""
        self._quickest_s, self._noted_at = now - stamp_s - age_s, now
