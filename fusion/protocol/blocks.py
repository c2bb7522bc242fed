"""The encodings of a data message: floats, codes of one size, compact codes, and JSON."""

import struct
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Annotated

import msgspec
import numpy as np

from fusion.arrays import Array
from fusion.limits import MAX_BLOCK, MAX_CHANNELS, MAX_LAGS
from fusion.protocol.messages import (
    LEAST_STEP,
    MAX_INDEX,
    VERSION,
    Block,
    Index,
    Precision,
    Unreadable,
    Word,
)

# version, flags, bits, channels, boot, index, count, history
HEADER = struct.Struct("<BBBBIQHH")
RESENT, FRESH = 1, 2
FLOAT, COMPACT = 32, 0  # in place of the bits
MAX_BITS = 24
OWN_STEPS = 4096  # to a block's range, where none are given
SEED = 0xFFFF  # the bits of the boot id plus the index from which the dither starts
FLOAT32 = np.dtype("<f4")
LARGEST = float(np.finfo(FLOAT32).max)


class JsonBlock(msgspec.Struct, kw_only=True):
    v: int = VERSION
    boot: Word
    index: Index
    history: Annotated[int, msgspec.Meta(ge=0)] = 0
    samples: list[float | list[float]]
    resent: bool = False
    fresh: bool = False


