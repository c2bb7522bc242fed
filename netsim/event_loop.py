"""The world and the center, joined through a transport and stepped in simulated time."""

from typing import Protocol

from fusion.center import Center, Event
from fusion.center.planning.request import Request
from fusion.clocks.aligner import ClockStep
from fusion.protocol.messages import Block, Command, Found, Selection, Unreadable
from fusion.protocol.wire import Packet, Wire
from fusion.signals.models.interface import Filtered
from fusion.signals.states import Span
from netsim.transport import Transport
from netsim.world.network import Network
from netsim.world.time import Process, at, now, ticks


class Observer(Protocol):
    def output(self, output: Filtered, time: float) -> None: ...
    def selection(self, selection: Selection) -> None: ...
    def clock_step(self, step: ClockStep, time: float) -> None: ...
    def span(self, span: Span) -> None: ...
    def found(self, found: Found, time: float) -> None: ...
    def passed(self, time: float) -> None: ...


class EventLoop:
    def __init__(
        self,
        network: Network,
        center: Center,
        wire: Wire,
        transport: Transport,
        observer: Observer,
        selection_delay: float,
    ) -> None:
        self._network, self._center, self._observer = network, center, observer
        self._wire, self._transport = wire, transport
        self._env = network.env
        self._selection_delay = selection_delay

    def run(self, end: float) -> None:
        env, center, last = self._env, self._center, ticks(end)
        offline = False
        while True:
            arrivals = self._network.collect()
            time = now(env)
            for packet in self._transport.to_center(arrivals):
                self._receive(packet, time)
            if env.now >= last:
                break
            was_offline, offline = offline, self._network.offline
            if was_offline and not offline:
                center.reconnected(time)
            if not offline and self._act(center.poll(time)):
                continue  # the nodes may answer at once
            self._observer.passed(time)
            due = max(ticks(end if offline else min(center.deadline, end)), env.now + 1)
            if due < env.peek():
                env.timeout(due - env.now)
            env.step()
        self._act([*center.flush(end)])

    def _receive(self, packet: Packet, time: float) -> None:
        center = self._center
        try:
            message = self._wire.decode(*packet)
        except Unreadable as error:
            center.counts[error.cause] += 1
            return
        if not isinstance(message, Block):
            center.traffic.carried(message, packet.size + self._wire.header, time)
        center.receive(message, time)

    def _act(self, events: list[Event]) -> bool:
        """Returns whether any command went out."""
        wire, transport = self._wire, self._transport
        commands, announcements = [], []
        for event in events:
            match event:
                case Filtered():
                    self._observer.output(event, now(self._env))
                    if transport.has_listeners:
                        announcements.append(wire.encode(event.message(self._center.tuning.rate)))
                case Command():
                    commands.append(wire.encode(event))
                case Selection():
                    self._observer.selection(event)
                    announcements.append(wire.encode(event))
                case Span():
                    self._observer.span(event)
                case Found():
                    self._observer.found(event, now(self._env))
                    announcements.append(wire.encode(event))
                case ClockStep():
                    self._observer.clock_step(event, now(self._env))
                case Request():
                    self._env.process(self._select(event))
        transport.announce(announcements)
        for packet in transport.to_nodes(commands):
            command = wire.decode(*packet)
            assert isinstance(command, Command)
            self._network.deliver(command, packet.size)
            self._center.traffic.carried(command, packet.size + wire.header, now(self._env))
        return bool(commands)

    def set_budget(self, time: float, budget: float) -> None:
        change = at(self._env, time)
        change.callbacks.append(lambda event: self._center.set_budget(budget, now(self._env)))

    def _select(self, request: Request) -> Process:
        yield at(self._env, now(self._env) + self._selection_delay)
        self._center.decide(request, request.solve())
