"""The last seconds of the inputs and of an output, in bounded memory: to score and to listen to."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fusion.arrays import Array
from fusion.recordings.recording import Chunk
from fusion.signals.models.interface import Filtered, FrameFilter

SECONDS = 30.0
MOST_VALUES = 1 << 25  # over all channels; a larger array keeps fewer seconds


class InputTail:
    def __init__(self, channels: int, rate: float) -> None:
        self.size = min(round(SECONDS * rate), MOST_VALUES // channels)
        self._ring = np.zeros((channels, self.size), np.float32)
        self.stop = 0

    def add(self, chunk: Chunk) -> None:
        samples = chunk.samples[:, -self.size :]
        self._ring[:, np.arange(chunk.stop - samples.shape[1], chunk.stop) % self.size] = samples
        self.stop = chunk.stop

    def samples(self, channel: int, start: int, stop: int) -> Array:
        """`(stop - start,)`, which must lie within the last `size` samples."""
        return np.nan_to_num(self._ring[channel, np.arange(start, stop) % self.size].astype(float))


@dataclass(frozen=True, eq=False)
class Piece:
    index: int
    y: Array  # (count,): the first output
    node: str  # on whose time axis it lies: with frames, the reference
    shift: float  # samples by which the center moved that node's signal


class OutputTail:
    def __init__(self, rate: float) -> None:
        self._size = round(SECONDS * rate)
        self._pieces: deque[Piece] = deque()
        self.first: int | None = None  # of the whole run

    def add(self, output: Filtered) -> None:
        used, y = output.filter, output.y[0].astype(np.float32)
        node = used.reference if isinstance(used, FrameFilter) else used.layout.nodes[0]
        self._pieces.append(Piece(output.index, y, node, output.shifts.get(node, 0.0)))
        if self.first is None:
            self.first = output.index
        while (oldest := self._pieces[0]).index + len(oldest.y) < output.index - self._size:
            self._pieces.popleft()

    def pieces(self, start: int, stop: int) -> list[tuple[slice, Piece]]:
        """Those that reach into this range, each with the part of the range that it covers."""
        spans = ((max(p.index, start), min(p.index + len(p.y), stop), p) for p in self._pieces)
        return [(slice(a - start, b - start), piece) for a, b, piece in spans if a < b]

    def samples(self, start: int, stop: int) -> Array:
        """`(stop - start,)`, silent where there is no output."""
        y = np.zeros(stop - start)
        for span, piece in self.pieces(start, stop):
            y[span] = piece.y[start + span.start - piece.index : start + span.stop - piece.index]
        return y
