"""One run of a scenario: its parts set up, what happens recorded, and the summary."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fusion import __version__
from fusion.center import Center
from fusion.center.layout import Layout
from fusion.center.tracker import Filtered
from fusion.protocol import blocks
from fusion.protocol.messages import Selection
from fusion.protocol.wire import Wire, publish_size
from fusion.recordings.recording import STATES
from fusion.results.folder import FORMAT, RunFolder
from fusion.results.history import History
from fusion.results.power import Power
from netsim.scenario import Scenario
from netsim.score.inputs import Inputs
from netsim.score.truth import Truth
from netsim.simulation import Simulation
from netsim.transport import Transport
from netsim.world.network import Network
from netsim.world.signals import open_signals

STRIDE = 1024  # samples between two looks at the tape and two reports of progress


class Run:
    """Making one checks all that can be checked before the first sample."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.signals = signals = open_signals(scenario)
        scenario.fusion.check_nodes(signals.channels)
        self.tuning = scenario.fusion.resolved(signals.rate, max(signals.channels.values()))
        self.wire = Wire(scenario.network, json_blocks=scenario.encoding == "json")
        delay = scenario.selection_delay
        self.selection_delay = self.tuning.block if delay is None else delay
        self.time, self.complete = 0.0, False

    def play(
        self,
        transport: Transport,
        folder: RunFolder | None = None,
        progress: Callable[[float, float], None] | None = None,
    ) -> None:
        signals, tuning = self.signals, self.tuning
        self._folder, self._progress = folder, progress
        self._read = 0  # samples of the tape that the scores have had
        self.history = History(tuning.block)
        self.power = Power(tuning.rate, tuning.block)
        self.inputs = Inputs(sum(signals.channels.values()))
        layout = Layout((*signals.channels,), (*signals.channels.values(),), tuning.lags)
        self.truth = Truth(signals.truth, layout, tuning) if signals.truth else None
        self.center = Center(tuning)
        self.network = Network(self.scenario, signals, tuning, self.wire, self.history)
        simulation = Simulation(
            self.network, self.center, self.wire, transport, self, self.selection_delay
        )
        simulation.run(signals.duration)
        self._catch_up(signals.length)
        self._fill(signals.length)
        self.time, self.complete = signals.duration, True

    def output(self, output: Filtered, time: float) -> None:
        self.power.add(output)
        self.inputs.output(output)
        if self.truth:
            self.truth.add(output)
        if self._folder:
            self._fill(output.index)
            self._folder.output(output)

    def selection(self, selection: Selection) -> None:
        self.history.selected(selection)
        if self._folder:
            self._folder.selection(selection)
            self._folder.summary(self.summary())

    def passed(self, time: float) -> None:
        self.time = time
        index = min(int(time * self.tuning.rate), self.signals.length)
        if index >= self._read + STRIDE:
            self._catch_up(index)
            settled = index - self.center.aligner.reach
            self._fill(settled)
            self.network.tape.forget(settled - STRIDE)
        if self._progress:
            self._progress(time, self.signals.duration)

    def _catch_up(self, stop: int) -> None:
        if stop > self._read:
            for chunk in self.network.tape.pieces(self._read, stop):
                self.inputs.add(chunk)
            self._read = stop

    def _fill(self, stop: int) -> None:
        """Write the rows that have no output, up to this sample."""
        if self._folder and self._folder.rows < stop:
            for chunk in self.network.tape.pieces(self._folder.rows, stop):
                changes = (np.flatnonzero(np.diff(chunk.states)) + 1).tolist()
                for start, end in pairwise([0, *changes, len(chunk.states)]):
                    self._folder.gap(chunk.index + end, STATES[chunk.states[start]])

    def all_awake_bytes(self) -> int:
        """The data messages that all nodes would have sent by now."""
        tuning, total = self.tuning, 0
        for node, channels in self.signals.channels.items():
            payload = blocks.size(channels, tuning.block_samples + tuning.history)
            total += publish_size(self.wire.node_topic(node, "data"), payload)
        if self.scenario.encoding == "json" and (sent := self.history.messages["data"]):
            total = self.history.bytes()["data"] * len(self.signals.channels) // sent
        return round(total * self.time / tuning.block)

    def summary(self) -> dict[str, Any]:
        history, time = self.history, self.time
        snr_db, basis = (self.truth.snr.mean, "truth") if self.truth else self.power.snr()
        sent = sum(history.bytes().values())
        summary = {
            "format": FORMAT,
            "wakeset": __version__,
            "complete": self.complete,
            "seconds": time,
            "nodes": len(self.signals.channels),
            "sensors": history.sensors,
            "selections": history.selection_count,
            "switches": history.switches,
            "mean_streams": history.mean_streams(time),
            "peak_streams": history.peak_streams,
            "snr_db": snr_db,
            "snr_basis": basis,
            "output_share": self.power.samples / max(time * self.tuning.rate, 1),
            "bytes": sent,
            "all_awake_bytes": self.all_awake_bytes(),
            "kbit_per_s": sent * 8e-3 / time if time else 0.0,
            "bytes_by_kind": history.bytes(),
            "messages": dict(sorted(history.messages.items())),
            "losses": dict(sorted((+self.center.counts).items())),
        }
        if self.truth and snr_db is not None:
            optimum_db = self.truth.optimum.mean or 0.0
            summary["optimum_db"], summary["regret_db"] = optimum_db, optimum_db - snr_db
            summary["optimum_proved"] = self.truth.proved
        return summary | {"scenario": self.resolved()}

    def resolved(self) -> dict[str, Any]:
        """The scenario with its defaults filled in. It gives this same run again."""
        tables = self.scenario.model_dump(exclude_none=True)
        tables["duration"], tables["selection_delay"] = self.signals.duration, self.selection_delay
        tables["fusion"] = self.tuning.model_dump(exclude_none=True)
        if field := self.signals.truth:
            tables["field"]["switch_every"] = field.switch_every / field.rate
        return tables
