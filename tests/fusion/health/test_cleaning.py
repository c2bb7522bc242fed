from collections import Counter

import numpy as np
import pytest
import scipy.signal
from helpers import Spy

from fusion.health.cleaning import Cleaner
from fusion.health.rests import Rests
from fusion.protocol import blocks
from fusion.protocol.messages import Block
from fusion.signals.layout import Layout
from fusion.signals.segment import Segment
from fusion.signals.states import Span, States

LAYOUT = Layout(("a", "b", "c"), (1, 1, 1), 2)


def noise(seed=0, shape=(3, 2001)):
    return np.random.default_rng(seed).standard_normal(shape)


def seen_moving():
    """Nodes that have moved in both states, so that none is taken to rest."""
    rests, never = Rests(25, 1000), np.zeros((3, 101), bool)
    told = [Span(0, 50, "target"), Span(50, 100, "noise"), Span(100, 101, None)]
    rests.judge(LAYOUT, noise(shape=(3, 101)), never, never, told)
    return rests


def conditioned(samples, band=None, block=25):
    """The samples that come out (NaN if absent), which are training data, and the counts."""
    counts = Counter()
    cleaner = Cleaner(100, 2, band, True, counts, States(0, 1000), seen_moving())
    out, trains = np.full(samples.shape, np.nan), np.zeros(samples.shape, bool)
    for index in range(1, samples.shape[1], block):
        for piece in cleaner.take(Segment(index, LAYOUT, samples[:, index - 1 : index + block])):
            if not isinstance(piece, Segment):
                continue
            for row, node in zip(piece.samples, piece.layout.nodes, strict=True):
                place = "abc".index(node), slice(piece.index, piece.stop)
                out[place], trains[place] = row[1:], node not in piece.doubtful
    return out[:, 1:], trains[:, 1:], +counts


@pytest.mark.parametrize("block", [1, 25, 1000])
def test_clean_signals_pass_untouched(block):
    samples = noise() * [[1e-7], [1], [1e5]]
    out, trains, counts = conditioned(samples, block=block)
    assert np.array_equal(out, samples[:, 1:]) and trains.all() and not counts


def test_a_band_is_the_plain_causal_filter_and_is_learned_from_once_settled():
    out, trains, _ = conditioned(noise() + 981, band=[5, 20])
    sections = scipy.signal.butter(4, [5, 20], "bandpass", fs=100, output="sos")
    error = np.abs(out - scipy.signal.sosfilt(sections, noise()[:, 1:]))
    assert not trains[:, :20].any() and trains[:, 100:].all()
    assert error[trains].max() < 0.01 and error[:, 400:].max() < 1e-9


@pytest.mark.parametrize("offset", [0.5, 981])
def test_offsets_go_and_a_null_between_nodes_stays(offset):
    hum = 50 * np.sin(0.7 * np.arange(2001))
    out, trains, counts = conditioned(
        0.01 * noise() + [hum, hum, 0 * hum] + offset * np.array([[1], [-1], [1]])
    )
    learned = out[:, trains.all(axis=0)]
    assert learned.shape[1] > 1800 and not counts
    assert np.abs(learned.mean(axis=1)).max() < 0.1
    assert (learned[0] - learned[1]).std() < 0.03 * hum.std()


@pytest.mark.parametrize("place", [1, 2, 24, 25, 26, 1013, 2000])
@pytest.mark.parametrize("size", [40, -1e6])
def test_a_lone_glitch_is_counted_and_kept_out(place, size):
    samples = noise() + 4000
    samples[1, place] += size
    out, trains, counts = conditioned(samples)
    assert counts == {"glitches": 1} and np.abs(out).max() < 6
    assert not trains[1, place - 1 : place + 1].any()
    assert trains[:, 110:].mean() > 0.999


@pytest.mark.parametrize("seed", range(10))
def test_a_loud_target_is_no_glitch(seed):
    samples = noise(seed)
    samples[0, 500 + seed : 900] *= 300
    samples[1, 700:760] += 200 * np.sin(np.arange(60) * 2) * np.exp(-np.arange(60) / 10)
    out, trains, _ = conditioned(samples)
    assert (~trains).sum() <= 5
    assert np.nansum(out[:2] ** 2) == pytest.approx(np.sum(samples[:2] ** 2), rel=0.02)


def test_stuck_and_clipped_stretches_are_absent_but_coarse_signals_are_not():
    samples = noise()
    samples[0, 500:800] = 0.5
    samples[1, 1000:1500] = np.clip(20 * np.sin(np.arange(500) / 3), -5, 5)
    samples[2] = np.sign(samples[2])
    absent = np.isnan(conditioned(samples)[0])
    assert absent[0, 500:799].all() and absent[1, 1025:1475].all()
    assert absent.sum(axis=1).tolist() == pytest.approx([300, 500, 0], abs=50)


