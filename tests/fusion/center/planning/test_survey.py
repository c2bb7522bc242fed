import numpy as np
import pytest

from fusion.center.planning.reasons import Reason
from fusion.center.planning.survey import Survey
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.delay_lines import DelayLines
from fusion.signals.segment import Segment


@pytest.mark.parametrize(("woke", "nodes"), [(500, "abs"), (0, "ab")])
def test_a_scout_is_missed_only_in_samples_from_after_it_woke(woke, nodes):
    layout = Layout(tuple("abs"), (1, 1, 1), 1)
    survey = Survey(Reason.START, Covariances(DelayLines(1), layout, 1e9, 100), 45, False, 0)
    for index in range(0, 500, 50):
        segment = Segment(index, layout.only("ab"), np.ones((2, 50)), "noise", True)
        survey.learn(segment, {"a": 0, "b": 0, "s": woke}, 0)
    assert survey.nodes == tuple(nodes)
