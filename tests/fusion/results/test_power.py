import numpy as np
import pytest

from fusion.live.monitor import Monitor
from fusion.results.power import Power
from fusion.settings import Fusion
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter, Filtered

TUNING = Fusion(budget=1, frame=0.008).resolved(8000, {"a": 1})
USED = Filter(Layout(("a",), (1,), 1), np.zeros(0), 0.0)


def measured(gains):
    """One bin has a GRQ of 30 dB and the others none; `gains` filter the output's power."""
    monitor, ratio = Monitor(0, None), np.where(np.arange(33) == 8, 1000, 1)
    monitor.begin(TUNING)
    for n in range(600):  # long enough for the traces to merge their bins
        state, energy = ("target", gains * ratio) if n % 2 else ("noise", gains)
        monitor.output(Filtered(n * 800, state, np.zeros((1, 800)), USED, {}, 800.0 * energy), 0)
    power = monitor.power
    return [power.snr()[0], monitor.snr_db, *power.measured(60)[1], power.typical_snr()]


def test_with_frames_a_band_pass_raises_no_reported_figure():
    flat, narrow = measured(np.ones(33)), measured(np.where(np.arange(33) == 8, 1, 1e-6))
    typical = [flat.pop(), narrow.pop()]
    assert len(flat) > 8 and narrow == pytest.approx([flat[0]] * len(flat))
    assert typical == pytest.approx([flat[0]] * 2, abs=0.1)
    assert 0.5 < flat[0] < 2


@pytest.mark.parametrize("seconds", [240, 40_000])
def test_short_bursts_spoil_the_whole_runs_snr_but_not_the_typical_one(seconds):
    power, y = Power(Fusion(budget=1, survey=3).resolved(100, {"a": 1})), np.zeros((1, 100))
    for n in range(seconds):
        state, level = ("noise", 1.0) if n % 4 < 2 else ("target", 100.0)
        power.add(Filtered(100 * n, state, y, USED, {}, 100 * (level + 1e6 * (n % 40 == 20))))
        if n == 1:
            assert power.typical_snr() is None  # there has been no target yet
    assert power.snr()[0] < 0 and power.typical_snr() == pytest.approx(20)


def test_an_output_that_is_mostly_silent_has_a_typical_snr_of_0_db():
    power, y = Power(Fusion(budget=1, survey=3).resolved(100, {"a": 1})), np.zeros((1, 100))
    for n in range(200):
        state, level = ("noise", 1.0) if n % 4 < 2 else ("target", 100.0)
        power.add(Filtered(100 * n, state, y, USED, {}, 100 * level * (n < 40)))
    assert power.typical_snr() == 0
