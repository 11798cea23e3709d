"""One group's rounds: fire, collect phasors with a common time stamp, compute, send."""

import cmath
import math
import random
from dataclasses import dataclass, field

from varmesh.circuits import merged_impedance, resistive_laplacian
from varmesh.config import Timing, Tuning
from varmesh.laws import LAWS, ClusterModel
from varmesh.messages import MAX_KVAR, Cancel, Group, Keepalive, Message, Reading, Request, Update
from varmesh.names import compensator_name
from varmesh.node import Node
from varmesh_services.supervisor.neighbourhood import Assignment

_ASKS_PER_ROUND = 4
_MAX_SPREAD_PU = 0.3
_FAILURES_BEFORE_STALLED = 8


@dataclass
class Desk:
    """What the groups of one leader share."""

    node: Node
    instance: str
    tuning: Tuning
    timing: Timing
    random: random.Random
    fired: int = 0
    completed: int = 0
    failed: int = 0
    last_round_ms: float | None = None


@dataclass
class _Round:
    id: str
    fired_at: float
    asks: int = 0
    not_before_s: float | None = None
    readings: dict[str, Reading] = field(default_factory=dict)


class GroupRounds:
    def __init__(self, assignment: Assignment, desk: Desk, now: float) -> None:
        """The offline step. Raises ArithmeticError if the impedances describe no network."""
        clusters, members = assignment.clusters, assignment.members
        impedance = merged_impedance(((c.members, c.impedance_pu) for c in clusters), members)
        as_planned = len(clusters) == 1 and members == clusters[0].members
        calibration = clusters[0].calibration if as_planned else ()
        model = ClusterModel(members, impedance, desk.tuning.theta_rad, calibration)
        self._step = LAWS[desk.tuning.law](model)
        self._inverse_curvature = resistive_laplacian(impedance)
        self.group = Group(clusters=tuple(cluster.id for cluster in clusters), members=members)
        self._services = [compensator_name(bus) for bus in members]
        self._exclusive = any(cluster.exclusive for cluster in clusters)
        self._rate_hz = max(cluster.rate_hz for cluster in clusters)
        self._desk = desk
        self._round: _Round | None = None
        self._failures = 0
        self._updated_at = now
        self._fire_at = now + desk.random.expovariate(self._rate_hz)
        self.wake_at = self._fire_at

    def tick(self, now: float) -> list[Message]:
        desk = self._desk
        if self._round is None:
            desk.fired += 1
            self._round = _Round(f"{desk.instance}-{desk.fired}", now)
            self._fire_at = now + desk.random.expovariate(self._rate_hz)
        round_ = self._round
        silent = [service for service in self._services if service not in round_.readings]
        timeout_s = desk.timing.round_timeout_s
        if round_.asks == _ASKS_PER_ROUND or now >= round_.fired_at + timeout_s:
            return self._fail(round_, f"no reading from {', '.join(silent)} in {timeout_s:g} s")
        round_.asks += 1
        self.wake_at = round_.fired_at + timeout_s * round_.asks / _ASKS_PER_ROUND
        return self._ask(round_, silent)

    def take(self, reading: Reading, now: float) -> list[Message]:
        round_ = self._round
        if round_ is None or reading.round != round_.id or reading.sender not in self._services:
            return []
        round_.readings[reading.sender] = reading
        if len(round_.readings) < len(self._services):
            return []
        offers = [
            {phasor.time_s: phasor for phasor in round_.readings[service].phasors}
            for service in self._services
        ]
        if common := set(offers[0]).intersection(*offers[1:]):
            chosen = [offer[max(common)] for offer in offers]
            phasors = [cmath.rect(phasor.vm_pu, math.radians(phasor.va_deg)) for phasor in chosen]
            return self._conclude(round_, phasors, now)
        # Someone's inverter moved in between: those who answered before that answer again.
        newest_s = max(map(max, offers))
        if newest_s == round_.not_before_s:
            round_.not_before_s = math.nextafter(newest_s, math.inf)
        else:
            round_.not_before_s = newest_s
        behind = [
            service
            for service, offer in zip(self._services, offers, strict=True)
            if max(offer) < round_.not_before_s
        ]
        for service in behind:
            del round_.readings[service]
        return self._ask(round_, behind)

    def keep_alive(self, now: float) -> list[Message]:
        """Between distant rounds. A stalled group stays silent, so that its members revert."""
        if self.stalled or now - self._updated_at < 2 * self._desk.timing.heartbeat_s:
            return []
        return [
            Keepalive(sender=self._desk.node.name, recipient=service, root=position == 0)
            for position, service in enumerate(self._services)
        ]

    @property
    def stalled(self) -> bool:
        return self._failures >= _FAILURES_BEFORE_STALLED

    def _ask(self, round_: _Round, services: list[str]) -> list[Message]:
        return [
            Request(
                sender=self._desk.node.name,
                recipient=service,
                round=round_.id,
                clusters=self.group.clusters,
                exclusive=self._exclusive,
                not_before_s=round_.not_before_s,
            )
            for service in services
        ]

    def _conclude(self, round_: _Round, phasors: list[complex], now: float) -> list[Message]:
        desk = self._desk
        if (spread := max(abs(phasor - phasors[0]) for phasor in phasors)) > _MAX_SPREAD_PU:
            return self._fail(round_, f"its phasors are {spread:.2f} pu apart: implausible")
        readings = [round_.readings[service] for service in self._services]
        deltas = [
            desk.tuning.gain
            * (delta - sum(h * r.price for h, r in zip(row, readings, strict=True)))
            for delta, row in zip(self._step(phasors), self._inverse_curvature, strict=True)
        ]
        if not all(abs(delta) <= MAX_KVAR for delta in deltas):
            return self._fail(round_, "the law's result is not a plausible reactive power")
        desk.completed += 1
        desk.last_round_ms = (now - round_.fired_at) * 1000
        self._round, self._failures, self._updated_at = None, 0, now
        self.wake_at = self._fire_at
        return [
            Update(
                sender=desk.node.name,
                recipient=reading.sender,
                round=round_.id,
                ticket=reading.ticket,
                delta_kvar=delta,
                valid_for_s=desk.timing.update_life_s,
                root=reading is readings[0],
            )
            for reading, delta in zip(readings, deltas, strict=True)
        ]

    def _fail(self, round_: _Round, reason: str) -> list[Message]:
        node = self._desk.node
        self._desk.failed += 1
        self._failures += 1
        if self._failures == _FAILURES_BEFORE_STALLED:
            node.log.warning("cluster %s is stalled: %s", "+".join(self.group.clusters), reason)
        self._round, self.wake_at = None, self._fire_at
        return [
            Cancel(sender=node.name, recipient=service, round=round_.id)
            for service in self._services
            if self._exclusive
        ]
