"""What was heard on a broker, within fixed bounds, and the shape of its messages."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from fusion.limits import MAX_MESSAGE_BYTES
from fusion.live.feed import fields
from fusion.protocol.messages import Unreadable

MAX_TOPICS = 1000
MAX_TOPIC_LENGTH = 256
MAX_KEPT = 2000  # messages of one topic
MAX_KEPT_BYTES = 8 << 20  # of all topics
MAX_FIELDS = 64
MAX_DEPTH = 5


class Shape(NamedTuple):
    batch: str | None  # the field that holds a list of records
    paths: tuple[str, ...]  # of the first record; "" for a bare value


def leaves(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    if type(value) is not dict:
        yield path, value
    elif depth < MAX_DEPTH:
        for key, inner in value.items():
            if 0 < len(key) <= 48:
                yield from leaves(inner, f"{path}.{key}" if path else key, depth + 1)


def fields_of(record: Any) -> dict[str, Any]:
    return dict(islice(leaves(record), MAX_FIELDS))


def records_of(document: Any, batch: str | None) -> list[Any]:
    records = fields.find(document, batch) if batch else document
    return records if type(records) is list else [records]


def shape_of(document: Any) -> Shape:
    lists = (
        p for p, v in fields_of(document).items() if type(v) is list and v and type(v[0]) is dict
    )
    batch = next(lists, None) or None
    return Shape(batch, tuple(fields_of(next(iter(records_of(document, batch)), None))))


@dataclass
class Topic:
    """Read `documents` and `shape` only once listening is over."""

    name: str
    first: float = 0.0
    last: float = 0.0
    live: int = 0  # messages that were not retained
    kept: list[tuple[float, bytes, bool]] = field(default_factory=list)

    @property
    def rate(self) -> float | None:
        """Messages a second."""
        return (self.live - 1) / (self.last - self.first) if self.last > self.first else None

    @cached_property
    def documents(self) -> list[Any]:
        """Short text that is not JSON stands for itself."""
        found = []
        for _, payload, _ in self.kept:
            try:
                found.append(fields.decode(payload))
            except Unreadable:
                text = payload[:65].decode(errors="replace")
                if 0 < len(text) <= 64 and text.isprintable() and "\ufffd" not in text:
                    found.append(text)
        return found

    @cached_property
    def shape(self) -> Shape | None:
        """The commonest one, so that junk does not decide."""
        shapes = Counter(shape_of(d) for d in self.documents[:100] if type(d) is not str)
        if not shapes:
            return Shape(None, ("",)) if self.documents else None
        return shapes.most_common(1)[0][0]


class Heard:
    def __init__(self) -> None:
        self.topics: dict[str, Topic] = {}
        self.left_out = 0  # messages on topics for which there was no room
        self._bytes = 0

    def add(self, name: str, payload: bytes, retained: bool, now: float) -> None:
        if name not in self.topics:
            # Retained messages come first, and must leave room for the topics that stream.
            room = MAX_TOPICS // 2 if retained else MAX_TOPICS
            if len(self.topics) >= room or len(name) > MAX_TOPIC_LENGTH:
                self.left_out += 1
                return
            self.topics[name] = Topic(name)
        topic = self.topics[name]
        if not retained:
            topic.first = topic.first if topic.live else now
            topic.last = now
            topic.live += 1
        size = len(payload) + 100
        room = MAX_KEPT_BYTES // 4 if retained else MAX_KEPT_BYTES
        fits = len(payload) <= MAX_MESSAGE_BYTES and self._bytes + size <= room
        if fits and len(topic.kept) < MAX_KEPT:
            topic.kept.append((now, payload, retained))
            self._bytes += size
