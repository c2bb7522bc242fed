"""Third-party devices, made to look like our own nodes: blocks and statuses in, commands out.

A device does not acknowledge. Data shows that it has woken, and silence that it sleeps. One message
after a command to sleep shows nothing: Tasmota answers each such command with a last report.
"""

import json
import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fusion.arrays import Array
from fusion.clocks.delays import Delays, Retimed
from fusion.live.config import CommandTable, Config
from fusion.live.drops import Drop
from fusion.live.feeds.feed import CLOCK_ERROR, GUARD, Feed
from fusion.live.feeds.reader import Reader
from fusion.live.feeds.timing.timeline import Samples
from fusion.live.mqtt.client import Publish
from fusion.protocol.messages import Block, Command, Message, Status
from fusion.protocol.wire import level, publish_size

# Devices batch their samples, and interpolation holds the newest few back.
WAIT, WAIT_SAMPLES = 2.0, 8
BOOT = 0
QUIET = 0.5  # seconds, or three of a device's own intervals, of silence that show sleep


@dataclass(slots=True)
class Bytes:
    """Of messages whose samples are not in a block yet. An array would slow every message down."""

    packets: float = 0.0
    payloads: float = 0.0

    def add(self, packets: float, payloads: float) -> None:
        self.packets += packets
        self.payloads += payloads

    def take(self, part: int, whole: int) -> tuple[float, float]:
        packets, payloads = self.packets * part / whole, self.payloads * part / whole
        self.add(-packets, -payloads)
        return packets, payloads


@dataclass(slots=True)
class Device:
    name: str
    channels: int
    awake: bool = True  # what the center last said
    version: int = 0
    confirmed: bool = True
    told_at: float = 0.0
    heard_at: float = 0.0
    messages: int = 0  # since the last command that was sent to it
    unread: bool = False  # its last messages were shed
    interval: float = 0.0  # between its messages, lately at most
    # The block being filled: its first new sample, the samples before that, and its end so far.
    index: int = 0
    history: int = 0
    stop: int = -1
    pieces: list[Array] = field(default_factory=list)
    sizes: Bytes = field(default_factory=Bytes)


