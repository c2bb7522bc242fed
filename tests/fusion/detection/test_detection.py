from itertools import product

import numpy as np
import pytest
import scipy.signal

import netsim
from fusion.detection.states.detector import StateDetector
from fusion.detection.states.hmm import smooth
from fusion.signals.layout import Layout
from fusion.signals.models.delay_lines import DelayLines
from fusion.signals.segment import Segment

STEP = 40


def episodes(rng, length, usual=150):
    lengths = rng.integers(usual // 2, 2 * usual, length // (usual // 2))
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)[:length]


def background(rng, length, channels=6):
    """Two interferers, 26 dB over the sensors' noise."""
    loud = 20 * rng.standard_normal((channels, 2)) @ rng.standard_normal((2, length))
    return loud + rng.standard_normal((channels, length))


def source(rng, on, channels=6, gain=3):
    return gain * np.outer(rng.standard_normal(channels), on * rng.standard_normal(len(on)))


def detect(x, told=lambda index: None, lags=1):
    """1 for each sample that is decided as target, 0 as noise, and NaN for the others."""
    layout = Layout(tuple("abcdefghijklmnop"[: len(x)]), (1,) * len(x), lags)
    detector, length = StateDetector(DelayLines(1), 8000), x.shape[1]
    x = np.pad(x, ((0, 0), (lags - 1, 0)), "reflect")
    for start in range(0, length, STEP):
        detector.take(Segment(start, layout, x[:, start : start + STEP + lags - 1], told(start)))
    detector.flush(length)
    found = np.full(length, np.nan)
    for start, stop, state in detector.spans:
        found[start:stop] = {"target": 1, "noise": 0, None: np.nan}[state]
    return found


@pytest.mark.parametrize("seed", range(3))
def test_the_probabilities_are_those_of_all_paths_added_up(seed):
    rng = np.random.default_rng(seed)
    odds, switching, before = 3 * rng.standard_normal(7), rng.uniform(0, 0.3), rng.uniform()
    paths = np.array(list(product((0, 1), repeat=8)))
    weights = np.where(paths[:, 0], before, 1 - before) * np.exp(paths[:, 1:] @ odds)
    weights *= np.where(np.diff(paths), switching, 1 - switching).prod(axis=1)
    both, forward, likelihood = smooth(odds, switching, before)
    assert np.allclose(both, weights @ paths[:, 1:] / weights.sum())
    assert np.isclose(forward[-1], both[-1]) and np.isclose(likelihood, np.log(weights.sum()))


@pytest.mark.parametrize("seed", range(4))
def test_a_target_far_under_the_interferers_is_found_from_its_first_episode(seed):
    rng = np.random.default_rng(seed)
    on = episodes(rng, 3000)
    x = background(rng, 3000) + source(rng, on)
    units = 10.0 ** rng.integers(-6, 6, (6, 1))
    assert np.mean(detect(x * units, lags=1 + seed % 2) == on) > 0.93


def test_a_hum_that_comes_and_goes_is_found():
    rng = np.random.default_rng(0)
    on = episodes(rng, 4000)
    hum = 6 * np.outer(rng.standard_normal(6), on * np.sin(0.9 * np.arange(4000)))
    assert np.mean(detect(background(rng, 4000) + hum, lags=2) == on) > 0.93


def test_a_meter_that_reads_zero_while_the_machine_is_off_tells_the_state():
    rng = np.random.default_rng(0)
    on = episodes(rng, 3000)
    x = np.vstack([background(rng, 3000, 3), on * (5 + rng.standard_normal(3000))])
    assert np.mean(detect(x) == on) > 0.95


@pytest.mark.parametrize("poles", [[0], [0.9], [0.98], [0.97j, -0.97j]])
@pytest.mark.parametrize("tails", [3, 100])
def test_stationary_noise_has_no_target(poles, tails):
    rng = np.random.default_rng(tails)
    x = scipy.signal.lfilter([1], np.poly(poles).real, rng.standard_t(tails, (6, 3500)))
    assert np.isnan(detect(rng.standard_normal((6, 6)) @ x[:, 500:], lags=2)).all()


def test_a_new_scene_is_found_again_and_nothing_is_wrong_meanwhile():
    rng = np.random.default_rng(1)
    on = episodes(rng, 6000)
    x = np.hstack([background(rng, 3000) + source(rng, half) for half in np.split(on, 2)])
    found = detect(x)[3000:]
    assert np.mean(found == on[3000:]) > 0.9 and np.mean(found == ~on[3000:]) < 0.04


def test_a_machine_that_stays_off_for_longer_than_the_horizon_is_followed_when_it_starts():
    rng = np.random.default_rng(2)
    on = episodes(rng, 16_000)
    on[2000:13_000] = False
    found = detect(background(rng, 16_000) + source(rng, on))
    assert not (found[2100:12_900] == 1).any()
    assert np.mean(found[13_000:] == on[13_000:]) > 0.93


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("which", [0, 1])
def test_told_states_hold_and_teach_which_source_is_meant(seed, which):
    rng = np.random.default_rng(seed)
    both = [np.arange(8000) // length % 2 == 1 for length in (120, 200)]
    x = background(rng, 8000, 8) + source(rng, both[0], 8, 30) + source(rng, both[1], 8)
    meant = both[which]

    def told(index):
        return ("noise", "target")[int(meant[index])] if 3200 <= index < 4400 else None

    found = detect(x, told)
    assert (found == meant)[3200:4400].all() and np.mean((found == meant)[4400:]) > 0.9


def test_the_center_follows_a_changing_field_within_its_allowance():
    field = {"sensors": 16, "switch_spread": 2, "scene_every": 600}
    fusion = {"budget": 6, "lags": 3, "states": "auto"}
    result = netsim.simulate(
        {"duration": 1200, "baselines": False, "field": field, "fusion": fusion}
    )
    summary = result.summary
    assert summary["regret_db"] < 3 and summary["mean_streams"] <= 1.25 * 6
    assert summary["states_agreement"] > 0.95 and summary["states_decided"] > 0.9
    assert np.isfinite(result.y[60 * 20 :]).all()  # also while it searched


def test_a_talker_is_found_with_frames():
    pytest.importorskip("pyroomacoustics")
    pytest.importorskip("pystoi")
    room = {"rate": 8000, "microphones": 4, "interferers": 1, "reverberation": 0.15, "pause": 1.5}
    fusion = {"budget": 3, "frame": 0.128, "states": "auto"}
    tables = {"duration": 30, "baselines": False, "room": room, "fusion": fusion}
    summary = netsim.simulate(tables).summary
    assert summary["states_agreement"] > 0.9
    assert summary["stoi"] > summary["best_microphone"]["stoi"] + 0.05
