import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from fusion.recordings.recording import Chunk
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filtered, FrameFilter
from netsim.score.sound import SoundScores, si_sdr, stoi, travel
from netsim.score.tails import InputTail, OutputTail
from netsim.world.signals import Signals

pystoi = pytest.importorskip("pystoi")

RATE, LENGTH, START = 10_000, 30_000, 5_000
NOISE = np.random.default_rng(0).standard_normal((3, LENGTH))
SYLLABLES = np.sin(2 * np.pi * 2 * np.arange(LENGTH) / RATE) ** 2
DRY = sosfilt(butter(4, 0.6, output="sos"), NOISE[0]) * SYLLABLES


def late(x, samples):
    return np.concatenate([np.zeros(samples), x[:-samples]])


IMAGES = np.array([late(DRY, 40), late(DRY, 190)])


@pytest.fixture(scope="module")
def scores():
    clean, images = (lambda x=x: iter(np.array_split(x, 7, axis=-1)) for x in (DRY, IMAGES))
    signals = Signals(RATE, LENGTH, {"a": 1, "b": 1}, list, clean=clean, images=images)
    return SoundScores(signals, START, LENGTH)


def output(*parts):
    """Each part is (index, samples, reference, shift)."""
    tail, none = OutputTail(RATE), np.zeros(0)
    for index, y, node, shift in parts:
        used = FrameFilter(Layout(("a", "b"), (1, 1), 1), none, 0, none, none, node)
        tail.add(Filtered(index, None, y[np.newaxis], used, {node: shift}))
    return tail


def test_si_sdr_is_the_planted_ratio_at_any_scale():
    y = NOISE[0] + 0.1 * NOISE[1]
    assert si_sdr(NOISE[0], -7 * y) == pytest.approx(20, abs=0.1)


def test_too_little_speech_has_no_stoi():
    click = np.concatenate([DRY[1000:1500], np.zeros(RATE)])
    assert stoi(click, click, RATE) is None


def test_the_travel_time_is_that_of_the_direct_sound_beside_a_louder_echo():
    assert travel(DRY, late(DRY, 70) + 1.3 * late(DRY, 200), RATE) == 70


def test_the_best_microphone_is_scored_against_the_target_at_its_own_delay(scores):
    mixture, inputs = IMAGES + NOISE[1:] * [[1], [0.1]], InputTail(2, RATE)
    inputs.add(Chunk(0, mixture, np.zeros(LENGTH, np.int8)))
    best = scores.best_microphone(inputs)
    assert (best["node"], best["channel"]) == ("b", 0)
    image, x = IMAGES[1, START:], mixture[1, START:]
    assert best["stoi"] == pytest.approx(pystoi.stoi(image, x, RATE), abs=1e-4)
    assert best["si_sdr_db"] == pytest.approx(10 * np.log10(image.var() / 0.01), abs=0.2)


def test_a_perfect_output_scores_so_across_a_new_reference_and_clock_errors(scores):
    # Node a's clock is 10 ms behind, of which the center has taken out 3 ms.
    tail = output((0, IMAGES[0, 70:15_070], "a", -30), (15_000, IMAGES[1, 15_000:], "b", 0))
    got = scores.output(tail, lambda node, time: 0.01 * (node == "a"), frames=True)
    assert got["stoi"] > 0.9999 and got["si_sdr_db"] > 60


def test_a_gap_counts_as_silence(scores):
    got = scores.output(output((0, IMAGES[0, :17_500], "a", 0)), lambda *_: 0, frames=True)
    assert got["stoi"] < 0.7 and got["si_sdr_db"] == pytest.approx(0, abs=0.5)


def test_the_tails_keep_the_last_thirty_seconds_and_no_more():
    x, inputs, tail = np.arange(1000.0), InputTail(1, 10), OutputTail(10)
    used = FrameFilter(Layout(("a",), (1,), 1), x, 0, x, x, "a")
    for index in range(0, 1000, 40):
        inputs.add(Chunk(index, x[np.newaxis, index : index + 40], np.zeros(40, np.int8)))
        tail.add(Filtered(index, None, x[np.newaxis, index : index + 40], used))
    assert np.array_equal(inputs.samples(0, 700, 1000), x[700:])
    assert np.array_equal(tail.samples(700, 1000), x[700:])
    assert not tail.samples(0, 600).any()
