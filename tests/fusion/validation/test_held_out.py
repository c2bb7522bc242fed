"""Held-out scores against the GRQ that each filter has on the true covariances."""

import numpy as np
import pytest
import scipy.linalg

from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.delay_lines import DelayLines
from fusion.validation.choice import cross_validate
from fusion.validation.held_out import Folds

LAYOUT, MODEL = Layout(tuple("abcdefgh"), (1,) * 8, 1), DelayLines(1)


def drawn(seed, target, episodes, floor=100):
    """White noise, and a target of this amplitude in the first two sensors."""
    rng, seen = np.random.default_rng(seed), Covariances(MODEL, LAYOUT, 1e9, floor)
    for state in ("target", "noise"):
        for episode, count in episodes:
            x = rng.standard_normal((8, count))
            x[:2] += target * (state == "target") * rng.standard_normal(count)
            seen.add(state, x @ x.T, count, 0, episode)
    return seen


def validated(seen, budget):
    def select(r1, r2, loading):
        return MODEL.select(LAYOUT, r1, r2, loading or 0, budget)

    return cross_validate(seen, Folds(seen), select)


def test_each_fold_holds_out_one_whole_episode_and_trains_on_the_rest():
    seen = drawn(0, 1, [(episode, 50) for episode in range(4)])
    folds, means = Folds(seen), [piece.mean for piece in seen.states["target"].pieces]
    assert folds.count == folds.episodes == 4
    for fold in range(4):
        ((piece,), _) = folds.testing(fold, LAYOUT)
        assert piece.episode == fold
        rest = np.mean(means[:fold] + means[fold + 1 :], axis=0)
        assert folds.training(fold, LAYOUT)[0] == pytest.approx(rest)


def test_no_fold_is_trained_on_a_sliver_of_an_episode():
    seen = drawn(0, 1, [(0, 26), (0, 26), (0, 26), (1, 14)], floor=198)
    folds = Folds(seen)
    assert folds.count > 1
    for fold in range(folds.count):
        assert sum(piece.weight for piece in folds.testing(fold, LAYOUT)[0]) <= 92 * 2 / 3


def test_the_score_is_the_planted_grq_and_its_error_covers_the_truth():
    r1 = np.eye(8) + scipy.linalg.block_diag(np.full((2, 2), 9), np.zeros((6, 6)))
    off = []
    for seed in range(30):
        result = validated(drawn(seed, 3, [(episode, 50) for episode in range(4)]), 2)
        w = result.filter.weights[:, 0]
        assert result.filter.layout.nodes == ("a", "b")
        true = 10 * np.log10(w @ r1[:2, :2] @ w / (w @ w))
        off.append((result.held_out.db - true) / result.held_out.error)
    assert abs(np.mean(off)) < 0.5 and 0.5 < np.std(off) < 1.3


def test_on_pure_noise_the_fit_flatters_and_the_held_out_score_does_not():
    results = [validated(drawn(s, 0, [(e, 25) for e in range(4)]), 4) for s in range(30)]
    assert np.mean([result.filter.grq_db for result in results]) > 2
    assert abs(np.mean([result.held_out.db for result in results])) < 0.4
    assert np.mean([result.held_out.expected_db > 0 for result in results]) < 0.1
