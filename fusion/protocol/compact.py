"""The codes of a compact block, as docs/protocol.md specifies them.

Each channel is quantised with subtractive dither and error feedback, so the noise has a known
spectrum whatever the signal is. Linear prediction and adaptive Rice codes then lose nothing more.
Levels are whole numbers of sixteenths of the step, so every decoder gets the same ones.
"""

import math
from typing import Any

import numba
import numpy as np

from fusion.arrays import Array

FINE = 16  # levels to a step
MOST_LEVEL = 1 << 23  # so that a 32-bit float holds every level
MOST_ORDER = 8
HEAD = 22  # bits of a channel's order, shift, width and two Rice parameters
ESCAPE, RAW = 12, 22  # after so many ones, the number follows in so many bits
CODE_ROOM = 5  # bytes that no code exceeds

compiled = numba.njit(cache=True, nogil=True)


@compiled
def _next_seed(seed: int) -> int:
    return (12829 * seed + 13849) & 0xFFFF


@compiled
def _dither(seed: int) -> int:
    return (seed >> 12) - FINE // 2


@compiled
def _bit_length(number: int) -> int:
    return int(np.float64(number + 0.5).view(np.int64) >> 52) - 1022  # the float's exponent


@compiled
def _put(out: Array, place: int, value: int, bits: int) -> int:
    value = (value & ((1 << bits) - 1)) << (place & 7)
    for byte in range(place >> 3, (place + bits + 7) >> 3):
        out[byte] |= value & 0xFF
        value >>= 8
    return place + bits


@compiled
def _peek(words: Array, place: int) -> int:
    """The next 63 bits."""
    word, used = np.uint64(place >> 6), np.uint64(place & 63)
    later = words[word + np.uint64(1)] << np.uint64(1) << (np.uint64(63) - used)
    return int(np.int64(words[word] >> used | later)) & (2**63 - 1)


@compiled
def _autocorrelation(x: Array, shape: Array) -> Array:
    """Of the levels `x` under Welch's window, with the noise that the quantiser will add."""
    r, tapered, energy = np.zeros(MOST_ORDER + 1), np.zeros(len(x)), 0.0
    for n in range(len(x)):
        weight = 1 - (2 * (n + 1) / (len(x) + 1) - 1) ** 2
        tapered[n], energy = weight * x[n], energy + weight**2
    for lag in range(len(r)):
        for n in range(lag, len(x)):
            r[lag] += tapered[n] * tapered[n - lag] / energy
        for j in range(lag, len(shape) + 1):
            later, earlier = shape[j - 1] if j else 1.0, shape[j - lag - 1] if j > lag else 1.0
            r[lag] += FINE**2 / 12 * later * earlier
    return r


