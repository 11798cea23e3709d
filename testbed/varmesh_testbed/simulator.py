"""Runs the services in virtual time: the same objects, on a seeded event queue."""

import collections
import heapq
import itertools
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from varmesh import topics
from varmesh.config import CompensatorConfig
from varmesh.link import Link
from varmesh.messages import Message
from varmesh.names import BROKER, EMULATOR, MONITOR
from varmesh.node import Node
from varmesh.study import Study
from varmesh_emulator.service import Emulator
from varmesh_services.compensator.service import Compensator
from varmesh_services.supervisor.service import Supervisor
from varmesh_testbed.monitor import Listener, Monitor
from varmesh_testbed.outages import Outages

_LATENCY_S = 0.0005
_RESTART_S = 0.5
_RECONNECT_S = (0.1, 2.0)
_BACKLOG = 2000


@dataclass(eq=False)
class _Host:
    link: Link
    online_at: float
    subscriptions: frozenset[str] = frozenset()
    timer_at: float = math.inf
    backlog: collections.deque[Message] | None = None
    """Not None while it is paused."""
    alive: bool = True
    patterns: frozenset[str] = frozenset()


class Simulation:
    def __init__(
        self,
        study: Study,
        listeners: Sequence[Listener] = (),
        compensator: Callable[[CompensatorConfig, str], Node] = Compensator,
    ) -> None:
        self._compensator = compensator
        self._study = study
        self.now = 0.0
        self._random = random.Random(f"{study.scenario.seed} network")
        self._order = itertools.count()
        self._starts = itertools.count(1)
        self._timers: list[tuple[float, int, _Host]] = []
        self._in_flight: collections.deque[tuple[float, Message]] = collections.deque()
        self._hosts: dict[str, _Host] = {}
        self._exact: dict[str, list[_Host]] = collections.defaultdict(list)
        self._wild: dict[str, list[_Host]] = collections.defaultdict(list)
        self._routes: dict[str, list[_Host]] = {}
        self._broker_up = True
        self._held_by_broker: collections.deque[Message] | None = None
        plan = study.plan
        outages = Outages(self, [*plan.services, EMULATOR, BROKER], late=plan.join_at_s)
        self.monitor = Monitor(study, [*listeners, outages])
        for service in (MONITOR, *plan.services, EMULATOR):
            if service not in plan.join_at_s:
                self._start(service, at=0.0)

    def node(self, service: str) -> Node:
        return self._hosts[service].link.node

    def run_until(self, end_s: float) -> None:
        timers, in_flight = self._timers, self._in_flight
        while True:
            timer_at = timers[0][0] if timers else math.inf
            if in_flight and in_flight[0][0] <= timer_at:
                if in_flight[0][0] > end_s:
                    break
                self.now, message = in_flight.popleft()
                self._route(message)
            elif timer_at <= end_s:
                self.now, _, host = heapq.heappop(timers)
                if host.timer_at == timer_at and host.alive and host.backlog is None:
                    host.timer_at = math.inf
                    self._settle(host, host.link.tick(timer_at))
            else:
                break
        self.now = end_s

    def switch(self, service: str, kind: str, on: bool) -> None:
        """Partitions need nothing here: each link carries them out."""
        if service == BROKER:
            self._switch_broker(kind, on)
        elif kind == "kill" and on:
            host = self._hosts.pop(service)
            host.alive = False
            self._subscribe(host, frozenset())
        elif kind == "kill":
            self._start(service, at=self.now + _RESTART_S)
        elif kind == "pause" and on:
            self._hosts[service].backlog = collections.deque(maxlen=_BACKLOG)
        elif kind == "pause":
            host = self._hosts[service]
            backlog, host.backlog, host.timer_at = host.backlog, None, math.inf
            for message in backlog or ():
                self._settle(host, host.link.deliver(message, self.now))
            self._settle(host, [])

    def _switch_broker(self, kind: str, on: bool) -> None:
        if kind == "kill":
            self._broker_up = not on
            for host in () if on else self._hosts.values():
                host.online_at = self.now + self._random.uniform(*_RECONNECT_S)
        elif kind == "pause" and on:
            self._held_by_broker = collections.deque(maxlen=_BACKLOG)
        elif kind == "pause":
            held, self._held_by_broker = self._held_by_broker or (), None
            self._in_flight.extend((self.now + _LATENCY_S, message) for message in held)

    def _start(self, service: str, at: float) -> None:
        instance = f"start{next(self._starts)}"
        config = self._study.plan.services.get(service)
        node: Node
        if config is None:
            node = Emulator(self._study, instance) if service == EMULATOR else self.monitor
        elif isinstance(config, CompensatorConfig):
            node = self._compensator(config, instance)
        else:
            node = Supervisor(config, instance)
        host = _Host(Link(node, f"{self._study.scenario.seed} {instance}"), at, timer_at=at)
        self._hosts[service] = host
        self._subscribe(host, host.link.subscriptions)
        heapq.heappush(self._timers, (at, next(self._order), host))

    def _subscribe(self, host: _Host, patterns: frozenset[str]) -> None:
        for pattern in host.patterns ^ patterns:
            subscribers = (self._wild if "+" in pattern else self._exact)[pattern]
            if pattern in patterns:
                subscribers.append(host)
            else:
                subscribers.remove(host)
            if "+" in pattern:
                self._routes.clear()
            else:
                self._routes.pop(pattern, None)
        host.patterns, host.subscriptions = patterns, host.link.node.subscriptions

    def _route(self, message: Message) -> None:
        if not self._broker_up:
            return
        if self._held_by_broker is not None:
            self._held_by_broker.append(message)
            return
        topic, now = message.topic, self.now
        hosts = self._routes.get(topic)
        if hosts is None:
            wild = (host for p in topics.wildcards(topic) for host in self._wild.get(p, ()))
            hosts = self._routes[topic] = [*self._exact.get(topic, ()), *wild]
        for host in hosts:
            if host.backlog is not None:
                host.backlog.append(message)
            elif host.alive and host.online_at <= now:
                self._settle(host, host.link.deliver(message, now))

    def _settle(self, host: _Host, sent: list[Message]) -> None:
        link, now = host.link, self.now
        if sent and self._broker_up and host.online_at <= now:
            arrival = now + _LATENCY_S
            self._in_flight.extend([(arrival, message) for message in sent])
        if link.node.subscriptions is not host.subscriptions:
            self._subscribe(host, link.subscriptions)
        if (wake_at := link.wake_at) < host.timer_at:
            host.timer_at = max(wake_at, now)
            heapq.heappush(self._timers, (host.timer_at, next(self._order), host))
