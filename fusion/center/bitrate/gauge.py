"""What one node's blocks show: the bit/s that it sends, its spectrum, and the noise in them."""

from collections import deque
from dataclasses import replace

import numpy as np

from fusion.arrays import Array
from fusion.center.bitrate.stream import Stream, noise_of
from fusion.health.faults import GLITCH
from fusion.protocol.messages import LEAST_STEP, Block, Precision
from fusion.protocol.sizes import header_bits
from fusion.settings import Tuning
from fusion.signals.quantisation import POINTS, response

KEPT = 8  # precisions of a node: more than can be under way or wait for their state at one time
PIECES = 4  # of a block, for its spectrum


class Gauge:
    def __init__(self, tuning: Tuning, compact: bool) -> None:
        self._tuning, self.compact = tuning, compact
        self._rate = tuning.rate * (1 + tuning.history / tuning.block_samples)
        self.sent: float | None = None  # bit/s
        self.stream: Stream | None = None  # once a compact node has sent anything that varies
        self._seconds = self._open_seconds = self._open_bits = 0.0
        self._obeys = False  # it has sent a compact block
        self._asked = deque[Precision](maxlen=KEPT)
        self._used = deque[tuple[int, Precision | None]]([(0, None)], KEPT)  # from a sample on

    def ask(self, stream: Stream) -> None:
        self.stream = stream
        if stream.precision not in self._asked:
            self._asked.append(stream.precision)

    def precision_at(self, index: int) -> Precision | None:
        return next((used for start, used in reversed(self._used) if start <= index), None)

    def take(self, block: Block) -> bool:
        """Takes the blocks that come at the first try. Returns whether there is a new reading."""
        tuning, asked = self._tuning, self._asked_for(block)
        if asked != self._used[-1][1] and block.index >= self._used[-1][0]:
            self._used.append((block.index, asked))
        self._open_seconds += (block.stop - block.index) / tuning.rate
        self._open_bits += 8 * block.size
        if self._open_seconds < tuning.block * 0.999:  # a short block is mostly header
            return False
        seconds, sent = self._open_seconds, self._open_bits / self._open_seconds
        self._open_seconds = self._open_bits = 0.0
        self._seconds = min(self._seconds + seconds, tuning.episode_samples / tuning.rate)
        share = min(seconds / self._seconds, 1)
        self.sent = sent if self.sent is None else self.sent + share * (sent - self.sent)
        if self.compact and (spectrum := _periodogram(block.samples)).any():
            self._follow(spectrum, asked or block.precision, sent, share)
        return True

    def _follow(self, spectrum: Array, used: Precision | None, sent: float, share: float) -> None:
        """used: None for floats, which come until a node has heard, or if its steps do not suit."""
        old = self.stream
        if used:
            spectrum = spectrum - noise_of(used)
            used = Precision(tuple(np.maximum(used.steps, LEAST_STEP).tolist()), used.shape)
        if old:
            spectrum = np.maximum(
                old.spectrum + share * (spectrum - old.spectrum), old.spectrum / 2
            )
        spectrum = np.maximum(spectrum, 0)
        guess = header_bits(len(spectrum)) / self._tuning.block
        stream = replace(old, spectrum=spectrum) if old else Stream(spectrum, self._rate, guess)
        if not self._asked:
            stream = stream.using(used) if used else stream.even(()).costing(sent)
        if used or self._obeys:
            extra = stream.extra + sent - stream.using(used or stream.precision).cost
            stream = replace(stream, extra=stream.extra + share * (extra - stream.extra))
        self.stream, self._obeys = stream, self._obeys or bool(used)

    def _asked_for(self, block: Block) -> Precision | None:
        """A block names its steps, but not its shape. A channel that rests has no step."""
        steps = block.precision.steps if block.precision else ()
        for asked in reversed(self._asked) if any(steps) else ():
            if all(abs(a - b) < 1e-6 * a or not b for a, b in zip(asked.steps, steps, strict=True)):
                return asked
        return None  # its own steps are too fine to matter


def _periodogram(samples: Array) -> Array:
    """Welch's, from a few pieces with Hann's window."""
    length = min(samples.shape[1], 2 * POINTS)
    starts = np.linspace(0, samples.shape[1] - length, min(samples.shape[1] // length, PIECES))
    pieces = samples[:, starts.astype(int)[:, np.newaxis] + np.arange(length)].astype(float)
    window = np.hanning(length + 2)[1:-1]
    pieces -= np.median(pieces, axis=2, keepdims=True)
    # An error value must not rule the mean.
    most = GLITCH * np.quantile(np.abs(pieces), 0.8, axis=2, keepdims=True)
    pieces = np.where(np.abs(pieces) > np.where(most > 0, most, np.inf), 0, pieces)
    return response(pieces * window).mean(axis=1) / (window @ window)
