"""What the messages take, and what follows: a limit on the streams, and figures to show."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from fusion.center.link import Link
from fusion.center.planning.planner import Planner
from fusion.center.roster import Roster
from fusion.protocol.messages import Block, Command, Message, Status
from fusion.protocol.sizes import rounded_up
from fusion.settings import Tuning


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


class Traffic:
    def __init__(self, tuning: Tuning, roster: Roster, planner: Planner, link: Link) -> None:
        self._tuning, self._roster, self._planner, self._link = tuning, roster, planner, link
        self._limits = math.inf, math.inf  # the driver's and the link's, as the planner has them
        self._received = defaultdict[str, Received](Received)  # since the set-up

    def carried(self, message: Message, size: float, now: float) -> None:
        """A message has taken so many bytes on the link. Blocks bring their own size."""
        if isinstance(message, Status | Block):
            self._link.carried(size)
            size /= 1 - min(self._link.usual_missing, 0.5)  # for those that were lost
        elif isinstance(message, Command):
            self._link.commanded(size)
        if steering := self._planner.steering:
            steering.pay(message, size, now)

    def arrived(self, block: Block, now: float) -> None:
        if block.resent:
            self.carried(block, block.size, now)
            return
        self._link.arrived(block, now)
        if steering := self._planner.steering:
            steering.arrived(block, now)
        received = self._received[block.node]
        received.samples += len(block.samples) * (block.stop - block.index)
        received.coded += block.coded
        received.size += block.size

    def set_limit(self, limit: float, now: float) -> None:
        """The driver has time for streams of this cost."""
        self._limit(limit, self._limits[1], now)

    def review(self, now: float) -> None:
        if self._link.is_due(now):
            self._link.review(self._planner.allowance.budget, now)
            self._roster.backlog = self._link.backlog
            self._limit(self._limits[0], self._link.limit.streams, now)

    def has_room(self, requests: int) -> bool:
        """Whether so many blocks may be asked for again."""
        return self._link.has_room(requests) and not self._planner.is_over_bitrate

    def set_up_ended(self) -> None:
        self._received.clear()

    def forget(self, node: str) -> None:
        self._link.forget(node)
        self._received.pop(node, None)

    def blur(self, now: float) -> float:
        """The seconds by which arrivals may mislead about a node's clock, on a narrow link."""
        return self._link.blur(now)

    def streams_within(self, cost: float) -> float:
        """A limit, as a number of streams. With `costs` it stays their sum."""
        return max(cost // (self._roster.usual_cost if self._tuning.bitrate else 1), 1)

    def needed_bitrate(self, now: float) -> int | None:
        """If the one that was given cannot be kept."""
        tuning, steering = self._tuning, self._planner.steering
        if not (tuning.bitrate and steering and self._planner.adaptive):
            return None
        least = self._planner.allowance.least + steering.states(now)
        return rounded_up(least * (1 + tuning.overhead)) if least > tuning.bitrate else None

    @property
    def narrow(self) -> Narrow | None:
        """None unless the link is the limit."""
        capacity, limit = self._link.capacity, self._link.limit.streams
        if not capacity or (self._tuning.peak or math.inf) <= limit:
            return None
        streams = int(self.streams_within(limit))
        return Narrow(capacity / 1000, streams, not self._planner.allowance.is_cut)

    @property
    def bits(self) -> dict[str, dict[str, float]]:
        """That one new sample of one channel has taken since the set-up, by node."""
        return {
            node: {"coded": 8 * r.coded / r.samples, "with_headers": 8 * r.size / r.samples}
            for node, r in sorted(self._received.items())
        }

    def _limit(self, own: float, link: float, now: float) -> None:
        if (own, link) != self._limits:
            self._limits = own, link
            self._planner.set_limit(min(own, link), now)
