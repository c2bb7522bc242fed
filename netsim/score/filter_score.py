"""The score of one filter over a run: the center's, or a baseline's."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

from fusion.results.power import Power
from fusion.results.trace import Trace
from fusion.results.wav import AUDIO_RATE
from fusion.settings import Tuning
from fusion.signals.models.interface import Filtered
from netsim.score.faults import FaultScore
from netsim.score.recovery import Recovery
from netsim.score.tails import OutputTail
from netsim.score.truth import Truth


class FilterScore:
    def __init__(
        self,
        tuning: Tuning,
        truth: Truth | None,
        recovery: Recovery | None = None,
        faults: FaultScore | None = None,
    ) -> None:
        """Only the center's own score has a `recovery`, and suffers clocks, bits and faults."""
        self._truth, self._recovery, self._rate = truth, recovery, tuning.rate
        self.power, self._faults = Power(tuning), faults
        self.tail = OutputTail(tuning.rate) if tuning.rate >= AUDIO_RATE else None
        self.snr, self.optimum = Trace(tuning.block), Trace(tuning.block)

    def add(self, output: Filtered, pieces: Iterable[Filtered] | None = None) -> None:
        """pieces: the same output by the states to measure it in, if they are not its own."""
        for piece in chain(*map(self.power.add, pieces or [output])):
            if self._faults and not self._truth:
                self._faults.add(piece)
        if self.tail:
            self.tail.add(output)
        if not (truth := self._truth):
            return
        for start, stop, epoch in truth.epochs(output.index, output.index + output.y.shape[1]):
            if self._recovery:
                faults = None
                if self._faults:
                    y = output.y[:, start - output.index : stop - output.index]
                    faults = self._faults.covariance(replace(output, index=start, y=y))
                db = truth.actual_db(output, epoch.scene, start, faults)
            else:
                db = truth.ideal_db(output.filter, epoch.scene)
            best, times = truth.optimum_db(epoch), (start / self._rate, stop / self._rate)
            self.snr.hold(*times, db)
            self.optimum.hold(*times, best)
            if self._recovery:
                self._recovery.add(*times, best - db)

    def figures(self) -> dict[str, float | str | None]:
        snr_db, optimum_db = self.snr.mean, self.optimum.mean
        if snr_db is None or optimum_db is None:
            snr_db, basis = self.power.snr()
            if self._faults and basis == "measured":
                snr_db = self._faults.measured_db(self.power)
            return {"snr_db": snr_db, "snr_basis": basis}
        return {
            "snr_db": snr_db,
            "snr_basis": "truth",
            "optimum_db": optimum_db,
            "regret_db": optimum_db - snr_db,
        }
