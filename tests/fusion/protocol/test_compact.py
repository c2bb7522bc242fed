"""The compact block, against a decoder that follows docs/protocol.md word for word."""

import json
import struct

import numpy as np
import pytest
import scipy.signal
from helpers import ROOT

from fusion.center.bitrate.stream import bits_of, noise_of
from fusion.protocol.messages import Block, Command, Precision, Status, Unreadable
from fusion.protocol.wire import Wire
from fusion.signals.quantisation import GRID

WIRE, DATA = Wire("lab"), "wakeset/lab/node/a/data"
VECTORS = json.loads((ROOT / "docs" / "compact-vectors.json").read_text())


def as_specified(message):
    _, _, kind, channels, boot, index, count, history = struct.unpack_from("<BBBBIQHH", message)
    assert kind == 0
    scales = struct.unpack_from(f"<{2 * channels}f", message, 20)
    bits = [byte >> n & 1 for byte in message[20 + 8 * channels :] for n in range(8)]
    seed, rows = (boot + index) % 65536, []

    def read(count):
        return sum(bits.pop(0) << n for n in range(count))

    for offset, step in zip(scales[::2], scales[1::2], strict=True):
        if not step:
            rows.append([offset] * (history + count))
            continue
        order, shift, width, first, later = read(4), read(4), read(4) + 1, read(5), read(5)
        a = [value - (value >> (width - 1) << width) for value in map(read, [width] * order)]
        total, y = 48 << later, []
        for n in range(history + count):
            k, ones = first if n < order else (total >> 6).bit_length(), 0
            while ones < 12 and read(1):
                ones += 1
            u = read(22) if ones == 12 else (ones << k) + read(k)
            seed = (12829 * seed + 13849) % 65536
            dither, guess = (seed >> 12) - 8, 0
            if n >= order:
                guess = sum(a[j] * y[n - 1 - j] for j in range(order)) >> shift
                guess, total = min(max(guess, -(2**23)), 2**23), total + u - (total >> 5)
            steps = -(u + 1) // 2 if u % 2 else u // 2
            y.append(guess + dither + 16 * (-steps if dither < 0 else steps))
        rows.append([offset + step / 16 * level for level in y])
    assert len(bits) < 8 and not any(bits)
    return np.float32(rows)


def coded(samples, precision, history=0, index=4020):
    block = Block("a", 2768240641, index, history, np.float32(samples), precision=precision)
    return WIRE.encode(block).payload


def signal(rng):
    """Of any length, colour, level and offset, and at times with a bang or a rest in it."""
    channels, length = rng.integers(1, 4), int(2 ** rng.uniform(0, 9))
    poles = np.poly(rng.uniform(0, 0.999) * np.exp(np.array([1j, -1j]) * rng.uniform(0, np.pi)))
    x = scipy.signal.lfilter([1], poles.real, rng.standard_normal((channels, length)))
    x[0, rng.integers(length) :] *= rng.choice([1, 1, 0, 1e3, 1e9])
    unit = 10 ** rng.uniform(-12, 12)
    steps = unit * 10 ** rng.uniform(-3, 1.5, channels)
    shape = tuple(rng.uniform(-2, 2, rng.integers(9)).tolist())
    return np.float32(unit * (x + rng.choice([0, 1e4]))), Precision(tuple(steps.tolist()), shape)


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["about"])
def test_the_published_vectors_hold(vector):
    message, decoded = bytes.fromhex(vector["message"]), np.float32(vector["decoded"])
    read = WIRE.decode(DATA, message)
    assert np.array_equal(read.samples, decoded) and np.array_equal(as_specified(message), decoded)
    precision = Precision(**{key: tuple(value) for key, value in vector["precision"].items()})
    assert coded(vector["input"], precision, read.history) == message


