"""The center's account of a bitrate, and the precision that it asks of each node.

A node's cost is the bit/s that it is expected to send. The roster charges that for as long as it
streams, which covers the blocks that are lost, and each block that arrives corrects the charge.
"""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.signal

from fusion.bandpass import design
from fusion.center.adaptive import AdaptiveFilter
from fusion.center.bitrate.allocation import Allocator, Offer, scaled, shaped_for
from fusion.center.bitrate.gauge import Gauge
from fusion.center.bitrate.stream import Stream, noise_of, shaping
from fusion.center.roster import Roster
from fusion.protocol.blocks import compact_codes
from fusion.protocol.messages import Block, Command, Message, Precision, State
from fusion.protocol.sizes import COMMAND_BITS
from fusion.settings import Tuning
from fusion.signals.quantisation import GRID, POINTS, Noise
from fusion.validation.held_out import LEAST_GAIN

COMMAND_SHARE = 0.02  # of the bitrate, at most, for changes that can wait
URGENT = 4  # times the price of the commands may be wasted before an excess is stopped
TOLERANCE = 0.04  # of the bitrate: the savings take up a smaller error
USABLE = 0.97  # of the bitrate, with no `overhead`: the rest is a margin
LONG = 3  # episodes over which bursts are averaged; a debt is repaid in one at the soonest


class Kind(IntEnum):
    BLOCK = 0  # at the first try
    AGAIN = 1  # a block that is sent again, or the request for it
    STATE = 2


class Requantised(NamedTuple):
    """The nodes in use have new steps."""

    gain_db: float


