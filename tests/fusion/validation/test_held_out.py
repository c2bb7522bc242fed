import numpy as np

from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.delay_lines import DelayLines
from fusion.validation.held_out import Folds


def test_no_fold_is_trained_on_a_sliver_of_an_episode():
    rng, layout = np.random.default_rng(0), Layout(tuple("abcdef"), (1,) * 6, 3)
    seen = Covariances(DelayLines(1), layout, 1e9, 198)
    for state in ("target", "noise"):
        for episode, count in ((0, 26), (0, 26), (0, 26), (1, 14)):
            x = rng.standard_normal((18, count))
            seen.add(state, x @ x.T, count, 0, episode)
    folds = Folds(seen)
    levels = folds.levels(folds.filters([layout] * folds.count, 0))
    assert folds.estimate(levels).error < 2
