"""Where each node's channels and lags lie in a stacked array."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fusion.arrays import Array, Indices


@dataclass(frozen=True)
class Layout:
    """Rows run node by node, channels within a node, and lags within a channel."""

    nodes: tuple[str, ...]
    channels: tuple[int, ...]
    lags: int

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self.nodes)

    @cached_property
    def size(self) -> int:
        return sum(self.channels) * self.lags

    def only(self, nodes: Iterable[str]) -> "Layout":
        """The layout of those of these nodes that are here."""
        return _only(self, frozenset(nodes))

    def without(self, node: str) -> "Layout":
        return self.only(self.names - {node})

    def channels_of(self, part: "Layout") -> Indices:
        return _indices(self, part, 1)

    def rows_of(self, part: "Layout") -> Indices:
        return _indices(self, part, self.lags)

    def block_of(self, part: "Layout") -> tuple[Any, ...]:
        """The index of a part's entries in covariances `(..., rows, rows)`."""
        rows = self.rows_of(part)
        return ..., rows[:, np.newaxis], rows


class ChannelMemory:
    """Values kept for each channel of each node that has been seen, in one record array."""

    def __init__(self, **initial: Any) -> None:
        values = {name: np.asarray(value) for name, value in initial.items()}
        fields = [(name, value.dtype, value.shape) for name, value in values.items()]
        self._blank = np.array([tuple(values.values())], fields)
        self._records = self._blank[:0]
        self._known = Layout((), (), 1)

    def read(self, layout: Layout) -> Array:
        """A copy, with a record for each channel."""
        known = self._known
        if not layout.names <= known.names:
            new = layout.only(layout.names - known.names)
            self._known = Layout(known.nodes + new.nodes, known.channels + new.channels, 1)
            self._records = np.append(self._records, self._blank.repeat(sum(new.channels)))
        return self._records[self._known.channels_of(layout)]

    def forget(self, node: str) -> None:
        if node in self._known.names:
            gone = self._known.channels_of(self._known.only([node]))
            self._records, self._known = np.delete(self._records, gone), self._known.without(node)

    def fill(self, name: str, value: float) -> None:
        self._records[name] = value

    def write(self, layout: Layout, records: Array) -> None:
        self._records[self._known.channels_of(layout)] = records


@lru_cache(maxsize=256)
def _only(whole: Layout, nodes: frozenset[str]) -> Layout:
    kept = [i for i, node in enumerate(whole.nodes) if node in nodes]
    return Layout(
        tuple(whole.nodes[i] for i in kept), tuple(whole.channels[i] for i in kept), whole.lags
    )


@lru_cache(maxsize=256)
def _indices(whole: Layout, part: Layout, width: int) -> Indices:
    ends = np.cumsum(whole.channels) * width
    spans = dict(zip(whole.nodes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    return np.concatenate([spans[node] for node in part.nodes])