def test_any_signal_comes_back_within_the_bound_and_never_clips():
    rng, kinds = np.random.default_rng(0), []
    for _ in range(300):
        x, precision = signal(rng)
        message = coded(x, precision, index=int(rng.integers(2**53)))
        read = WIRE.decode(DATA, message).samples
        bound = (1 + np.abs(precision.shape).sum()) * np.array(precision.steps)[:, None] / 2
        assert (np.abs(read - x) <= 1.001 * bound + np.spacing(np.abs(x))).all()
        assert len(message) <= 20 + 4 * x.size
        kinds.append(message[2])
        assert np.array_equal(as_specified(message) if message[2] == 0 else x, read)
    assert kinds.count(0) > 120 and kinds.count(32) > 30


@pytest.mark.parametrize("level", [0.01, 30])
def test_the_noise_has_the_stated_spectrum_whatever_the_signal(level):
    x = level * np.sin(0.4 * np.arange(8000))[None]
    precision = Precision((1.0,), (-1.2, 0.5))
    errors = np.hstack(
        [WIRE.decode(DATA, coded(x, precision, index=977 * n)).samples - x for n in range(8)]
    )
    hertz, power = scipy.signal.welch(errors[0], 2 * np.pi, nperseg=64, detrend=False)
    stated = np.interp(hertz, GRID, noise_of(precision)[0])
    assert 10 * np.log10(np.pi * power / stated)[1:-1] == pytest.approx(0, abs=0.7)
    assert abs(np.corrcoef(errors[0, :8000], x[0])[0, 1]) < 0.03


@pytest.mark.parametrize("step", [4, 1, 0.1, 0.001])
def test_the_bits_are_those_that_the_center_reckons_with(step):
    poles, rng = [1, -1.6, 0.9], np.random.default_rng(0)
    x = scipy.signal.lfilter([1], poles, rng.standard_normal((1, 8000)))
    spectrum = np.abs(scipy.signal.freqz([1], poles, GRID)[1])[None] ** 2
    bits = 8 * (len(coded(x, Precision((step,), (-0.5,)))) - 28) / 8000
    assert bits == pytest.approx(bits_of(spectrum, np.array([step]), (-0.5,)), abs=0.1)


def test_a_damaged_block_is_dropped_or_gives_finite_samples_of_the_stated_shape():
    rng, outcomes = np.random.default_rng(1), []
    while len(outcomes) < 6000:
        if (message := coded(*signal(rng)))[2]:
            continue
        for cut in (message[: rng.integers(len(message))], message + b"\0"):
            with pytest.raises(Unreadable):
                WIRE.decode(DATA, cut)
        for _ in range(40):
            damaged, start = bytearray(message), rng.integers(16, len(message))
            stop = min(start + rng.choice([1, 4, 500]), len(message))
            damaged[start:stop] = [rng.bytes(500), b"\xff" * 500][rng.integers(2)][: stop - start]
            try:
                read = WIRE.decode(DATA, bytes(damaged))
            except Unreadable as error:
                outcomes.append(error.cause)
                continue
            shape = damaged[3], sum(struct.unpack_from("<HH", damaged, 16))
            assert read.samples.shape == shape and np.isfinite(read.samples).all()
            outcomes.append("read")
    assert {"malformed", "not finite", "read"} <= set(outcomes)


def test_the_new_fields_are_absent_unless_they_are_used():
    order = {"node": "a", "boot": 1, "version": 2, "awake": True, "block": 20, "history": 0}
    assert b"precision" not in WIRE.encode(Command(**order)).payload
    assert b"compact" not in WIRE.encode(Status(node="a", boot=1)).payload
    told = Command(**order, precision=Precision((0.5,), (-1.0,)))
    assert WIRE.decode(*WIRE.encode(told)) == told
    for bad in ('{"steps":[0]}', '{"steps":[1e40]}', '{"shape":[1e9]}'):
        payload = json.dumps({"v": 1, **order, "precision": json.loads(bad)}).encode()
        with pytest.raises(Unreadable):
            WIRE.decode("wakeset/lab/node/a/command", payload)
