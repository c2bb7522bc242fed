"""Measured power in each state: the only score there is when the truth is not known."""

from fusion.center.tracker import Filtered
from fusion.gevd import decibels
from fusion.results.trace import Trace


class Power:
    def __init__(self, rate: float, block: float) -> None:
        self._rate = rate
        self.traces = {"target": Trace(block), "noise": Trace(block)}
        self.estimate = Trace(block)  # the center's own figure for the filter in use, in dB
        self.samples = 0

    def add(self, output: Filtered) -> None:
        time, count = output.index / self._rate, output.y.shape[1]
        self.samples += count
        self.estimate.add(time, output.filter.grq_db, count)
        power = float(output.y.ravel() @ output.y.ravel()) / output.y.size
        for state, trace in self.traces.items():
            trace.add(time, power, count if state == output.state else 0)

    def snr(self) -> tuple[float | None, str]:
        """In dB, and what it rests on. With output in one state only, it is the estimate."""
        target, noise = (trace.mean for trace in self.traces.values())
        if target and noise:
            return decibels(target / noise), "measured"
        return self.estimate.mean, "estimated"
