"""What the center tells of the link: whether it is the limit, and what each node's samples take."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from fusion.protocol.messages import Block


class Narrow(NamedTuple):
    """The link, while it limits how many nodes stream."""

    kbit_per_s: float  # its capacity, as found
    streams: int  # about so many fit at once
    budget_fits: bool


@dataclass(slots=True)
class Received:
    samples: int = 0  # of all channels
    coded: float = 0.0  # bytes
    size: float = 0.0


class Usage:
    def __init__(self) -> None:
        self._nodes = defaultdict[str, Received](Received)

    def add(self, block: Block) -> None:
        received = self._nodes[block.node]
        received.samples += len(block.samples) * (block.stop - block.index)
        received.coded += block.coded
        received.size += block.size

    def clear(self) -> None:
        self._nodes.clear()

    def forget(self, node: str) -> None:
        self._nodes.pop(node, None)

    @property
    def bits(self) -> dict[str, dict[str, float]]:
        """For one new sample of one channel."""
        return {
            node: {"coded": 8 * r.coded / r.samples, "with_headers": 8 * r.size / r.samples}
            for node, r in sorted(self._nodes.items())
        }
