"""The stream in short windows, each a few of the signal model's vectors x: what is judged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fusion.arrays import Array
from fusion.protocol.messages import Label
from fusion.signals.layout import Layout
from fusion.signals.models.interface import SignalModel
from fusion.signals.segment import Segment

VALUES = 8  # of each row in a window, over all bins: the fewest whose level tells two states apart
MOST_WINDOWS = 8192  # in the horizon; at high rates, vectors are skipped to keep to it
LIKELY = 0.9  # a window that is less so lies on a change of state, and is not learned from


@dataclass(slots=True)
class Window:
    start: int
    layout: Layout
    x: Array  # (bins, rows, vectors)
    told: Label | None  # by a message
    target: float = math.nan  # the probability of that state; NaN if it fits neither
    odds: float = 0.0  # from this window alone
    strange: bool = False  # louder than either state, in directions that the target has not

    @property
    def state(self) -> Label | None:
        if self.told:
            return self.told
        return "target" if self.target > LIKELY else "noise" if self.target < 1 - LIKELY else None


class Windows:
    """Windows begin at multiples of their length. One that has a gap is dropped."""

    def __init__(self, model: SignalModel, horizon: float) -> None:
        """horizon: the samples in which several episodes are expected."""
        self._model, self._bins = model.coarse()
        self.weights = self._model.weights  # of the bins
        self._vectors = math.ceil(VALUES / len(self.weights))
        self._step = model.hop * math.ceil(horizon / model.hop / self._vectors / MOST_WINDOWS)
        self.length = self._vectors * self._step  # samples
        self._parts: list[tuple[Layout, Array, Label | None]] = []  # of the open window
        self._next = -1  # the sample of the vector that would go on from them

    def take(self, segment: Segment) -> Iterator[Window]:
        layout = segment.layout.only(segment.layout.names - segment.doubtful)
        first, hop = segment.index + -segment.index % self._step, self._model.hop
        if not layout.nodes or first >= segment.stop:
            return
        if first != self._next:
            self._parts.clear()
        x = self._model.vectors(segment, layout)
        x = x[self._bins][..., (first - segment.index) // hop :: self._step // hop]
        self._next = first + x.shape[2] * self._step
        for start in range(first - first % self.length, self._next, self.length):
            at = (start - first) // self._step
            self._parts.append((layout, x[..., max(at, 0) : at + self._vectors], segment.state))
            if start + self.length <= self._next:
                yield from self._close(start)

    def _close(self, start: int) -> Iterator[Window]:
        (layouts, parts, told), self._parts = zip(*self._parts, strict=True), []
        common = layouts[0].only(frozenset.intersection(*(layout.names for layout in layouts)))
        if common.nodes and sum(part.shape[2] for part in parts) == self._vectors:
            rows = [x[:, own.rows_of(common)] for own, x in zip(layouts, parts, strict=True)]
            yield Window(start, common, np.concatenate(rows, axis=2), told[len(told) // 2])


def holding(windows: Sequence[Window], part: Layout) -> list[Window]:
    return [window for window in windows if part.names <= window.layout.names]


def stacked(windows: Sequence[Window], part: Layout) -> Array:
    """`(bins, rows, windows, vectors)`, of nodes that all of these windows hold."""
    runs = groupby(windows, key=lambda window: window.layout)
    stacks = [np.stack([w.x for w in run], axis=2)[:, own.rows_of(part)] for own, run in runs]
    return np.concatenate(stacks, axis=2)


def row_choices(layout: Layout) -> list[slice]:
    """Each channel's newest sample alone, which takes fewer samples to learn; then all lags."""
    return [slice(None, None, layout.lags), slice(None)][: 1 + (layout.lags > 1)]
