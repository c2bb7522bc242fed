"""The states that the center has found, beside the true ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fusion.arrays import Array
from fusion.recordings.recording import NOISE, STATES, TARGET, Chunk
from fusion.settings import Tuning
from fusion.signals.models.interface import Filtered
from netsim.state_runs import StateRuns, runs_of

BINS = 2048  # of time


class StateScore:
    def __init__(self, length: int, rate: float) -> None:
        self.found, self._true = StateRuns(), StateRuns()
        self.first_found: float | None = None  # when the center first announced a state
        self._rate, self._step = rate, -(-length // BINS)
        # Samples, by bin of time, found state and true state.
        self._counts = np.zeros((BINS, len(STATES), len(STATES)), int)
        self.counted = 0

    def add(self, chunk: Chunk) -> None:
        """The next true states."""
        for start, stop, state in runs_of(chunk.states):
            self._true.add(chunk.index + start, chunk.index + stop, state)

    def count(self) -> None:
        """Compare as far as both are known."""
        until = min(self.found.stop, self._true.stop)
        for start, stop, true in self._true.runs(self.counted, until):
            for first, last, found in self.found.runs(start, stop):
                bins = np.arange(first // self._step, (last - 1) // self._step + 2)
                inside = np.diff((bins * self._step).clip(first, last))
                self._counts[bins[:-1], STATES.index(found), STATES.index(true)] += inside
        self.counted = max(until, self.counted)
        self._true.forget(self.counted)

    def over_time(self) -> tuple[Array, Array]:
        """Bin edges in seconds, and the samples `(bins, found state, true state)` in each."""
        used = -(-self.counted // self._step)
        edges = np.minimum(np.arange(used + 1) * self._step, self.counted)
        return edges / self._rate, self._counts[:used]

    def figures(self) -> dict[str, float | None]:
        counts = self._counts.sum(axis=0)
        agree, compared = (int(count) for count in agreeing(counts))
        samples, decided = int(counts.sum()), int(counts[[TARGET, NOISE]].sum())
        return {
            "states_agreement": agree / compared if compared else None,
            "states_decided": decided / max(samples, 1),
            "states_first_found_s": self.first_found,
        }


def agreeing(counts: Array) -> tuple[Array, Array]:
    """Of samples `(..., found state, true state)`: those that agree, and those that have both."""
    agree = counts[..., TARGET, TARGET] + counts[..., NOISE, NOISE]
    return agree, agree + counts[..., TARGET, NOISE] + counts[..., NOISE, TARGET]


def in_states(output: Filtered, codes: Array, tuning: Tuning) -> Iterator[Filtered]:
    """The output in pieces of one state each, by `(count,)` codes in place of its own state."""
    if hop := tuning.frame_samples // 2:
        # The frames' spectra come summed, so frames of different states count for neither.
        middles = codes[min(hop // 2, len(codes) - 1) :: hop]
        yield replace(output, state=None if np.ptp(middles) else STATES[middles[0]])
        return
    for start, stop, state in runs_of(codes):
        y = output.y[:, start:stop]
        energy = np.vdot(y, y) / tuning.filters
        yield replace(output, index=output.index + start, state=state, y=y, energy=energy)
