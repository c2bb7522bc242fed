"""The two encodings of a data message: compact binary and its JSON twin."""

import struct
from typing import Annotated

import msgspec
import numpy as np

from fusion.arrays import Array
from fusion.limits import MAX_BLOCK, MAX_CHANNELS, MAX_LAGS
from fusion.protocol.messages import MAX_INDEX, VERSION, Block, Index, Unreadable, Word

# version, flags, bits, channels, boot, index, count, history
HEADER = struct.Struct("<BBBBIQHH")
RESENT, FRESH = 1, 2
FLOAT = 32
MAX_BITS = 24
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


def to_binary(block: Block, bits: int = FLOAT) -> bytes:
    samples, count = block.samples, block.stop - block.index
    flags = RESENT * block.resent + FRESH * block.fresh
    header = HEADER.pack(
        VERSION, flags, bits, len(samples), block.boot, block.index, count, block.history
    )
    if bits == FLOAT:
        return header + samples.T.astype(FLOAT32).tobytes()
    scales = np.stack(levels(block, bits), axis=1).astype(FLOAT32)
    low, step = scales.T
    codes = np.rint((samples.T - low) / np.where(step > 0, step, 1)).clip(0, 2**bits - 1)
    digits = codes.astype(np.uint32).reshape(-1, 1) >> np.arange(bits, dtype=np.uint32) & 1
    return header + scales.tobytes() + np.packbits(digits, bitorder="little").tobytes()


def from_binary(node: str, payload: bytes) -> Block:
    if len(payload) < HEADER.size:
        raise Unreadable("malformed", "shorter than a block's header")
    version, flags, bits, channels, boot, index, count, history = HEADER.unpack_from(payload)
    if version != VERSION:
        raise Unreadable("unknown version", str(version))
    _check(channels, count, history)
    if index >= MAX_INDEX or not (bits == FLOAT or 1 <= bits <= MAX_BITS):
        raise Unreadable("malformed", f"index {index} with {bits} bits a sample")
    length = history + count
    if len(payload) != size(channels, length, bits):
        raise Unreadable("malformed", "the length does not match the header")
    if bits == FLOAT:
        samples = np.ndarray((channels, length), FLOAT32, payload, HEADER.size, order="F")
    else:
        samples = _dequantise(payload, channels, length, bits)
    if not np.isfinite(samples).all():
        raise Unreadable("not finite")
    return Block(node, boot, index, history, samples, bool(flags & RESENT), bool(flags & FRESH))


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
