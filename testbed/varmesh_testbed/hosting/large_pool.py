"""A pool of a testbed whose messages travel in batches.

So few messages are left on their own topics that it subscribes to all of them, once. Its services
start with the first frame: thousands that wait for one would give each other up.

While the process has a backlog, its services' clock runs slowly. That thins out their heartbeats
and stretches their deadlines, so overload slows rounds instead of failing them. The clock stays
fast enough for peers elsewhere to hear them in time. If the backlog lasts, they get fewer frames.
"""

import math
from collections.abc import Sequence

from varmesh.protocol import topics
from varmesh.protocol.messages import Measurement, Message, Overloaded, Switches
from varmesh.protocol.service_config import ServiceConfig
from varmesh.runtime.faulty_link import FaultyLink
from varmesh_services.service import Service
from varmesh_testbed.hosting.pool import Pool

_ALL_FOR_SERVICES = frozenset(
    {topics.ALL_CONTROL, topics.ALL_STATUSES, topics.ALL_MEASUREMENTS, topics.SWITCHES, topics.TAPS}
)
# The rest of `lost_after_s` is for the heartbeat's way, through processes that are behind too.
_HEARTBEAT_WITHIN = 0.7
# What the default timing allows. More would only make a real failure take longer to notice.
_MOST_SLOWDOWN = 2.5
# In heartbeats. A machine that keeps up takes less than the first over a frame or a round of all.
_SLOW_AFTER, _FEWER_FRAMES_AFTER = 1 / 3, 1.0
# Heartbeats lost. The start of a large testbed may cost less, and harms nothing.
_REPORT_EVERY = 2


class LargePool(Pool):
    def __init__(self, name: str, configs: Sequence[ServiceConfig]) -> None:
        super().__init__(name, configs)
        self.subscriptions = _ALL_FOR_SERVICES
        timing = configs[0].timing
        self._heartbeat_s = timing.heartbeat_s
        self._frame_s = configs[0].tuning.frame_period_s or math.inf
        audible = _HEARTBEAT_WITHIN * timing.lost_after_s / timing.heartbeat_s
        self._slowdown = min(audible, _MOST_SLOWDOWN)
        frames_in_time = timing.lost_after_s / self._frame_s / 2
        self._one_frame_in = max(1, min(math.ceil(self._slowdown), math.floor(frames_in_time)))
        self._lag_s, self._real_s, self._rate = 0.0, -math.inf, 1.0
        self._spared, self._reported_lag_s = 0, 0.0
        self._report_every_s = _REPORT_EVERY * timing.heartbeat_s
        # Making them takes seconds, which are to spare before the run but not at its start.
        self._made = dict(zip(self._configs, map(super()._make_link, self._configs), strict=True))

    def receive(self, message: Message, now: float) -> list[Message]:
        if type(message) is Measurement:
            if self.backlog_s > _FEWER_FRAMES_AFTER * self._heartbeat_s and self._spares(message):
                self._spared += 1
                return []
        elif not (self._begun or type(message) is Switches):
            return []
        return super().receive(message, self._own_time(now))

    def tick(self, now: float) -> list[Message]:
        self.wake_at = math.inf
        return super().tick(self._own_time(now)) + self._report() if self._begun else []

    def _report(self) -> list[Message]:
        first_spared = self._spared and not self._reported_lag_s
        if not first_spared and self._lag_s < self._reported_lag_s + self._report_every_s:
            return []
        self._reported_lag_s = self._lag_s
        return [
            Overloaded(sender=self.name, lag_s=round(self._lag_s, 1), measurements=self._spared)
        ]

    def _spares(self, measurement: Measurement) -> bool:
        """By time stamp, so that all pools keep the same frames."""
        return round(measurement.time_s / self._frame_s) % self._one_frame_in > 0

    def _own_time(self, now: float) -> float:
        if self._rate < 1:
            self._lag_s += (now - self._real_s) * (1 - self._rate)
        slow = self.backlog_s > _SLOW_AFTER * self._heartbeat_s
        self._real_s, self._rate = now, 1 / self._slowdown if slow else 1.0
        return max(self._now, now - self._lag_s)

    def _start(self, service: str, first_heartbeat_at: float) -> None:
        """All listen at once. A request that nobody heard would look like a lossy network."""
        node = self._made[service].node
        assert isinstance(node, Service)
        node.put_off_heartbeat(first_heartbeat_at)
        self._host.start(service, self._now)

    def _follow_services(self, wake_at: float) -> None:
        self.wake_at = self._real_s + (wake_at - self._now) / self._rate

    def _make_link(self, service: str) -> FaultyLink:
        """The host's first start of a service takes the one that was made ahead."""
        return self._made.pop(service, None) or super()._make_link(service)
