import numpy as np
import pytest

from fusion.live.monitor import Monitor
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
    return [monitor.power.snr()[0], monitor.snr_db, *monitor.power.measured(60)[1]]


def test_with_frames_a_band_pass_raises_no_reported_figure():
    flat, narrow = measured(np.ones(33)), measured(np.where(np.arange(33) == 8, 1, 1e-6))
    assert len(flat) > 8 and narrow == pytest.approx([flat[0]] * len(flat))
    assert 0.5 < flat[0] < 2
