import numpy as np
import pytest

from fusion.results.trace import Trace


@pytest.mark.parametrize("seed", range(5))
def test_held_values_fill_every_bin_that_they_cover_and_no_other(seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *rng.exponential(0.5, 100)])
    values, trace = rng.standard_normal(100), Trace(0.1, bins=256)
    for start, stop, value in zip(edges, edges[1:], values, strict=False):
        if not 40 <= np.searchsorted(edges, start) < 50:
            trace.hold(start, stop, value)
    times, means = trace.means(edges[-1])
    absent = (times - trace.width / 2 >= edges[40]) & (times + trace.width / 2 <= edges[50])
    assert absent.any() and (np.isnan(means) == absent).all()
    weights = np.diff(edges)
    weights[40:50] = 0
    assert trace.mean == pytest.approx(np.average(values, weights=weights))


@pytest.mark.parametrize("width", [0.15, 0.3, 0.7])
def test_a_value_that_ends_on_an_edge_leaves_the_next_bin_empty(width):
    for bins in range(1, 60):
        trace, samples = Trace(width, bins=64), round(width * 100)
        trace.hold(0, bins * samples / 100, 1)
        assert np.isnan(trace.means(64 * width)[1]).sum() == 64 - bins
