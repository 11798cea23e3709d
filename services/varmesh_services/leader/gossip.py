"""The paper's iteration: on its own timer, a group takes the law's step among its members.

Such a step adds up to zero, so no other group sees it. One that would take an output or a voltage
beyond a limit is not taken: the group is `blocked`, and calls for a wave. A group that cannot take
part in waves, or that lacks a member's reading, takes the best step that it can find alone.

Clusters on a loop may want flows that no outputs can bring about, and pass q around for ever. A
group that is there only for waves sees that, and `takes_over` for good.
"""

import math
from collections.abc import Mapping

from varmesh.laws.group_problem import GroupProblem
from varmesh.laws.step_solver import Leeway
from varmesh.protocol.messages import Message, Reading
from varmesh_services.leader.group import GroupState
from varmesh_services.leader.response_watch import rating_kvar
from varmesh_services.leader.round import Round, is_worth_taking
from varmesh_services.leader.schedules import schedule_for

# A member is at rest within this share of its rating. Three clusters in turn seldom skip so long.
_AT_REST_WITHIN, _PERIODS_AT_REST = 0.001, 4


class Gossip:
    def __init__(self, group: GroupState, now: float) -> None:
        self._group = group
        self._schedule = schedule_for(group)
        # On a lossy network, more members need more tries before all have answered.
        self._asks = 2 + 2 * int(math.log2(len(group.members)))
        self._busy = 0.0
        """A running mean of the rounds' length, in mean periods."""
        self._round: Round | None = None
        self._not_before_s: float | None = None
        self.wake_at = self._due_at = now
        self.restart(now)

    def restart(self, now: float) -> None:
        """Also after waves, which have left its open round and its timer out of date."""
        self.slowed = self.blocked = False
        self._waiting_since = self._moving_since = math.inf
        self._moved_at = -math.inf
        self._outputs_kvar: dict[int, float] = {}
        self._close(now, now)

    def tick(self, now: float) -> list[Message]:
        """One round is open at a time, so no queue can grow."""
        round_ = self._round or Round(self._group, now, self._asks, self._not_before_s)
        self._round = round_
        return self._after(round_.tick(now), round_, now)

    def stir(self, now: float) -> None:
        if self._round is None:
            self.wake_at = min(self.wake_at, max(self._due_at, now))

    def take(self, reading: Reading, now: float) -> list[Message]:
        round_ = self._round
        return self._after(round_.take(reading), round_, now) if round_ else []

    def _after(self, sent: list[Message], round_: Round, now: float) -> list[Message]:
        if not round_.over:
            self.wake_at = round_.wake_at
            return sent
        if len(round_.phasors) > 1 and not self._schedule.observe(round_.stamp_s, now):
            self._close(now, now)
            return []
        evaluated = round_.evaluate(now)
        if evaluated is None:
            self._schedule.forget()
            self._close(round_.fired_at, now)
            return round_.cancels()
        # Waiting for the next frame is no sign of overload.
        took_s = max(0, now - round_.fired_at - (self._group.leader.tuning.frame_period_s or 0))
        self._busy += 0.25 * (took_s * self._group.rate_hz - self._busy)
        self.slowed = self._busy > (0.6 if self.slowed else 1.0)
        self._close(round_.fired_at, now)
        try:
            steps_kvar = self._steps_kvar(round_, *evaluated, now)
            if is_worth_taking(steps_kvar):
                self._group.watch.expect(steps_kvar)
                return round_.updates(steps_kvar, now)
            if steps_kvar and len(round_.phasors) == len(self._group.members):
                self._go_quiet(now)
            return round_.updates({}, now)
        except ArithmeticError as error:
            self._group.note_failure(round_.phasors, str(error))
            return round_.cancels()

    def _steps_kvar(
        self, round_: Round, wishes_kvar: list[float], leeways: Mapping[int, Leeway], now: float
    ) -> dict[int, float]:
        group, problem = self._group, self._group.problem
        assert isinstance(problem, GroupProblem)
        if any(reading.in_wave for reading in round_.readings.values()):
            # The orders of the waves above do not arrive, so this group must run its own.
            self._waiting_since = min(self._waiting_since, now)
            overdue = now - self._waiting_since > group.timing.hold_s / 2
            self.blocked = overdue and group.in_wave is not None
            return {}
        self._waiting_since = math.inf
        if group.paused:
            return {}
        if group.limits_only and self._restless_s(round_, now) > group.timing.hold_s:
            group.takes_over = True
        fits = problem.fits([problem.gain * wish for wish in wishes_kvar], leeways)
        self.blocked = (group.takes_over or not fits) and group.in_wave is not None
        if self.blocked or group.limits_only:
            return {}
        # Short steps keep slow inverters in step with each other, and so the flows upstream still.
        share = 1.0
        for position, reading in round_.readings.items():
            if reading.max_step_kvar and (step_kvar := abs(problem.gain * wishes_kvar[position])):
                share = min(share, reading.max_step_kvar / step_kvar)
        if fits and len(leeways) == len(wishes_kvar):
            return {position: share * problem.gain * w for position, w in enumerate(wishes_kvar)}
        return problem.best_alone([share * wish for wish in wishes_kvar], leeways)

    def _go_quiet(self, now: float) -> None:
        if quiet_s := self._group.quiet_s(now):
            self.wake_at, self.slowed = max(self.wake_at, now + quiet_s), False

    def _restless_s(self, round_: Round, now: float) -> float:
        """For how long other clusters' gossip has kept moving its members."""
        for position, reading in round_.readings.items():
            if position and (limits := reading.limits):
                visible_kvar = _AT_REST_WITHIN * (rating_kvar(limits) or abs(limits.q_kvar))
                if abs(limits.q_kvar - self._outputs_kvar.get(position, 0.0)) > visible_kvar:
                    self._outputs_kvar[position], self._moved_at = limits.q_kvar, now
        if now - self._moved_at > _PERIODS_AT_REST / self._group.rate_hz:
            self._moving_since = math.inf
        elif self._moved_at == now:
            self._moving_since = min(self._moving_since, now)
        return self._moved_at - self._moving_since

    def _close(self, fired_at: float, now: float) -> None:
        self._round = None
        fire_at, self._not_before_s = self._schedule.next_firing(fired_at, now)
        self.wake_at = self._due_at = max(fire_at, now)
