"""The part of the output that is due to faulty nodes, which counts as noise in either state.

It is the difference from the sound output: what the same filter makes of the samples that its
nodes would have sent without faults. A fault that the center takes out therefore costs nothing.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fusion.arrays import Array
from fusion.gevd import MOST_DB
from fusion.intake import Intake
from fusion.offline.replay import Replay
from fusion.recordings.recording import Chunk
from fusion.results.power import Power
from fusion.settings import Tuning
from fusion.signals.layout import Layout
from fusion.signals.models import model_for
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment
from netsim.world.buffer import SignalBuffer
from netsim.world.interpolation import REACH
from netsim.world.network import Network
from netsim.world.signals import Signals

RINGING = 10  # settling times of the center's filter, in which even an error value dies away


class FaultScore:
    def __init__(self, signals: Signals, tuning: Tuning, network: Network, reach: int) -> None:
        """reach: the most samples by which a clock, an alignment or a frame moves a fault."""
        self._tuning, self._network, self._model = tuning, network, model_for(tuning)
        self._reach = reach + REACH + tuning.lags
        self._layout = Layout((*signals.channels,), (*signals.channels.values(),), 1)
        plain = {"clock_error": 0, "states": None, "frame": None, "lags": 1}
        self._intake = Intake.tuned(tuning.model_copy(update=plain), Counter())
        self._sound = SignalBuffer(replace(signals, chunks=self._cleaned))
        self._counts = dict.fromkeys(("target", "noise"), 0)
        self._excess: dict[str, Any] = dict.fromkeys(self._counts, 0.0)  # of energy

    def keep(self, start: int, stop: int) -> None:
        """No output before `start` will be scored, and the world may forget all before `stop`."""
        if stop:
            self._sound.read(slice(0), stop - 1, stop)
        self._sound.forget(min(start, stop) - self._reach)

    def covariance(self, output: Filtered) -> Array | None:
        """`(filters, filters)`: of the faults in an output of delay lines; None without any."""
        if not (sound := self._without_faults(output)):
            return None
        error = output.y - sound[0]
        return error @ error.T / error.shape[1]

    def add(self, output: Filtered) -> None:
        if output.state:
            self._counts[output.state] += output.y.shape[1]
            if sound := self._without_faults(output):
                self._excess[output.state] += output.energy - sound[1]

    def measured_db(self, power: Power) -> float:
        """The ratio of the states' powers, with the faults' power spread evenly over both.

        Left where it fell, a fault in the target state would pass for target.
        """
        excess = {state: np.maximum(energy, 0) for state, energy in self._excess.items()}
        spread = sum(excess.values()) / sum(self._counts.values())
        target, noise = (
            self._model.level(power.traces[state].mean - excess[state] / count + spread)
            for state, count in self._counts.items()
        )
        return min(target - noise, MOST_DB)

    def _without_faults(self, output: Filtered) -> tuple[Array, Array] | None:
        """As the model's `apply`; None if no fault can have reached this output."""
        tuning, layout, hop = self._tuning, output.filter.layout, self._model.hop
        start, stop = output.index, output.index + output.y.shape[1]
        nodes = [self._network.nodes[name] for name in layout.nodes]
        since = start - self._reach - RINGING * self._intake.cleaner.settling
        faults = (fault for node in nodes for fault in node.faults)
        if not any(f.start < stop + self._reach and f.stop > since for f in faults):
            return None
        if analysis := self._model.analysis():
            stop = (math.ceil(stop / hop) + 1) * hop
        samples = []
        for node in nodes:
            late = node.clock.lateness(start / tuning.rate) * tuning.rate
            late += output.shifts.get(node.name, 0)
            samples.append(self._sound.read_late(node.rows, start - tuning.history, stop, late))
        segment = Segment(start, layout, np.vstack(samples))
        if analysis:
            (segment,) = analysis.take(segment)
        return self._model.apply(output.filter, segment)

    def _cleaned(self) -> Iterator[Chunk]:
        """The samples without faults, after the center's own cleaning and band-pass."""
        buffer, layout, step = self._network.buffer, self._layout, self._tuning.block_samples
        replay = Replay(layout, self._intake, step)
        for start in range(0, buffer.length, step):
            for chunk in buffer.pieces(start, min(start + step, buffer.length)):
                samples = np.zeros(chunk.samples.shape)
                for part in replay.take(chunk, layout):
                    span = slice(part.index - chunk.index, part.stop - chunk.index)
                    samples[layout.channels_of(part.layout), span] = part.samples
                yield replace(chunk, samples=samples)
