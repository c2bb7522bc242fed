"""The frame model against scipy, and through changes of set, reference and nodes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from fusion import tomlfile
from fusion.center import Center
from fusion.center.planning.request import Request
from fusion.errors import InputError
from fusion.protocol.messages import Block, Command, State, Status
from fusion.settings import Fusion
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.frames import Frames
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment

RATE, FRAME, HOP = 1000, 32, 16
NODES = Layout(("a", "b", "c", "d"), (1, 1, 1, 1), 1)
STFT = scipy.signal.ShortTimeFFT(scipy.signal.get_window("hann", FRAME), HOP, RATE)
LEARNED = 8000  # samples of each state


def heard(source, seed):
    """Through a short echo to each node."""
    paths = np.random.default_rng(seed).standard_normal((4, 3)) * [1, 0.3, 0.1]
    paths[:, 0] = np.sign(paths[:, 0]) * (1 + abs(paths[:, 0]))
    return np.array([scipy.signal.lfilter(path, 1, source) for path in paths])


def scene(count, seed):
    """The target and the noise, each `(4, count)`."""
    rng = np.random.default_rng(seed)
    target, interferer = rng.standard_normal((2, count))
    return heard(target, 1), heard(interferer, 2) + 0.05 * rng.standard_normal((4, count))


def states():
    target, noise = scene(2 * LEARNED, 0)
    return (target + noise)[:, :LEARNED], noise[:, LEARNED:]


def segments(samples, cuts):
    edges = [0, *cuts, samples.shape[1]]
    return [Segment(a, NODES, samples[:, a:b], "target", True) for a, b in pairwise(edges)]


def covariance(model, samples, block=500):
    analysis, blocks = model.analysis(), segments(samples, range(block, LEARNED, block))
    seen = Covariances(model, NODES, memory=np.inf, floor=LEARNED)
    for spectra in (frames for segment in blocks for frames in analysis.take(segment)):
        seen.learn(spectra)
    return seen.states["target"].mean


def solved(model, nodes, pair):
    part = NODES.only(nodes)
    return model.solve(part, *(r[NODES.block_of(part)] for r in pair))


def stream(model, filter_at, blocks):
    analysis, synthesis, pieces = model.analysis(), model.synthesis(), []
    for spectra in (frames for segment in blocks for frames in analysis.take(segment)):
        used = filter_at(spectra.index)
        output = synthesis(Filtered(spectra.index, None, model.apply(used, spectra)[0], used))
        assert output.index == sum(map(len, pieces))
        pieces.append(output.y[0])
    return np.concatenate(pieces)


def batch(samples, rank, reference, band):
    """The Wiener filter R1⁻¹·Rs·e, where Rs is the GEVD's estimate of R1 − R2 of this rank."""
    whole = (STFT.stft(x, p0=1, p1=LEARNED // HOP) for x in states())
    r1, r2 = (np.einsum("ift,jft->fij", x, x.conj()) for x in whole)
    spectra = STFT.stft(samples)
    output = np.zeros(spectra.shape[1:], complex)
    for f in np.flatnonzero((band[0] <= STFT.f) & (band[1] >= STFT.f)):
        values, vectors = scipy.linalg.eigh(r1[f], r2[f])
        paths = np.linalg.inv(vectors).conj().T[:, -rank:]
        rs = paths * np.maximum(values[-rank:] - 1, 0) @ paths.conj().T
        output[f] = np.linalg.solve(r1[f], rs[:, reference]).conj() @ spectra[:, f]
    return STFT.istft(output, k1=samples.shape[1])


@pytest.mark.parametrize("block", [1, 7, 16, 33, 100, 1000, "uneven"])
@pytest.mark.parametrize(("rank", "band"), [(1, None), (2, None), (1, (100, 300))])
def test_the_stream_equals_scipy_for_any_block_length(block, rank, band):
    model, samples = Frames(RATE, FRAME, rank, band), sum(scene(1000, 1))
    cuts = np.unique(np.random.default_rng(0).integers(1, 1000, 40)).tolist()
    if block != "uneven":
        cuts = range(block, 1000, block)
    used = model.solve(NODES, *(covariance(model, x) for x in states()))
    y = stream(model, lambda _: used, segments(samples, cuts))
    expected = batch(samples, rank, NODES.nodes.index(used.reference), band or (0, RATE))
    assert len(y) > 1000 - FRAME
    assert y[HOP:] == pytest.approx(expected[HOP : len(y)], abs=1e-5)  # it fades in over a hop


@pytest.mark.parametrize("count", [1, 15, 16, 17, 100])
def test_the_last_frames_are_padded_with_zeros_and_teach_nothing(count):
    analysis, samples = Frames(RATE, FRAME, 1, None).analysis(), sum(scene(count, 1))
    whole, last = list(analysis.take(*segments(samples, []))), analysis.cut()
    assert last[-1].stop == count and not any(frames.trains for frames in last)
    spectra = np.concatenate([frames.samples for frames in whole + last], axis=2)
    expected = STFT.stft(np.pad(samples, ((0, 0), (0, FRAME))), p0=1, p1=1 - (-count // HOP))
    assert abs(spectra) == pytest.approx(abs(expected).swapaxes(0, 1) / np.linalg.norm(STFT.win))
    assert not analysis.cut()


def test_a_band_pass_cannot_raise_the_grq():
    model = Frames(RATE, FRAME, 1, None)
    r1, r2 = (covariance(model, x) for x in states())
    used = model.solve(NODES, r1, r2)
    narrow = replace(used, weights=used.weights * np.geomspace(1, 1e-3, HOP + 1)[:, None, None])
    target, noise = (model.level(model.power(narrow, r)) for r in (r1, r2))
    assert target - noise == pytest.approx(used.grq_db, abs=1e-3)


def test_energy_and_probes_are_the_powers_that_they_stand_for():
    model, samples = Frames(RATE, FRAME, 1, None), sum(scene(200, 1))
    r1, r2 = (covariance(model, x) for x in states())
    (spectra,) = model.analysis().take(*segments(samples, []))
    used, scatter = model.solve(NODES, r1, r2), model.scatter(spectra, NODES)
    output = model.power(used, scatter)
    assert model.apply(used, spectra)[1] == pytest.approx(output)
    whitened = np.einsum("fii->f", np.linalg.solve(r2, scatter))
    own = np.einsum("fii,fii->f", scatter, 1 / r2)
    expected = np.array([whitened, output, own]) @ model.weights
    assert model.probes(r2, used.weights) @ scatter.ravel() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("after", ["abc", "cd"])
def test_a_new_set_or_reference_makes_no_click_or_jump(after):
    """Nodes c and d are ten times as sensitive, and the input is a tone from the target's place."""
    model, units = Frames(RATE, FRAME, 1, None), np.array([[1], [1], [10], [10]])
    pair = [covariance(model, units * x) for x in states()]
    old = solved(model, "ab", pair)
    new = model.match(solved(model, after, pair), old, NODES, pair[0])
    assert (new.reference == old.reference) == (after == "abc")
    tone = units * heard(np.sin(2 * np.pi * 20 / RATE * np.arange(16_000)), 1)
    blocks = segments(tone, range(HOP, 16_000, HOP))
    y = stream(model, lambda index: old if index < 1008 else new, blocks)
    before, just_after, last = (y[start : start + 100].std() for start in (900, 1060, 15_000))
    assert just_after == pytest.approx(before, rel=0.25)
    assert last == pytest.approx(tone[NODES.nodes.index(new.reference)].std(), rel=0.1)
    # A cut from one filter to the other would put their whole difference into one step.
    one, other = (stream(model, lambda _, f=f: f, blocks[:80])[900:1200] for f in (old, new))
    step = abs(one - other * one.std() / other.std()).max()
    assert abs(np.diff(y[900:1200], 2)).max() < abs(np.diff(one, 2)).max() + 0.1 * step


def run(lost):
    """A center's output, the target, and which samples are in the target state, for 24 s."""
    settings = Fusion(budget=4, frame=FRAME / RATE, block=0.05, survey=2, calibration=0)
    center = Center(settings.resolved(RATE, dict.fromkeys(NODES.nodes, 1)))
    (target, noise), y = scene(24_000, 3), np.full(24_000, np.nan)
    on = np.arange(24_000) // 500 % 2 == 1
    samples, references = target * on + noise, np.zeros(24_000, int)
    for node in NODES.nodes:
        center.receive(Status(node=node, boot=1, awake=True), 0)
    for index in range(0, 24_000, 50):
        now = (index + 50) / RATE
        if index % 500 == 0:
            center.receive(State(state="target" if on[index] else "noise", index=index), now)
        for node, row in zip(NODES.nodes, samples, strict=True):
            if not lost(node, index):
                center.receive(Block(node, 1, index, 0, row[None, index : index + 50]), now)
        for event in center.poll(now):
            if isinstance(event, Request):
                center.decide(event, event.solve())
            elif isinstance(event, Command) and not lost(event.node, index):
                status = Status(node=event.node, boot=1, awake=True, version=event.version)
                center.receive(status, now)
            elif isinstance(event, Filtered):
                span = slice(event.index, event.index + event.y.shape[1])
                y[span], references[span] = event.y[0], NODES.nodes.index(event.filter.reference)
    return y, target[references, np.arange(24_000)] * on, on


def snr_db(y, on):
    inner = np.abs(np.arange(len(y)) % 500 - 250) < 200
    return 10 * np.log10(np.mean(y[on & inner] ** 2) / np.mean(y[~on & inner] ** 2))


@pytest.mark.parametrize("node", NODES.nodes)
@pytest.mark.parametrize("fault", ["blocks", "node"])
def test_the_output_goes_on_without_a_node(node, fault):
    y, target, on = run(
        lambda name, index: (
            name == node and index >= 12_000 and (fault == "node" or index % 350 == 0)
        )
    )
    late = slice(12_000, 22_000)
    assert np.isfinite(y[late]).all()
    assert snr_db(y[late], on[late]) > 15
    assert np.corrcoef(y[late], target[late])[0, 1] > 0.8


def test_a_block_lost_from_all_nodes_costs_only_its_frames():
    y, target, _ = run(lambda _, index: index == 12_700)
    (missing,) = np.nonzero(np.isnan(y[8000:22_000]))
    assert 50 <= len(missing) <= 50 + 2 * FRAME and np.ptp(missing) == len(missing) - 1
    assert np.corrcoef(y[12_800:22_000], target[12_800:22_000])[0, 1] > 0.95


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frame": 0}, "frame"),
        ({"frame": -1}, "frame"),
        ({"frame": float("nan")}, "frame"),
        ({"frame": float("inf")}, "frame"),
        ({"frame": "long"}, "frame"),
        ({"frame": 0.004}, "is 4 samples, but must be 16 to 16384"),
        ({"frame": 128}, "0.016 to 16.4 s at this rate"),
        ({"frame": 0.1, "lags": 2}, "takes the place of lags"),
        ({"frame": 0.02, "band": [100, 110]}, "too short for a band of 10 Hz"),
        ({"frame": 1, "survey": 0.5}, "give it at least"),
    ],
)
def test_a_bad_frame_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        settings = tomlfile.check(Fusion, {"budget": 2, **keys}, "test")
        settings.resolved(RATE, dict.fromkeys(NODES.nodes, 1))
