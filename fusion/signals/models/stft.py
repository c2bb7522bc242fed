"""A streaming short-time Fourier transform: Hann frames at half overlap, and overlap-add."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby

import numpy as np
import scipy.fft

from fusion.arrays import Array
from fusion.signals.buffer import SampleBuffer
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filtered, FrameFilter
from fusion.signals.segment import Segment

GLIDE = 2.0  # seconds to reach a new reference's level: a listener would hear a step


@lru_cache(maxsize=8)
def windows(hop: int) -> tuple[Array, Array]:
    """For analysis, scaled so that white noise keeps its power, and its dual for synthesis."""
    hann = np.sin(np.pi * np.arange(2 * hop) / (2 * hop)) ** 2
    hann /= np.linalg.norm(hann)
    return hann, hann / (hann**2 + np.roll(hann, hop) ** 2)


@dataclass(slots=True)
class Spectra(Segment):
    """`samples` is `(bins, channels, frames)`. A frame stands for the hop that it begins with."""

    padding: int = 0  # samples of the last hop that lie past the end of the stream

    @property
    def count(self) -> int:
        return self.samples.shape[2] * (len(self.samples) - 1) - self.padding

    def span(self, start: int, stop: int) -> Array:
        hop = len(self.samples) - 1
        return self.samples[..., (start - self.index) // hop : (stop - self.index) // hop]


class Analysis:
    """A frame holds the nodes that sent all of it, and is training data if it has one state."""

    def __init__(self, hop: int) -> None:
        self._hop, self._buffer = hop, SampleBuffer(2 * hop)
        self._held: deque[Segment] = deque()  # without a gap
        self._next = 0  # the first sample of the next frame

    def take(self, segment: Segment) -> Iterator[Spectra]:
        hop, held = self._hop, self._held
        if not held or held[-1].stop != segment.index:
            held.clear()
            self._next = -(-segment.index // hop) * hop
        held.append(segment)
        self._buffer.write(segment.layout, segment.index, segment.samples)
        starts = range(self._next, segment.stop - 2 * hop + 1, hop)
        self._next += len(starts) * hop
        for _, run in groupby(map(self._describe, starts), key=_kind):
            first, *rest = run
            if first.layout.nodes:
                stop = first.index + (len(rest) + 2) * hop
                halves = self._buffer.read(first.layout, first.index, stop)
                halves = halves.reshape(len(halves), -1, hop)
                frames = np.concatenate([halves[:, :-1], halves[:, 1:]], axis=2)
                frames *= windows(hop)[0]
                first.samples = np.ascontiguousarray(scipy.fft.rfft(frames).transpose(2, 0, 1))
                yield first

    def cut(self) -> list[Segment]:
        """The last frames, padded with zeros. The next samples do not go on from them."""
        if not self._held:
            return []
        last = self._held[-1]
        zeros = np.zeros((len(last.samples), -last.stop % self._hop + self._hop))
        after = replace(last, index=last.stop, samples=zeros, trains=False)
        frames = list(self.take(after))
        self._held.clear()
        return [replace(f, padding=max(f.stop - last.stop, 0)) for f in frames]

    def forget(self, node: str) -> None:
        self._buffer.forget(node)

    def _describe(self, start: int) -> Spectra:
        """The frame from this sample on, without its samples."""
        held = self._held
        while held[0].stop <= start:
            held.popleft()
        parts = [part for part in held if part.index < start + 2 * self._hop]
        main = next(part for part in parts if part.stop > start + self._hop // 2)
        layout: Layout = main.layout.only(frozenset.intersection(*(p.layout.names for p in parts)))
        trains = all(part.trains and part.state == main.state for part in parts)
        doubtful = frozenset[str]().union(*(part.doubtful for part in parts))
        about = main.state, trains, doubtful, main.shifts, main.episode
        return Spectra(start, layout, np.empty(0), *about)


def _kind(frame: Spectra) -> tuple[object, ...]:
    return frame.layout, frame.state, frame.trains, frame.doubtful, frame.episode


class Synthesis:
    """The overlap fades from one filter to the next, so a new one makes no click."""

    def __init__(self, hop: int, rate: float) -> None:
        self._hop, self._decay = hop, math.exp(-hop / rate / GLIDE)
        self._tail, self._stop = np.zeros(hop), -1
        self._last: FrameFilter | None = None
        self._gain = 1.0

    def __call__(self, output: Filtered) -> Filtered:
        """From spectra `(bins, frames)` to the samples `(1, count)` that they complete."""
        used, last, hop, count = output.filter, self._last, self._hop, output.y.shape[1]
        assert isinstance(used, FrameFilter)
        if last and last.reference != used.reference and last.loudness * used.loudness > 0:
            self._gain *= math.sqrt(last.loudness / used.loudness)
        frames = scipy.fft.irfft(output.y.T) * windows(hop)[1]
        if abs(self._gain - 1) > 1e-6:
            gains = self._gain ** (self._decay ** np.arange(count + 1))
            frames, self._gain = frames * gains[:-1, np.newaxis], float(gains[-1])
        samples = frames[:, :hop].copy()
        samples[1:] += frames[:-1, hop:]
        if output.index == self._stop:
            samples[0] += self._tail
        self._tail, self._stop, self._last = frames[-1, hop:], output.index + count * hop, used
        return replace(output, y=samples.reshape(1, -1))
