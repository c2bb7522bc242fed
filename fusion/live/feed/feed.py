"""The nodes of a feed: messages in, samples on the grid out."""

from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.limits import MAX_NAME_BYTES
from fusion.live.feed import causes, fields, topics
from fusion.live.feed.causes import Drop
from fusion.live.feed.clock import Clock
from fusion.live.feed.grid import Grid
from fusion.live.feed.mapping import Mappings
from fusion.live.feed.pace import Pace
from fusion.live.feed.payload import read, report
from fusion.live.feed.reading import Reading
from fusion.live.feed.table import MAX_FOREIGN_NODES, FeedTable
from fusion.protocol.messages import Unreadable
from fusion.protocol.wire import valid_name

MAX_NEWCOMERS = 2 * MAX_FOREIGN_NODES


class Samples(NamedTuple):
    node: str
    index: int  # type: ignore[assignment]  # of the first; sample i is at center time i / rate
    values: Array  # (channels, count)
    fresh: bool  # does not go on from this node's previous samples


class Stream:
    def __init__(self, node: str, rate: float, mappings: Mappings, drop: Drop) -> None:
        def named(cause: str, detail: str) -> None:
            drop(cause, f"{node}: {detail}")

        self.grid = Grid(rate)
        self.clock = Clock(rate, mappings, self.grid, named)
        self.pace = Pace(rate, self.grid, named)


class Feed:
    """`drop(cause, detail)` is told of what goes unused; the causes are those in `CAUSES`."""

    def __init__(self, table: FeedTable, drop: Drop) -> None:
        self._table, self._drop = table, drop
        self._match = topics.matcher(table.topic).fullmatch
        self._listed = frozenset(table.nodes)
        self._mappings = Mappings(1 / table.rate)
        self._nodes: dict[str, Stream] = {}
        # Names that have given no samples yet. Junk can only push out others of these.
        self._newcomers: dict[str, Stream] = {}

    def matches(self, topic: str) -> bool:
        return self._match(topic) is not None

    def rate_of(self, node: str) -> float | None:
        """Samples a second, measured while the node streams."""
        return self._nodes[node].grid.measured_rate if node in self._nodes else None

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Samples]:
        """Never raises. `now` is the center's steady clock, in seconds of about Unix time."""
        try:
            readings = self._read(topic, payload, retained)
        except Unreadable as error:
            report(error, self._drop)
            return []
        samples = []
        for reading in readings:
            node, stamps, rows = reading
            if not (stream := self._nodes.get(node) or self._newcomer(node)):
                continue
            if stamps:
                stream.clock.add(stamps, rows, now)
            else:
                stream.pace.add(rows, now)
            if pieces := stream.grid.pieces:
                if node not in self._nodes:
                    self._nodes[node] = self._newcomers.pop(node)
                for index, fresh, values in pieces:
                    samples.append(Samples(node, index, np.array(values).T, fresh))
                pieces.clear()
        return samples

    def _read(self, topic: str, payload: bytes, retained: bool) -> list[Reading]:
        if not (match := self._match(topic)):
            raise Unreadable(causes.UNKNOWN_TOPIC, f"{topic:.80}")
        if retained:
            raise Unreadable(causes.STALE, f"a retained sample on {topic:.80}")
        node = match[1] if match.lastindex else ""
        return read(self._table, fields.decode(payload), node, self._drop)

    def _newcomer(self, node: str) -> Stream | None:
        if len(node) > MAX_NAME_BYTES or not valid_name(node):
            self._drop(
                causes.BAD_NAME, f"{node!r:.60} is not 1 to {MAX_NAME_BYTES} printable bytes"
            )
        elif self._listed and node not in self._listed:
            self._drop(causes.UNLISTED, f"{node!r} is not in feed.nodes")
        elif len(self._nodes) >= MAX_FOREIGN_NODES:
            self._drop(causes.TOO_MANY, f"no room for {node!r} after {MAX_FOREIGN_NODES}")
        else:
            stream = self._newcomers.pop(node, None) or Stream(
                node, self._table.rate, self._mappings, self._drop
            )
            self._newcomers[node] = stream
            if len(self._newcomers) > MAX_NEWCOMERS:
                del self._newcomers[oldest := next(iter(self._newcomers))]
                self._drop(causes.TOO_MANY, f"{oldest!r} gave no samples, and is forgotten")
            return stream
        return None
