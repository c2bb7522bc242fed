"""What one node's blocks show: the bit/s that it sends, its spectrum, and the noise in them."""

from collections import deque
from dataclasses import replace

import numpy as np

from fusion.arrays import Array
from fusion.center.bitrate.stream import Stream, bits_of, noise_of
from fusion.protocol.blocks import FLOAT
from fusion.protocol.messages import Block, Precision
from fusion.protocol.sizes import CHANNEL_BYTES
from fusion.settings import Tuning
from fusion.signals.evidence import LOUDER
from fusion.signals.quantisation import POINTS, response

KEPT = 8  # precisions of a node: more than can be under way or wait for their state at one time
PIECES = 4  # of a block, for its spectrum


class Gauge:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._rate = tuning.rate * (1 + tuning.history / tuning.block_samples)
        self.sent: float | None = None  # bit/s
        self.stream: Stream | None = None  # once a compact node has sent anything that varies
        self._seconds = self._open_seconds = self._open_bits = 0.0
        self._asked = deque[Precision](maxlen=KEPT)
        self._used = deque[tuple[int, Precision | None]]([(0, None)], KEPT)  # from a sample on

    def ask(self, stream: Stream) -> None:
        self.stream = stream
        if stream.precision not in self._asked:
            self._asked.append(stream.precision)

    def precision_at(self, index: int) -> Precision | None:
        return next((used for start, used in reversed(self._used) if start <= index), None)

    def take(self, block: Block, compact: bool) -> bool:
        """Takes the blocks that come at the first try. Returns whether there is a new reading."""
        tuning, used = self._tuning, self._precision_of(block)
        if used != self._used[-1][1] and block.index >= self._used[-1][0]:
            self._used.append((block.index, used))
        self._open_seconds += (block.stop - block.index) / tuning.rate
        self._open_bits += 8 * block.size
        if self._open_seconds < tuning.block * 0.999:  # a short block is mostly header
            return False
        seconds, sent = self._open_seconds, self._open_bits / self._open_seconds
        self._open_seconds = self._open_bits = 0.0
        self._seconds = min(
            self._seconds + seconds, max(tuning.episode_samples / tuning.rate, seconds)
        )
        share = seconds / self._seconds
        self.sent = sent if self.sent is None else self.sent + share * (sent - self.sent)
        if not compact:
            self.stream = None
        elif (spectrum := _periodogram(block.samples)).any():
            self._follow(block, spectrum, used, sent, share)
        return True

    def _follow(
        self, block: Block, spectrum: Array, used: Precision | None, sent: float, share: float
    ) -> None:
        old = self.stream
        if used:
            spectrum = spectrum - noise_of(used)
        if old:  # an error value or a bang must not rule the mean
            most = np.where(old.spectrum > 0, LOUDER**3 * old.spectrum, np.inf)
            spectrum = old.spectrum + share * (np.minimum(spectrum, most) - old.spectrum)
            spectrum = np.maximum(spectrum, old.spectrum / 2)
        spectrum = np.maximum(spectrum, 0)
        if used:
            extra = sent - self._rate * float(bits_of(spectrum, np.array(used.steps), used.shape))
        elif old:
            extra = old.extra
        else:  # all but the samples, if those are floats
            rest = block.size + CHANNEL_BYTES * len(spectrum) - block.samples.size * FLOAT / 8
            extra = 8 * max(rest, 0) / self._tuning.block
        if old:
            self.stream = replace(
                old, spectrum=spectrum, extra=old.extra + share * (extra - old.extra)
            )
        else:
            self.stream = Stream.first(spectrum, self._rate, extra)

    def _precision_of(self, block: Block) -> Precision | None:
        """A block names its steps, but not its shape. A channel that rests has no step."""
        if not block.precision:
            return None
        steps = block.precision.steps
        for asked in reversed(self._asked):
            if all(abs(a - b) < 1e-6 * a or not b for a, b in zip(asked.steps, steps, strict=True)):
                return asked
        return None


def _periodogram(samples: Array) -> Array:
    """Welch's, from a few pieces with Hann's window."""
    length = min(samples.shape[1], 2 * POINTS)
    starts = np.linspace(0, samples.shape[1] - length, min(samples.shape[1] // length, PIECES))
    pieces = samples[:, starts.astype(int)[:, np.newaxis] + np.arange(length)].astype(float)
    window = np.hanning(length + 2)[1:-1]
    pieces -= pieces.mean(axis=2, keepdims=True)
    return response(pieces * window).mean(axis=1) / (window @ window)
