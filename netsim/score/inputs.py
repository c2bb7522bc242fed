"""The raw inputs as a yardstick: the best single one, and its last stretch beside the output."""

from collections import deque

import numpy as np

from fusion.arrays import Array
from fusion.recordings.recording import NOISE, TARGET, Chunk
from fusion.signals.models.interface import Filtered

EXCERPT_VALUES = 1 << 20  # over all channels
EXCERPT_STATES = 5  # changes of state that the excerpt shows, if they fit


class Inputs:
    def __init__(self, channels: int) -> None:
        self._sums = np.zeros((3, 2, channels))  # by state: of x, and of x²
        self._counts = np.zeros(3)
        self._longest = max(EXCERPT_VALUES // channels // 4, 1024)
        self._chunks: deque[Chunk] = deque()
        self._outputs: deque[tuple[int, Array]] = deque()

    def add(self, chunk: Chunk) -> None:
        for state in (TARGET, NOISE):
            samples = chunk.samples[:, chunk.states == state]
            self._sums[state] += samples.sum(axis=1), (samples**2).sum(axis=1)
            self._counts[state] += samples.shape[1]
        self._chunks.append(chunk)
        while self._chunks[0].stop < chunk.stop - self._longest:
            self._chunks.popleft()

    def output(self, output: Filtered) -> None:
        self._outputs.append((output.index, output.y[0]))
        while self._outputs[0][0] < output.index - self._longest:
            self._outputs.popleft()

    def powers(self) -> tuple[Array, Array]:
        """Each channel's variance in the target state and in the noise state."""
        means = (self._sums[state] / max(self._counts[state], 1) for state in (TARGET, NOISE))
        target, noise = (square - mean**2 for mean, square in means)
        return target, noise

    def excerpt(self, channel: int) -> tuple[Array, Array, Array, Array]:
        """Sample indices, states, the channel, and the first output (NaN where there is none)."""
        start = self._chunks[0].index
        states = np.concatenate([chunk.states for chunk in self._chunks])
        samples = np.concatenate([chunk.samples[channel] for chunk in self._chunks])
        y = np.full(len(states), np.nan)
        for index, values in self._outputs:
            if start <= index <= start + len(y) - len(values):
                y[index - start :][: len(values)] = values
        changes = np.flatnonzero(np.diff(states)) + 1
        first = changes[-EXCERPT_STATES - 1] if len(changes) > EXCERPT_STATES else 0
        return np.arange(start, start + len(y))[first:], states[first:], samples[first:], y[first:]
