"""What a bitrate allows, as far as that can be told before any node has sent a block."""

import math
from collections.abc import Sequence

from fusion.limits import MAX_BLOCK
from fusion.protocol.blocks import HEADER

LEAST_BITS = 1.5  # a compact sample: with fewer, there is more noise than signal
OWN_BITS = 11  # the same, with the steps that a node takes by itself
CHANNEL_BYTES = 20  # as a rule, of a compact channel's offset, step and predictor
PACKET_BYTES = 76  # of MQTT's header with a usual topic, and of TCP's and IP's
COMMAND_BITS = 4000  # of a command with a precision, and its answer
HEADERS = 0.02  # of the bitrate, for one node: a set then spends about a tenth on them
LONGEST_BLOCK, LENGTHENED = 1.0, 4  # seconds, or times the usual block, that the output may wait


def header_bits(channels: int) -> int:
    return 8 * (PACKET_BYTES + HEADER.size + channels * CHANNEL_BYTES)


def lengthened(block: int, bitrate: float, rate: float, channels: int) -> int:
    """The samples in a block that make one node's headers a small share of the bitrate."""
    longest = min(max(LONGEST_BLOCK * rate, LENGTHENED * block), MAX_BLOCK)
    return round(max(min(header_bits(channels) / (HEADERS * bitrate) * rate, longest), block))


def least_bits(channels: Sequence[int], length: int, bits: float) -> float:
    """Of one block from each of these nodes. `length` is its samples, with the history."""
    return sum(header_bits(count) + count * length * bits for count in channels)


def rounded_up(bitrate: float) -> int:
    """To two digits."""
    unit = 10 ** max(int(math.log10(bitrate)) - 1, 0)
    return math.ceil(bitrate / unit) * unit
