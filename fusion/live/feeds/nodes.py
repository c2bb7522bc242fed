"""Nodes that speak our own protocol."""

from collections import deque
from urllib.parse import unquote

from fusion.center.roster import Roster
from fusion.clocks.delays import CounterShifts
from fusion.errors import InputError
from fusion.limits import LEAST_RATE
from fusion.live.config import Config
from fusion.live.feeds.feed import CLOCK_ERROR, GUARD, Feed
from fusion.live.mqtt.client import Publish
from fusion.protocol.messages import Block, Command, Message, State, Status, Unreadable

MAX_NAMES, ARRIVALS = 4096, 16


class NodeFeed(Feed):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._arrivals: dict[str, deque[tuple[float, int]]] = {}
        self.topics, self.source = self.wire.to_center[:-1], config.network

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Message]:
        match message := self.wire.decode(topic, payload):
            case Block() if retained:
                raise Unreadable("stale", "a retained block")
            case Block(node=node):
                self._tune(0.0, len(message.samples))
                if node in self._arrivals or len(self._arrivals) < MAX_NAMES:
                    arrivals = self._arrivals.setdefault(node, deque(maxlen=ARRIVALS))
                    arrivals.append((now, message.stop - message.index))
                return [self._shifts.block(message, now)]
            case Status():
                self._tune(*((message.rate, message.channels) if message.online else (0.0, 1)))
                return [self._shifts.status(message, now)]
        return []

    def command(self, command: Command, now: float) -> list[Publish]:
        return [Publish(*self.wire.encode(self._shifts.command(command)))]

    def wake_all(self, roster: Roster) -> list[Publish]:
        return [Publish(*self.wire.encode(command), qos=1) for command in roster.release()]

    def rate_of(self, node: str, now: float) -> float:
        """From arrival to arrival, so that blocks do not make it jump."""
        recent = 3 * max(2.0, self.tuning.block if self.tuning else 0)
        arrivals = [(time, n) for time, n in self._arrivals.get(node, ()) if time > now - recent]
        seconds = arrivals[-1][0] - arrivals[0][0] if arrivals else 0
        return sum(count for _, count in arrivals[1:]) / seconds if seconds else 0.0

    def sender_of(self, topic: str) -> str | None:
        return unquote(topic.split("/")[-2]) if topic.endswith("/data") else None

    def index_of(self, state: State, now: float) -> int | None:
        return self._shifts.state(state, now) if self.tuning else None

    def _tune(self, stated_rate: float, channels: int) -> None:
        if self.tuning:
            return
        if (rate := self._config.rate or stated_rate) < LEAST_RATE:
            raise Unreadable("rate unknown", "no status has stated it: set rate in the config")
        guard = GUARD if self._config.state else 0.0
        try:
            tuning = self._config.fusion.resolved(
                rate, {"any": channels}, clean=True, guard=guard, clock_error=CLOCK_ERROR
            )
        except InputError as error:
            raise Unreadable("other rate", str(error)) from None
        self.tuning, self._shifts = tuning, CounterShifts(rate, tuning.wait)
        self.jumps = self._shifts.jumps
