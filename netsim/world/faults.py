"""What a faulty node makes of its samples.

A fault is a function of the sample's index. A sample is therefore the same in every block that
holds it, and does not depend on when the node was awake.
"""

from functools import lru_cache

import numpy as np

from fusion.arrays import Array
from fusion.protocol.blocks import LARGEST
from netsim.scenario import Event
from netsim.world.buffer import SignalBuffer
from netsim.world.random import stream

# A channel's usual level is that of its opening: these seconds, within these counts of samples.
# The least count holds several spells of each state of a field, and the most bounds the memory.
OPENING, LEAST_OPENING, MOST_OPENING = 10.0, 1000, 100_000
GROWTH = 10.0  # seconds in which a runaway reaches its size
ERROR_EVERY = 100  # samples on average, or a second if that is longer
PAGE = 4096  # samples that are drawn at a time


class Fault:
    def __init__(
        self, event: Event, rows: slice, buffer: SignalBuffer, rate: float, seed: int
    ) -> None:
        self.event, self._rate, self._seed = event, rate, seed
        self.start = round(event.at * rate)
        count = max(round(event.duration * rate), 1) if event.duration else 2**62
        self.stop = self.start + count
        length = round(np.clip(OPENING * rate, LEAST_OPENING, MOST_OPENING))
        opening = buffer.read(rows, 0, min(length, buffer.length))
        self._mean = opening.mean(axis=1, keepdims=True)
        moves = np.ptp(opening, axis=1, keepdims=True) > 0
        self._level = np.where(moves, opening.std(axis=1, keepdims=True), 1)
        self.held = self._mean  # for a freeze, the node puts its last sample here
        self._page = lru_cache(2)(self._draw)

    def apply(self, index: int, samples: Array) -> None:
        """Change `(channels, count)` samples from this index on, in place."""
        first, last = max(index, self.start), min(index + samples.shape[1], self.stop)
        if first >= last:
            return
        part, event = samples[:, first - index : last - index], self.event
        match event.kind:
            case "freeze":
                part[:] = self.held
            case "rattle":
                part += event.size * self._level * self._random(first, last)
            case "offset":
                part += event.size * self._level
            case "runaway":
                growth = min(GROWTH * self._rate, self.stop - self.start)
                grown = np.minimum((np.arange(first, last) + 1 - self.start) / growth, 1)
                part[:] = self._mean + (part - self._mean) * (event.size or 1) ** grown
            case "error":
                hit = self._random(first, last)[0] < 1 / max(ERROR_EVERY, self._rate)
                hit[0] |= first == self.start
                part[:, hit] = event.value
        part.clip(-LARGEST, LARGEST, out=part)

    def _random(self, first: int, last: int) -> Array:
        pages = range(first // PAGE, (last - 1) // PAGE + 1)
        return np.hstack(
            [self._page(n)[:, max(first - n * PAGE, 0) : last - n * PAGE] for n in pages]
        )

    def _draw(self, page: int) -> Array:
        rng = stream(self._seed, self.event.kind, str(self.event.node), self.start, page)
        if self.event.kind == "error":
            return rng.random((1, PAGE))
        return rng.standard_normal((len(self._level), PAGE))
