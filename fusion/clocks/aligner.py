"""The intake stage: segments on each node's own clock in, segments on one clock out.

While no node needs a shift, segments pass at once and untouched. Otherwise the newest samples wait
for those that their interpolation needs. A node is doubtful until its delay is known well enough.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fusion.arrays import Array
from fusion.clocks.estimator import Estimator
from fusion.clocks.kalman import LEAST_SHIFT
from fusion.clocks.reference import owners_of
from fusion.clocks.resample import REACH, shifted, touched
from fusion.clocks.schedule import MeasuringSchedule
from fusion.signals.buffer import SampleBuffer
from fusion.signals.layout import Layout
from fusion.signals.segment import Segment


class ClockStep(NamedTuple):
    node: str
    seconds: float  # by which its signal comes later: its clock jumped ahead, or a source moved


class Realigned:
    """Delays have jumped, so samples from before and from after do not add up."""


class ClockEstimate(NamedTuple):
    offset: float  # seconds by which the node's clock is ahead of the common time
    drift: float  # ppm


@dataclass(slots=True)
class Held:
    """Samples that are in the buffer and have not been passed on."""

    start: int
    stop: int
    layout: Layout
    doubtful: frozenset[str]


class ClockAligner:
    @classmethod
    def of(
        cls, rate: float, lags: int, framed: bool, clock_error: float, first_survey: int = 0
    ) -> "ClockAligner | None":
        """None if such an error is too small a part of a sample to matter."""
        if 2 * clock_error * rate <= LEAST_SHIFT:
            return None
        return cls(rate, lags, clock_error, first_survey, framed)

    def __init__(
        self,
        rate: float,
        lags: int,
        clock_error: float,
        first_survey: int = 0,
        framed: bool = False,
    ) -> None:
        """`first_survey`: the least samples that are learned from before anything is decided."""
        self._rate, self._history = rate, lags - 1
        self.estimator = Estimator(rate, lags, clock_error, framed)
        self.reach, self.window = self.estimator.reach, self.estimator.window
        self.margin = self.reach + REACH  # the most samples that are held back
        self._schedule = MeasuringSchedule(self.estimator, rate, first_survey)
        self.hop = self._schedule.hop
        self._buffer = SampleBuffer(self.estimator.window + 3 * self.margin + lags)
        self._spans: deque[Held] = deque()
        self._noise = range(0)  # the newest samples in a row of that state

    def estimates(self, index: int) -> dict[str, ClockEstimate]:
        return {
            node: ClockEstimate(clock.shift(index) / self._rate, 1e6 * clock.drift * clock.moved)
            for node, clock in self.estimator.clocks.items()
        }

    def delay(self, node: str, index: int) -> float:
        """In samples, even if that is beyond reach."""
        return clock.shift(index) if (clock := self.estimator.clocks.get(node)) else 0.0

    def awaits_search(self, index: int) -> bool:
        """The samples have stopped fitting, and the window of a search should soon be full."""
        return self._schedule.waits_for_more(index - self.margin)

    def confirmed(self, node: str) -> float:
        """The last sample at which the signals showed that a node's delay is right."""
        return self.estimator.confirmed.get(node, -math.inf)

    @property
    def awaited(self) -> int | None:
        """The next sample, if earlier ones are held back for it."""
        return self._spans[-1].stop if self._spans else None

    def take(
        self, segment: Segment, noise: bool = False
    ) -> Iterator[Segment | ClockStep | Realigned]:
        """noise: all of the segment is in that state."""
        if noise:
            goes_on = self._noise.stop == segment.index
            self._noise = range(self._noise.start if goes_on else segment.index, segment.stop)
        layout, spans = segment.layout, self._spans
        if spans and spans[-1].stop != segment.index:
            yield from self.release()
        self._buffer.write(layout, segment.index - self._history, segment.samples)
        self._schedule.note_presence(layout.names, segment.index)
        doubtful = segment.doubtful.union(filter(self._schedule.doubts, layout.nodes))
        shifts = self.estimator.shifts(layout.nodes, segment.index)
        if not (spans or shifts.any()):
            yield replace(segment, doubtful=doubtful) if doubtful else segment
        else:
            if spans and (spans[-1].layout, spans[-1].doubtful) == (layout, doubtful):
                spans[-1].stop = segment.stop
            else:
                spans.append(Held(segment.index, segment.stop, layout, doubtful))
            yield from self._release(segment.stop - self._ahead(shifts))
        yield from self._measure(layout, segment.stop - self._ahead(shifts))

    def search_for(self, node: str, index: int) -> bool:
        """A node's samples are timed anew from this one on. Returns whether it was learned from."""
        trusted = self._schedule.trusts(node)
        self.estimator.forget(node)
        self._schedule.search_for(node, index, self.margin)
        return trusted

    def hand_over(self, node: str, samples: int) -> None:
        """From now on, so much of a node's delay is taken off before its samples come here."""
        self._buffer.clear(node)
        if clock := self.estimator.clocks.get(node):  # it may have jumped since
            clock.delay -= samples

    def distrust(self) -> None:
        self.estimator.distrust()

    def slew(self, samples: float) -> None:
        """Read all nodes so much later."""
        for clock in self.estimator.clocks.values():
            clock.delay, clock.moved = clock.delay + samples, True

    def forget(self, node: str) -> None:
        for part in (self._buffer, self.estimator, self._schedule):
            part.forget(node)

    def release(self) -> Iterator[Segment]:
        """What is held back, once the samples that it waits for can no longer come."""
        if self._spans:
            yield from self._release(self._spans[-1].stop)

    def flush(self) -> Iterator[Segment]:
        """The stream ends, or its next samples do not go on from the last."""
        yield from self.release()
        self._buffer.clear()

    @staticmethod
    def _ahead(shifts: Array) -> int:
        """The later samples that one with these shifts needs, and one to spare for drift."""
        return REACH + max(math.ceil(shifts.max()), 0) + 1 if shifts.any() else 0

    def _release(self, until: int) -> Iterator[Segment]:
        spans = self._spans
        while spans and (span := spans[0]).start < until:
            stop = min(span.stop, until)
            yield from self._segments(span, stop)
            span.start = stop
            if stop == span.stop:
                spans.popleft()

    def _segments(self, span: Held, stop: int) -> Iterator[Segment]:
        """Beside a gap, a shifted node is absent too: made-up samples would undo the nulls."""
        layout, history, start = span.layout, self._history, span.start
        samples, shifts, lacking = self._aligned(layout, start - history, stop)
        moved = {n: shift for n, shift in zip(layout.nodes, shifts.tolist(), strict=True) if shift}
        if lacking is None:
            yield Segment(start, layout, samples, doubtful=span.doubtful, shifts=moved)
            return
        absent: Any = sliding_window_view(lacking, history + 1, axis=1).any(axis=2)
        edges = np.flatnonzero((absent[:, 1:] != absent[:, :-1]).any(axis=0)) + 1
        for begin, end in pairwise([0, *edges.tolist(), stop - start]):
            if (here := layout.only(compress(layout.nodes, ~absent[:, begin]))).nodes:
                own = samples[layout.channels_of(here), begin : end + history]
                yield Segment(start + begin, here, own, doubtful=span.doubtful, shifts=moved)

    def _aligned(self, layout: Layout, start: int, stop: int) -> tuple[Array, Array, Array | None]:
        """The samples, each node's shift, and if any are not known, which: `(nodes, count)`."""
        shifts, owners = self.estimator.shifts(layout.nodes, (start + stop) / 2), owners_of(layout)
        before, count = self._ahead(-shifts), stop - start
        raw = self._buffer.read(layout, start - before, stop + self._ahead(shifts))
        if not np.isnan(raw.sum()):
            return shifted(raw, before, count, shifts[owners]), shifts, None
        gaps = np.isnan(raw)
        lacking = touched(
            gaps[np.searchsorted(owners, np.arange(len(shifts)))], before, count, shifts
        )
        return shifted(np.where(gaps, 0, raw), before, count, shifts[owners]), shifts, lacking

    def _measure(self, layout: Layout, stop: int) -> Iterator[ClockStep | Realigned]:
        """With the samples up to `stop`, of the nodes that have all of them."""
        estimator, schedule, searching = self.estimator, self._schedule, self._schedule.searching
        lead = self._ahead(-estimator.shifts(layout.nodes, stop))
        if not (count := schedule.due(layout, stop, lead)):
            return
        samples, _, lacking = self._aligned(layout, stop - count, stop)
        part = (
            layout
            if lacking is None
            else layout.only(compress(layout.nodes, lacking.sum(axis=1) == 0))
        )
        if not part.nodes or (part != layout and schedule.waits_for_more(stop)):
            return
        samples, middle = samples[layout.channels_of(part)], stop - count // 2
        noise = slice(*(max(i - stop + count, 0) for i in (self._noise.start, self._noise.stop)))
        schedule.measured(stop)
        if searching:
            jumped = estimator.search(part, samples, middle, noise) if len(part.nodes) > 1 else {}
            if jumped is None:  # a second window will tell, unless all is well again by then
                return
            yield from (ClockStep(node, seconds) for node, seconds in jumped.items() if seconds)
            if not all(map(schedule.doubts, jumped)):
                yield Realigned()
        elif estimator.follow(part, samples, middle, noise):
            estimator.deepen_nulls(part, samples[:, noise])
        else:
            schedule.misfit(part, stop, count)
            return
        schedule.settled(part.nodes, searching)
