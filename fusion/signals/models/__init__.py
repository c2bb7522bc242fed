"""Signal models: how samples become statistics, and statistics a set and a filter."""

from fusion.settings import Tuning
from fusion.signals.models.delay_lines import DelayLines
from fusion.signals.models.frames import Frames
from fusion.signals.models.interface import SignalModel


def model_for(tuning: Tuning) -> SignalModel:
    if tuning.frame:
        return Frames(tuning.rate, tuning.frame_samples, tuning.filters, tuning.band)
    return DelayLines(tuning.filters)
