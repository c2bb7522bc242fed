"""Devices that publish on several topics: their axes are joined, or else kept from mixing."""

from dataclasses import dataclass, field

from fusion.limits import MAX_CHANNELS
from fusion.live.drops import Drop
from fusion.live.feed_table import CHANNEL, MAX_THIRD_PARTY_NODES, FeedTable
from fusion.live.feeds.reading import Reading
from fusion.live.mqtt import topics
from fusion.protocol.messages import Unreadable

MAX_DEVICES = 4 * MAX_THIRD_PARTY_NODES  # past these, the longest silent is forgotten
MAX_WAITING = 1 << 20  # values of all devices that wait for their other axes


class AxisJoiner:
    """One message of each channel, in the order of `channels`, makes a reading.

    The order shows where a sample begins, so a lost message costs one sample and shifts no axis.
    """

    def __init__(self, table: FeedTable, drop: Drop) -> None:
        levels = ["+" if topics.NODE in level else level for level in table.topic.split("/")]
        self._match = topics.matcher("/".join(levels).replace(CHANNEL, topics.NODE)).fullmatch
        self._places = {name: k for k, name in enumerate(table.channels)}
        self._drop = drop
        self._parts: dict[str, list[Reading]] = {}
        self._waiting = 0

    def join(self, topic: str, readings: list[Reading]) -> list[Reading]:
        match = self._match(topic)
        if not match or (place := self._places.get(match[1])) is None:
            raise Unreadable("unknown topic", f"{topic:.80} is none of feed.channels")
        return [whole for reading in readings if (whole := self._add(place, reading))]

    def _add(self, place: int, reading: Reading) -> Reading | None:
        parts = self._take(reading.node)
        if place != len(parts) or (parts and len(parts[0].rows) != len(reading.rows)):
            self._drop(
                "missing field",
                f"{reading.node:.48}: an axis is missing, or feed.channels is not in the order "
                "in which they are published",
            )
            if place:
                return None
            parts = []
        parts.append(reading)
        if len(parts) == len(self._places):
            samples = zip(*(part.rows for part in parts), strict=True)
            return parts[0]._replace(rows=[[row[0] for row in sample] for sample in samples])
        self._parts[reading.node] = parts
        self._waiting += len(parts) * len(reading.rows)
        while len(self._parts) > MAX_DEVICES or self._waiting > MAX_WAITING:
            self._take(next(iter(self._parts)))
            self._drop("too many nodes", "too much waits for its other axes")
        return None

    def _take(self, node: str) -> list[Reading]:
        parts = self._parts.pop(node, [])
        self._waiting -= sum(len(part.rows) for part in parts)
        return parts


@dataclass(slots=True)
class Source:
    topic: str
    until: float = 0.0  # silent for so long, it gives way to another
    former: list[int] = field(default_factory=list)  # hashes of the node's other topics


class OneTopic:
    """A node may move to another topic, but not go back and forth: those are different signals."""

    def __init__(self, rate: float, drop: Drop) -> None:
        self._rate, self._drop = rate, drop
        self._sources: dict[str, Source] = {}

    def admits(self, topic: str, reading: Reading, now: float) -> bool:
        known = self._sources.pop(reading.node, None)
        source = self._sources[reading.node] = known or Source(topic)
        if len(self._sources) > MAX_DEVICES:
            del self._sources[next(iter(self._sources))]
        if topic != source.topic:
            if hash(topic) in source.former and now < source.until:
                self._drop(
                    "mixed topics",
                    f"{topic:.40} and {source.topic:.40} are one node, and only the latter is "
                    "used: for axes, put {channel} in feed.topic and set channels",
                )
                return False
            source.former = [*source.former[-MAX_CHANNELS:], hash(source.topic)]
            source.topic = topic
        source.until = now + max(1.0, 2.5 * len(reading.rows) / self._rate)
        return True