def sentences(seed):
    """Smooth bursts that swell and fade, with pauses, over faint noise. The peak is 1."""
    smooth = scipy.signal.lfilter(*scipy.signal.butter(2, 0.1), noise(seed, (3, 4001)))
    envelope = np.maximum(np.sin(np.arange(4001) * np.pi / 150 + 1), 0) ** 2
    samples = smooth * envelope + 0.002 * noise(seed + 1, (3, 4001))
    return samples / np.abs(samples).max(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("block", [50, 4000])
@pytest.mark.parametrize("bits", [2, 3, 4])
def test_a_signal_that_fades_below_its_quantisers_step_is_sound(bits, block, seed):
    samples = np.rint(sentences(seed) * (2 ** (bits - 1) - 1))
    samples[:, 20] = 1  # one that has never moved cannot be told from a dead one
    assert not conditioned(samples, block=block)[2]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("block", [50, 500])
@pytest.mark.parametrize("bits", [2, 3, 4])
def test_blocks_with_coarse_quantisers_of_their_own_are_sound(bits, block, seed):
    samples = sentences(seed)
    for index in range(1, 4001, block):
        sent = Block("a", 1, index, 0, samples[:, index : index + block])
        samples[:, index : index + block] = blocks.from_binary(
            "a", blocks.to_binary(sent, bits)
        ).samples
    assert not conditioned(samples, block=block)[2]


@pytest.mark.parametrize("block", [25, 200])
def test_a_coarse_signals_real_faults_are_still_found(block):
    samples = np.rint(0.25 * noise(0, (3, 4001)))
    samples[:, 20] = 1
    samples[0, 1500] = 100
    samples[1, 1010:1390] = 1023  # it jumps to a rail
    samples[2, 2000:] = 0  # it rests for 20 s
    out, _, counts = conditioned(samples, block=block)
    absent = np.isnan(out)
    assert counts["glitches"] == 1 and np.abs(out[0]).max() < 3
    assert absent[1, 1035:1389].all() and absent[2, 3000:].all()
    assert not absent[:, :999].any() and not absent[:, 1400:2700].any()


def test_no_faulty_node_wins_a_selection_or_ruins_the_filter(tmp_path):
    count = 12_000
    on = np.arange(count) // 100 % 2 == 0
    x, hum, target = noise(1, (7, count)), 30 * noise(2, count), 10 * noise(3, count) * on
    x[0] += hum + target + 981
    x[1] = 1e-3 * (x[1] + hum) - 0.2  # other units
    x[2] = 7.0
    x[3] = np.where(on, 100 * x[3], 1023)  # at its rail in one state
    x[4] = np.clip(x[4] + 50 * np.sin(np.arange(count) / 2) * on, -9, 9)
    x[5, 50::400] = 1e6  # glitches in the target state alone
    x[0, 150::1000] = -1e5
    with (tmp_path / "dirty.csv").open("w") as file:
        print(*"abcdefg", "state", sep=",", file=file)
        for row, state in zip(x.T.tolist(), on, strict=True):
            print(*row, "on" if state else "off", sep=",", file=file)
    recording = {"files": [str(tmp_path / "dirty.csv")], "rate": 50, "label_column": "state"}
    run = Spy(recording=recording | {"target": "on", "noise": "off"}, fusion={"budget": 2})
    assert {selection.sensors for selection in run.selections} == {("a", "b")}
    settled = [o for o in run.outputs if o.index > 2000 and o.y.shape[1] > 10]
    on, off = (np.hstack([o.y[0] for o in settled if o.state == s]) for s in ("target", "noise"))
    assert 10 * np.log10(on.var() / off.var()) == pytest.approx(10 * np.log10(51), abs=2)
    assert run.center.counts["glitches"] >= 12


def test_a_node_that_begins_with_a_short_block_does_not_undo_a_null():
    """As after a restart, when nodes come one by one under a saved filter."""
    samples = np.tile(981 + 40 * np.cos(0.9 * (np.arange(101) - 25)), (3, 1))
    cleaner = Cleaner(50, 2, None, True, Counter(), States(0, 1000), seen_moving())
    cleaner.remove_offsets()
    first = Segment(1, LAYOUT.only("a"), samples[:1, :25])
    rest = [Segment(i, LAYOUT, samples[:, i - 1 : j]) for i, j in ((25, 26), (26, 51), (51, 101))]
    out = [piece for segment in (first, *rest) for piece in cleaner.take(segment)]
    assert max(np.abs(p.samples[0, 1:] - p.samples[1, 1:]).max() for p in out if p.index > 25) < 5


@pytest.mark.parametrize("hours", [0.02, 17])
def test_an_offset_is_noticed_as_soon_after_hours_as_after_a_minute(hours):
    cleaner = Cleaner(20, 2, None, True, Counter(), States(0, 1000), seen_moving())
    rng, index = np.random.default_rng(0), 1
    while index < hours * 3600 * 20:
        list(cleaner.take(Segment(index, LAYOUT, rng.standard_normal((3, 1201)))))
        index += 1200
    assert cleaner.sections is None
    for second in range(10):
        list(cleaner.take(Segment(index + 20 * second, LAYOUT, 3 + rng.standard_normal((3, 21)))))
    assert cleaner.sections is not None