def size(channels: int, length: int, bits: int = FLOAT) -> int:
    """The bytes of a binary block with `length` samples a channel, history included."""
    scales = 0 if bits == FLOAT else 8 * channels
    return HEADER.size + scales + -(-channels * length * bits // 8)


def levels(block: Block, bits: int) -> tuple[Array, Array]:
    """The quantiser's lowest level and its step, for each channel."""
    low, high = block.samples.min(axis=1), block.samples.max(axis=1)
    if block.full_scale is not None:
        low, high = block.full_scale
    return low, (high - low) / (2**bits - 1)


@cache
def compact_codes() -> ModuleType:
    return import_module("fusion.protocol.compact")  # numba is slow to load


def to_binary(block: Block, bits: int = FLOAT) -> bytes:
    """bits: for a block without a precision. One that its precision does not suit has floats."""
    if block.precision:
        if codes := _compress(block, block.precision):
            return _header(block, COMPACT) + codes
        bits = FLOAT
    samples, header = block.samples, _header(block, bits)
    if bits == FLOAT:
        return header + samples.T.astype(FLOAT32).tobytes()
    scales = np.stack(levels(block, bits), axis=1).astype(FLOAT32)
    low, step = scales.T
    codes = np.rint((samples.T - low) / np.where(step > 0, step, 1)).clip(0, 2**bits - 1)
    digits = codes.astype(np.uint32).reshape(-1, 1) >> np.arange(bits, dtype=np.uint32) & 1
    return header + scales.tobytes() + np.packbits(digits, bitorder="little").tobytes()


def from_binary(node: str, payload: bytes, sent: int = 0) -> Block:
    """sent: the bytes of the whole message."""
    if len(payload) < HEADER.size:
        raise Unreadable("malformed", "shorter than a block's header")
    version, flags, bits, channels, boot, index, count, history = HEADER.unpack_from(payload)
    if version != VERSION:
        raise Unreadable("unknown version", str(version))
    _check(channels, count, history)
    if index >= MAX_INDEX or not (bits == FLOAT or bits <= MAX_BITS):
        raise Unreadable("malformed", f"index {index} with {bits} bits a sample")
    length, precision = history + count, None
    if bits == COMPACT:
        samples, precision = _expand(payload, channels, length, boot + index)
    elif len(payload) != size(channels, length, bits):
        raise Unreadable("malformed", "the length does not match the header")
    elif bits == FLOAT:
        samples = np.ndarray((channels, length), FLOAT32, payload, HEADER.size, order="F")
    else:
        samples = _dequantise(payload, channels, length, bits)
    if not np.isfinite(samples).all():
        raise Unreadable("not finite")
    marks, coded = (bool(flags & RESENT), bool(flags & FRESH)), len(payload) - HEADER.size
    return Block(node, boot, index, history, samples, *marks, None, precision, sent, coded)


def to_json(block: Block) -> bytes:
    samples = block.samples.T.astype(FLOAT32)
    return msgspec.json.encode(
        JsonBlock(
            boot=block.boot,
            index=block.index,
            history=block.history,
            samples=(samples.ravel() if len(block.samples) == 1 else samples).tolist(),
            resent=block.resent,
            fresh=block.fresh,
        )
    )


def from_json(node: str, twin: JsonBlock) -> Block:
    try:
        samples = np.atleast_2d(np.array(twin.samples).T)
    except ValueError:
        raise Unreadable("malformed", "samples differ in their number of channels") from None
    _check(len(samples), samples.shape[1] - twin.history, twin.history)
    return Block(
        node, twin.boot, twin.index, twin.history, _single(samples), twin.resent, twin.fresh
    )


def _header(block: Block, bits: int) -> bytes:
    flags, count = RESENT * block.resent + FRESH * block.fresh, block.stop - block.index
    return HEADER.pack(
        VERSION, flags, bits, len(block.samples), block.boot, block.index, count, block.history
    )


def _compress(block: Block, precision: Precision) -> bytes | None:
    """None if the steps are too fine for the samples' range, or floats would be no longer."""
    compact, samples = compact_codes(), block.samples.astype(FLOAT32).astype(float)
    spans = np.ptp(samples, axis=1)
    given = precision.steps if len(precision.steps) == len(spans) else spans / OWN_STEPS
    varies = spans > 0
    scales = np.column_stack([samples.mean(axis=1), varies * np.maximum(given, LEAST_STEP)])
    scales = scales.astype(FLOAT32)
    offsets, steps = scales[varies].T[..., np.newaxis].astype(float)
    levels = np.ascontiguousarray((samples[varies] - offsets) * compact.FINE / steps)
    if not np.abs(levels).max(initial=0) <= compact.MOST_LEVEL / 2:
        return None
    codes = compact.encode(
        levels, np.array(precision.shape, float), block.boot + block.index & SEED
    )
    shorter = scales.nbytes + codes.nbytes < samples.size * FLOAT32.itemsize
    return scales.tobytes() + codes.tobytes() if shorter else None


def _expand(payload: bytes, channels: int, length: int, seed: int) -> tuple[Array, Precision]:
    if len(payload) < (start := HEADER.size + 8 * channels):
        raise Unreadable("malformed", "the length does not match the header")
    scales = np.ndarray((channels, 2), FLOAT32, payload, HEADER.size)
    codes, samples = (
        np.frombuffer(payload, np.uint8, -1, start),
        np.empty((channels, length), FLOAT32),
    )
    if not compact_codes().decode(codes, scales, seed & SEED, samples):
        raise Unreadable("malformed", "the compact codes do not match the header")
    return samples, Precision(tuple(scales[:, 1].tolist()))


def _dequantise(payload: bytes, channels: int, length: int, bits: int) -> Array:
    scales = np.frombuffer(payload, FLOAT32, 2 * channels, HEADER.size)
    if not np.isfinite(scales).all():
        raise Unreadable("not finite")
    low, step = scales.astype(float).reshape(channels, 2).T
    packed = np.frombuffer(payload, np.uint8, offset=HEADER.size + scales.nbytes)
    digits = np.unpackbits(packed, count=channels * length * bits, bitorder="little")
    codes = digits.reshape(length, channels, bits) @ 2.0 ** np.arange(bits)
    return _single((low + step * codes).T)


def _single(samples: Array) -> Array:
    if not np.abs(samples).max() <= LARGEST:
        raise Unreadable("not finite")
    return samples.astype(FLOAT32)


def _check(channels: int, count: int, history: int) -> None:
    if channels < 1 or count < 1:
        raise Unreadable("malformed", "no new samples")
    if channels > MAX_CHANNELS or count > MAX_BLOCK or history >= MAX_LAGS:
        raise Unreadable("too large", f"{channels} channels of {history} + {count} samples")