class Steering:
    def __init__(self, tuning: Tuning, roster: Roster, start: float) -> None:
        compact_codes()  # now, so that the stream never waits for the compiler
        self._tuning, self._roster = tuning, roster
        self._passband = np.ones(POINTS)
        if tuning.band:
            gains = scipy.signal.sosfreqz(design(tuning.band, tuning.rate), GRID)[1]
            self._passband = np.abs(gains) ** 2
        self._gauges: dict[str, Gauge] = {}
        self._scouts: tuple[float, tuple[float, ...]] | None = None  # their cost and shape
        self._start, self._memory = start, LONG * tuning.episode_samples / tuning.rate
        self._bits, self._counted_at = np.zeros(len(Kind)), start  # of each kind, fading
        self._due_at = self._changed_at = -math.inf
        self._noise: tuple[list[tuple[str, Precision]], Noise] = [], {}  # the last one asked for

    def arrived(self, block: Block, now: float) -> None:
        peer = self._roster.peers[block.node]
        gauge, compact = self._gauges.get(block.node), peer.precision is not None
        if not gauge or gauge.compact != compact:  # it is new, or has new firmware
            gauge = self._gauges[block.node] = Gauge(self._tuning, compact)
        expected = peer.cost * (block.stop - block.index) / self._tuning.rate
        self._roster.pay(8 * block.size - expected * (peer.charged_since is not None))
        self._count(Kind.BLOCK, block.size, now)
        if not gauge.take(block):
            return
        if gauge.stream and self._scouts and peer.precision == Precision():
            self._ask({peer.name: self._as_scout(gauge.stream)}, now)
        cost = gauge.stream.cost if gauge.stream else gauge.sent
        self._roster.set_cost(peer, max(cost or 0, 1), now)
        peer.least_cost = gauge.stream.least if gauge.stream else peer.cost

    def pay(self, message: Message, size: float, now: float) -> None:
        """For any message but a block's first try. The savings pay for orders and statuses."""
        self._roster.pay(8 * size)
        if isinstance(message, State):
            self._count(Kind.STATE, size, now)
        elif isinstance(message, Block) or (isinstance(message, Command) and message.resend):
            self._count(Kind.AGAIN, size, now)

    def expect(self, nodes: int, bitrate: float, now: float) -> None:
        """Before a first sharing: so many nodes are to stream within this bitrate."""
        self._scouts = bitrate / nodes, ()
        self._ask({node: self._as_scout(each) for node, each in self._streams().items()}, now)

    def forget(self, node: str) -> None:
        self._gauges.pop(node, None)

    def offer(self) -> Offer:
        return Offer(self._streams(), self._roster.least_costs(), self._passband)

    def noise_at(self, index: int, nodes: tuple[str, ...]) -> Noise:
        """In these nodes' samples."""
        gauges = ((node, self._gauges.get(node)) for node in nodes)
        used = [(n, p) for n, gauge in gauges if gauge and (p := gauge.precision_at(index))]
        if used != self._noise[0]:
            self._noise = used, {node: noise_of(p) * self._passband for node, p in used}
        return self._noise[1]

    def room(self, budget: float, now: float) -> float:
        """The bit/s that are left for the blocks of the chosen nodes."""
        blocks, again, _ = self._bits
        most = min(budget, USABLE * (self._tuning.bitrate or 0)) - self.states(now)
        return max(most * blocks / (blocks + again) if blocks else most, budget / 2)

    def states(self, now: float) -> float:
        """The bit/s of the messages that tell them."""
        seconds = max(self._memory * (1 - self._kept(self._start, now)), self._tuning.block)
        return self._bits[Kind.STATE] * self._kept(self._counted_at, now) / seconds

    def review(self, adaptive: AdaptiveFilter, budget: float, credit: float, now: float) -> float:
        """Change the steps when the traffic or the filter has moved away from them.

        Returns the dB that the output gains by that.
        """
        if now < self._due_at:
            return 0.0
        tuning, nodes, room = self._tuning, adaptive.layout.nodes, self.room(budget, now)
        self._due_at, saving = now + 2 * tuning.block, budget * tuning.overhead
        price = len(nodes) * COMMAND_BITS
        pause = max(price / COMMAND_SHARE / budget, tuning.survey)
        # A debt that the savings do not repay by the next change may cost a bit a sample.
        one_bit = sum(adaptive.layout.channels) * tuning.rate
        room -= min(max(-credit / max(pause, self._memory / LONG) - saving, 0), one_bit)
        if (excess := self._roster.cost(nodes) - room) > max(saving, TOLERANCE * room):
            pause = min(pause, URGENT * price / excess)
        is_due = now >= self._changed_at + pause
        return self.share(adaptive, room, now, if_worth_it=True) if is_due else 0.0

    def share(
        self, adaptive: AdaptiveFilter, room: float, now: float, if_worth_it: bool = False
    ) -> float:
        """Share so many bit/s among a filter's nodes, and make the others ready to be scouts."""
        offer, names = self.offer(), adaptive.layout.names
        present = {node: each for node, each in offer.streams.items() if node in names}
        self._changed_at = now
        if not present:
            return 0.0
        if adaptive.usable:
            allocator = Allocator(offer, adaptive.covariances.coarse(), adaptive.loading)
            chosen = allocator.best(room)
            gain = allocator.grq_db(chosen) - allocator.grq_db(present)
        else:  # the filter is of a scene that has gone
            chosen = scaled(present, room - self._roster.cost(names.difference(present)))
            gain = 0.0
        cost = sum(each.cost for each in chosen.values())
        saves = sum(each.cost for each in present.values()) - cost
        if if_worth_it and gain < LEAST_GAIN and saves < TOLERANCE * room:
            return 0.0
        shapes = [shaping(each.precision.shape) for each in chosen.values()]
        spare = max(self._roster.limit - room, cost / len(chosen) / 2)  # on a narrow link
        each_scout = min(cost / len(chosen), (1 - 2 * TOLERANCE) * spare)
        self._scouts = each_scout, shaped_for(np.exp(-np.log(shapes).mean(axis=0)))
        others = {n: self._as_scout(each) for n, each in offer.streams.items() if n not in names}
        self._ask(others | chosen, now)
        adaptive.requantise(offer.noise(chosen))
        return gain

    def _streams(self) -> dict[str, Stream]:
        gauges, peers = self._gauges.items(), self._roster.peers
        return {node: g.stream for node, g in gauges if g.stream and peers[node].precision}

    def _as_scout(self, stream: Stream) -> Stream:
        assert self._scouts
        cost, shape = self._scouts
        return stream.even(shape).costing(max(cost, stream.least))

    def _ask(self, streams: Mapping[str, Stream], now: float) -> None:
        for node, stream in streams.items():
            self._gauges[node].ask(stream)
            self._roster.set_precision(peer := self._roster.peers[node], stream.precision, now)
            self._roster.set_cost(peer, max(stream.cost, 1), now)

    def _count(self, kind: int, size: float, now: float) -> None:
        self._bits *= self._kept(self._counted_at, now)
        self._bits[kind] += 8 * size
        self._counted_at = now

    def _kept(self, since: float, now: float) -> float:
        return math.exp(min(since - now, 0) / self._memory)
