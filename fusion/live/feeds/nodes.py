"""Nodes that speak our own protocol."""

from collections import deque
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

from msgspec.structs import replace

from fusion.clocks.delays import AGREE, SLACK, Delays, Retimed
from fusion.errors import InputError
from fusion.limits import LEAST_RATE, MAX_NODES
from fusion.live.config import Config
from fusion.live.feeds.feed import CLOCK_ERROR, GUARD, Feed
from fusion.live.mqtt.client import Publish
from fusion.protocol.messages import MAX_INDEX, Block, Command, Message, State, Status, Unreadable

ARRIVALS = 16  # of each node, to measure its rate


class NodeFeed(Feed):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._boots: dict[str, int] = {}  # of the counters that have been placed, the oldest first
        self._arrivals: dict[str, deque[tuple[float, int]]] = {}
        self.topics, self.source = self.wire.to_center[:-1], config.network

    def receive(
        self, topic: str, payload: bytes, retained: bool, now: float
    ) -> list[Message | Retimed]:
        match message := self.wire.decode(topic, payload):
            case Block() if retained:
                raise Unreadable("stale", "a retained block")
            case Block():
                self._tune(0.0, len(message.samples))
                return list(self._shifted(message, now))
            case Status():
                self._tune(*((message.rate, message.channels) if message.online else (0.0, 1)))
                return [replace(message, since=self._since(message, now))]
        return []

    def command(self, command: Command, now: float) -> list[Publish]:
        if command.resend is not None:
            own = (command.resend - self.delays.shift(command.node)) % MAX_INDEX
            command = replace(command, resend=own)
        return [Publish(*self.wire.encode(command))]

    def wake_all(self, commands: Iterable[Command]) -> list[Publish]:
        return [Publish(*self.wire.encode(command), qos=1) for command in commands]

    def forget(self, node: str) -> None:
        self._boots.pop(node, None)
        self._arrivals.pop(node, None)
        self.delays.forget(node)

    def rate_of(self, node: str, now: float) -> float:
        """From arrival to arrival, so that blocks do not make it jump."""
        recent = 3 * max(2.0, self.tuning.block if self.tuning else 0)
        arrivals = [(time, n) for time, n in self._arrivals.get(node, ()) if time > now - recent]
        seconds = arrivals[-1][0] - arrivals[0][0] if arrivals else 0
        return sum(count for _, count in arrivals[1:]) / seconds if seconds else 0.0

    def sender_of(self, topic: str) -> str | None:
        return unquote(topic.split("/")[-2]) if topic.endswith("/data") else None

    def index_of(self, state: State, now: float) -> int | None:
        """An index that fits no known counter is taken to mean now."""
        if self.tuning and state.index is not None:
            return self.delays.locate(state.index, now)
        return None

    def _shifted(self, block: Block, now: float) -> Iterator[Block | Retimed]:
        node, delays = block.node, self.delays
        before, known = delays.shift(node), node in self._boots
        if self._boots.get(node) != block.boot:
            if not known and len(self._boots) >= 2 * MAX_NODES:  # the center has refused most
                self.forget(next(iter(self._boots)))
            self._boots[node] = block.boot
            delays.place(node, block.stop, now)
        if (shift := delays.shift(node)) != before and known:
            back = (before - shift) / self._rate
            yield Retimed(node, block.index + shift, back * (abs(back) > SLACK))
        if not block.resent and (
            retimed := delays.arrived(node, block.index + shift, block.stop + shift, now)
        ):
            yield retimed
        arrivals = self._arrivals.setdefault(node, deque(maxlen=ARRIVALS))
        arrivals.append((now, block.stop - block.index))
        shift = delays.shift(node)
        yield replace(block, index=block.index + shift) if shift else block

    def _since(self, status: Status, now: float) -> int:
        """If in doubt, it is late: else the center would wait for samples never taken."""
        late = round((now + status.latency + AGREE) * self._rate)
        if self._boots.get(status.node) == status.boot:
            own = status.since + self.delays.shift(status.node)
            return min(own, late + round(SLACK * self._rate))
        return status.since if abs(status.since / self._rate - now) < SLACK else late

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
            self.refusal = str(error)
            raise Unreadable("other rate", str(error)) from None
        self.tuning, self.delays, self._rate = tuning, Delays(tuning), rate