@compiled
def _predictor(r: Array, length: int) -> tuple[Array, float]:
    """By Levinson and Durbin, of the order that saves the most bits; and the power that is left."""
    a, left = np.zeros((MOST_ORDER + 1, MOST_ORDER)), r[0]
    best, best_left, most_saved = 0, left, 0.0
    for order in range(1, min(MOST_ORDER, length // 2) + 1):
        reflection = r[order] / left
        for j in range(order - 1):
            reflection -= a[order - 1, j] * r[order - 1 - j] / left
        for j in range(order - 1):
            a[order, j] = a[order - 1, j] - reflection * a[order - 1, order - 2 - j]
        a[order, order - 1], left = reflection, left * (1 - reflection**2)
        if left <= 0:
            break
        # Each coefficient costs its own bits, and a sample that is not predicted.
        gain = math.log2(r[0] / left) / 2
        saved = length * gain - order * (6 + 2 * gain)
        if saved > most_saved:
            best, best_left, most_saved = order, left, saved
    return a[best, :best], best_left


@compiled
def encode(levels: Array, shape: Array, seed: int) -> Array:
    """levels: `(channels, length)`, not rounded. Returns the bytes."""
    channels, length = levels.shape
    out, place = np.zeros(channels * (length + MOST_ORDER) * CODE_ROOM, np.uint8), 0
    for channel in range(channels):
        x = levels[channel]
        r = _autocorrelation(x, shape)
        exact, left = _predictor(r, length)
        order, largest = len(exact), 0.5
        for weight in exact:
            largest = max(largest, abs(weight))
        whole = int(math.log2(largest + 0.125) + 2)  # bits before the point, with the sign
        shift = min(int(math.log2(r[0] / left) / 2) + 4, 16 - whole)
        first = int(math.log2(1.5 * math.sqrt(r[0]) / FINE + 1))
        later = int(math.log2(1.5 * math.sqrt(left) / FINE + 1))
        head = order | shift << 4 | (whole + shift - 1) << 8 | first << 12 | later << 17
        a, place = np.zeros(order, np.int64), _put(out, place, head, HEAD)
        for j in range(order):
            a[j] = math.floor(exact[j] * (1 << shift) + 0.5)
            place = _put(out, place, a[j], whole + shift)

        y, errors, total = np.zeros(length, np.int64), np.zeros(length), 48 << later
        for n in range(length):
            guess, wanted, seed = 0, x[n], _next_seed(seed)
            if n >= order:
                for j in range(order):
                    guess += a[j] * y[n - 1 - j]
                guess = min(max(guess >> shift, -MOST_LEVEL), MOST_LEVEL)
            for j in range(min(len(shape), n)):
                wanted += shape[j] * errors[n - 1 - j]
            dither = _dither(seed)
            steps = math.floor((wanted - guess - dither) / FINE + 0.5)
            y[n] = guess + dither + FINE * steps
            errors[n] = y[n] - wanted
            steps = -steps if dither < 0 else steps  # the likelier sign gets the shorter code
            number, k = 2 * steps if steps >= 0 else -2 * steps - 1, first
            if n >= order:
                k, total = _bit_length(total >> 6), total + number - (total >> 5)
            if number >> k < ESCAPE:
                place = _put(out, _put(out, place, -1, number >> k) + 1, number, k)
            else:
                place = _put(out, _put(out, place, -1, ESCAPE), number, RAW)
    return out[: (place + 7) >> 3]


# How many ones the lowest bits begin with.
_ONES = np.array([(~bits & (bits + 1)).bit_length() - 1 for bits in range(1 << ESCAPE)], np.uint8)
_SCALES = numba.types.Array(numba.float32, 2, "C", readonly=True)
_BYTES = numba.types.Array(numba.uint8, 1, "C", readonly=True)


@numba.njit((_BYTES, _SCALES, numba.int64, numba.float32[:, ::1]), cache=True, nogil=True)
def decode(codes: Array, scales: Array, seed: int, samples: Array) -> bool:
    """Fills `samples` `(channels, length)`. Returns whether `codes` are whole, and no more.

    scales: `(channels, 2)`, each one's offset and step. A channel without a step has no codes.
    """
    end, place = 8 * len(codes), 0
    padded = np.zeros((len(codes) + 56) // 8 * 8, np.uint8)  # a channel's head may overrun
    padded[: len(codes)] = codes
    words = padded.view(np.uint64)
    for channel in range(len(samples)):
        out = samples[channel]
        offset, unit = np.float64(scales[channel, 0]), np.float64(scales[channel, 1]) / FINE
        if not unit:
            out[:] = offset
            continue
        if place >= end:
            return False
        head, a = _peek(words, place), np.zeros(MOST_ORDER, np.int64)
        order, shift, width = head & 15, head >> 4 & 15, (head >> 8 & 15) + 1
        first, later, place = head >> 12 & 31, head >> 17 & 31, place + HEAD
        if order > MOST_ORDER or max(first, later) > RAW:
            return False
        for j in range(order):
            a[j], place = _peek(words, place) << (64 - width) >> (64 - width), place + width
        a1, a2, a3, a4, a5, a6, a7, a8 = a
        y1 = y2 = y3 = y4 = y5 = y6 = y7 = y8 = 0  # in registers, which halves the time
        guess: Any = 0
        total = 48 << later
        for n in range(len(out)):
            if place >= end:
                return False
            bits = _peek(words, place)
            k = _bit_length(total >> 6) if n >= order else first
            ones = int(np.int64(_ONES[np.uint64(bits & (len(_ONES) - 1))]))
            if ones < ESCAPE:
                number = ones << k | bits >> (ones + 1) & ((1 << k) - 1)
                place += ones + 1 + k
            else:
                number, place = bits >> ESCAPE & ((1 << RAW) - 1), place + ESCAPE + RAW
            guess, seed = 0, _next_seed(seed)
            if n >= order:
                guess = a8 * y8 + a7 * y7 + a6 * y6 + a5 * y5 + a4 * y4 + a3 * y3 + a2 * y2
                guess = min(max((guess + a1 * y1) >> shift, -MOST_LEVEL), MOST_LEVEL)
                total += number - (total >> 5)
            dither, steps = _dither(seed), number >> 1 ^ -(number & 1)
            level = guess + dither + FINE * steps * (dither >> 63 | 1)
            if abs(level) > MOST_LEVEL:
                return False
            y1, y2, y3, y4, y5, y6, y7, y8 = level, y1, y2, y3, y4, y5, y6, y7
            out[n] = offset + unit * level
    return end - 8 < place <= end