class DeviceFeed(Feed):
    def __init__(self, config: Config, former: dict[str, int], drop: Drop) -> None:
        """`former` has the channels of each node of an earlier run."""
        super().__init__(config)
        assert config.feed
        table, self._commands = config.feed, config.command
        self._wait = usual_wait(table.rate)
        wait = config.fusion.wait or self._wait
        self._reader = Reader(table, drop, wait, bursts=wait > WAIT)
        self._former, self._on_change = former, bool(table.on_change)
        self._names = dict.fromkeys([*table.nodes, *former])
        self._devices: dict[str, Device] = {}
        self._settling: dict[str, Device] = {}  # told to sleep, and not yet silent for long enough
        self._sizes = Bytes()  # of the messages whose samples are yet to come
        self.topics, self.source = self._reader.topics, table.source
        # The channels of one device share its clock.
        self._clock_error = CLOCK_ERROR if table.names_devices else 0.0
        self.can_sleep, self.topic_rate = config.command is not None, table.rate
        if self.can_sleep:  # one that returns asleep is silent until it is woken by name
            self.remembers = math.inf
        if former:  # sleeping devices will not announce themselves
            self._tune(max(former.values()))

    def receive(
        self, topic: str, payload: bytes, retained: bool, now: float
    ) -> list[Message | Retimed]:
        if topic.startswith(self.wire.root):
            return []
        self._sizes.add(publish_size(topic, len(payload)), len(payload))
        messages = self._deliver(self._reader.receive(topic, payload, retained, now), now)
        if self._reader.parser.dead:
            messages += self._deaths()
        return messages

    def _deliver(self, released: list[Samples], now: float) -> list[Message | Retimed]:
        if released and not self.tuning:
            self._tune(len(released[0].values))
        for name in {samples.node for samples in released} & self._devices.keys():
            self._devices[name].messages += 1
        messages: list[Message | Retimed] = []
        for left, new in zip(range(len(released), 0, -1), released, strict=True):
            messages += self._take(new, self._sizes.take(1, left), now)
        if released and (retimed := self._retimed(released[-1], now)):
            messages.append(retimed)
        return messages

    def take_requests(self) -> list[Publish]:
        requests = self._reader.parser.requests.copy()
        self._reader.parser.requests.clear()
        return requests

    def forget(self, node: str) -> None:
        for table in (self._devices, self._settling):
            table.pop(node, None)
        self._reader.forget(node)
        self.delays.forget(node)

    def _retimed(self, samples: Samples, now: float) -> Retimed | None:
        """The timeline follows each device's arrivals. `Delays` may correct its stamps."""
        device, stop = self._devices[samples.node], samples.index + samples.values.shape[1]
        if not (device.awake and self._clock_error):
            return None
        if retimed := self.delays.arrived(device.name, samples.index, stop, now):
            device.stop = -1  # the block being filled has the old times
        return retimed and retimed._replace(resumes=retimed.resumes + stop - samples.index)

    def _deaths(self) -> Iterator[Status]:
        """A device that has died is gone at once, and is new when its samples come again."""
        for name in self._reader.take_dead():
            if self._devices.pop(name, None):
                self._settling.pop(name, None)
                yield Status(node=name, boot=BOOT, online=False)

    def sender_of(self, topic: str) -> str | None:
        return None if topic.startswith(self.wire.root) else self._reader.node_of(topic)

    def unread(self, node: str, at: float) -> Iterator[Status]:
        if device := self._devices.get(node):
            device.heard_at, device.unread = at, True
            device.messages += 1  # at least
            if not device.awake and device.confirmed and self._commands and device.messages > 1:
                device.confirmed = False
                yield self._status(device, True, round(at * self._tuning.rate))

    def resume(self) -> Iterator[Status]:
        for name, channels in self._former.items():
            self._devices[name] = Device(name, channels, awake=False)
            yield self._status(self._devices[name], False)

    def discover(self, known: Container[str]) -> Iterator[Publish]:
        """A former center may have left them asleep."""
        for name in self._names:
            if name not in known:
                yield from self._tell(name, True)

    def reconnected(self) -> None:
        self._reader.reconnected()

    def moment(self, stamp: float, now: float) -> float | None:
        return self._reader.moment(stamp, now)

    def rate_of(self, node: str, now: float) -> float:
        return self._reader.rate_of(node)

    @property
    def wrong_rate(self) -> str:
        return self._reader.wrong_rate

    def _tune(self, channels: int) -> None:
        rate = self.topic_rate
        usual = {
            "clean": True,
            "guard": GUARD,
            "wait": self._wait,
            "clock_error": self._clock_error,
        }
        self.tuning = self._tuning = self._config.fusion.resolved(rate, {"any": channels}, **usual)
        self._block = self._tuning.block_samples
        # If the devices cannot sleep, taking fewer of them would not relieve the link.
        held = self._tuning.block + WAIT_SAMPLES / 2 / rate
        self.wobble = held if self.can_sleep else math.inf
        self.delays = Delays(self._tuning, self._reader.move)

    def _take(
        self, samples: Samples, sizes: tuple[float, float], now: float
    ) -> Iterator[Block | Status | Retimed]:
        if not (device := self._devices.get(samples.node)):
            device = self._devices[samples.node] = Device(samples.node, len(samples.values))
            device.confirmed, device.heard_at = False, now
        if not samples.fresh:
            device.interval = max(now - device.heard_at, 0.99 * device.interval)
        device.heard_at = now
        if samples.jump is not None:
            # Its clock was last seen through our own backlog, so the jump may be ours.
            yield Retimed(device.name, samples.index, 0.0 if device.unread else samples.jump)
        device.unread = False
        if not device.awake:
            # It has woken by itself, as after a power cut.
            if device.confirmed and self._commands and device.messages > 1:
                device.confirmed = False
                yield self._status(device, True, samples.index)
            return
        if not device.confirmed:
            device.confirmed = True
            yield self._status(device, True, samples.index)
        device.sizes.add(*sizes)
        yield from self._cut(device, samples)

    def command(self, command: Command, now: float) -> Iterator[Status | Publish]:
        device = self._devices.get(command.node)
        if command.resend is not None or not device:
            return
        streaming = now - device.heard_at < self._quiet(device)
        gone = now - max(device.heard_at, device.told_at) > 0.9 * self._tuning.silence
        if device.awake and not command.awake and gone:
            # The center has given it up. Told to sleep, it could never show that it is back.
            yield from self._tell(device.name, True)
            device.confirmed = False
            return
        if new := (command.version, command.awake) != (device.version, device.awake):
            device.told_at = now
        was_awake, device.awake, device.version = device.awake, command.awake, command.version
        self._settling.pop(device.name, None)
        if command.awake:
            if self._commands and not was_awake:
                self._reader.woken(device.name)
            device.confirmed = was_awake and streaming
            if not device.confirmed:
                yield from self._tell(device.name, True)
        else:
            device.confirmed, device.stop = not self._commands, -1
            if new or device.messages > 1:
                yield from self._tell(device.name, False)
            if self._commands:
                self._settling[device.name] = device
        if device.confirmed:
            yield self._status(device, device.awake, max(device.index, 0))

    def poll(self, now: float) -> Iterator[Message | Retimed]:
        for released, arrival in self._reader.ended_bursts(now):
            yield from self._deliver(released, arrival)
        if self._on_change:
            awake = [name for name, device in self._devices.items() if device.awake]
            for samples in self._reader.held(awake, now):
                yield from self._take(samples, (0.0, 0.0), now)
        for device in list(self._settling.values()):
            if now - max(device.heard_at, device.told_at) >= self._quiet(device):
                del self._settling[device.name]
                device.confirmed = True
                yield self._status(device, False)

    def wake_all(self, commands: Iterable[Command]) -> Iterator[Publish]:
        for name in self._devices:
            yield from self._tell(name, True)

    def _quiet(self, device: Device) -> float:
        return min(
            max(QUIET, 3 * device.interval, 3 / self._tuning.rate), 0.8 * self._tuning.silence
        )

    def _tell(self, name: str, awake: bool) -> Iterator[Publish]:
        if device := self._devices.get(name):
            device.messages = 0
        if self._commands:
            yield order(self._commands, name, awake)

    def _status(self, device: Device, awake: bool, since: int = 0) -> Status:
        return Status(
            node=device.name,
            boot=BOOT,
            awake=awake,
            version=device.version,
            since=since,
            channels=device.channels,
            latency=self._commands.delay if self._commands else 0,
        )

    def _cut(self, device: Device, samples: Samples) -> Iterator[Block]:
        if samples.fresh or samples.index != device.stop:
            if device.stop > device.index:
                yield self._emit(device, device.stop)
            device.index, device.history, device.pieces = samples.index, 0, []
        device.pieces.append(samples.values)
        device.stop = samples.index + samples.values.shape[1]
        while (end := (device.index // self._block + 1) * self._block) <= device.stop:
            yield self._emit(device, end)

    def _emit(self, device: Device, end: int) -> Block:
        held = np.concatenate(device.pieces, axis=1)
        length = device.history + end - device.index
        size, coded = device.sizes.take(end - device.index, device.stop - device.index)
        head = device.name, BOOT, device.index, device.history
        block = Block(*head, held[:, :length], size=size, coded=coded)
        device.index, device.history = end, min(self._tuning.history, length)
        device.pieces = [held[:, length - device.history :]]
        return block


def usual_wait(rate: float) -> float:
    return max(WAIT, WAIT_SAMPLES / rate)


def order(table: CommandTable, name: str, awake: bool) -> Publish:
    """The name stays one level of the topic, and stays inside its quotes in a JSON payload."""
    payload = table.wake if awake else table.sleep
    quoted = json.dumps(name, ensure_ascii=False)[1:-1] if '"' in payload else name
    # A name that came from a topic goes back as it came.
    in_topic = level(name) if set(name) & set("/+#") else name
    topic = table.topic.replace("{node}", in_topic)
    return Publish(topic, payload.replace("{node}", quoted).encode(), table.qos, table.retain)
