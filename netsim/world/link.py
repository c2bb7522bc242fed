"""The radio between nodes and broker: loss, delay, duplicates, reordering, a shared capacity."""

import math
from collections import Counter
from collections.abc import Callable

import simpy

from netsim.scenario import LinkTable
from netsim.world.random import stream
from netsim.world.time import at, now

QUEUE = 2.0  # seconds of backlog that the shared channel holds before it drops; or two blocks


class Channel:
    """What all links share."""

    def __init__(self, env: simpy.Environment, table: LinkTable, seed: int, block: float) -> None:
        self.env, self.table, self.seed, self.block = env, table, seed, block
        self.dropped: Counter[str] = Counter()
        self.free_at = 0.0


class Link:
    """One node's, both ways."""

    def __init__(self, channel: Channel, node: str) -> None:
        self._channel, self._table = channel, channel.table
        self._rng = stream(channel.seed, "link", node)
        self._weather = stream(channel.seed, "bursts", node)
        self._down = self._weather.random() >= self._table.burst_loss  # flipped on first use
        self._turns_at = 0.0 if self._table.burst_loss else math.inf
        self._down &= bool(self._table.burst_loss)

    def carry(self, size: int, arrive: Callable[[], None]) -> None:
        channel, table, rng = self._channel, self._table, self._rng
        sent = time = now(channel.env)
        if table.capacity:
            if channel.free_at > time + max(QUEUE, 2 * channel.block):
                channel.dropped["link full"] += 1
                return
            time = channel.free_at = max(channel.free_at, time) + 8 * size / table.capacity
        if self._in_burst(sent) or (table.loss and rng.random() < table.loss):
            channel.dropped["lost on the link"] += 1
            return
        for _ in range(2 if table.duplicate and rng.random() < table.duplicate else 1):
            due = time + table.delay + (rng.exponential(table.jitter) if table.jitter else 0)
            if table.reorder and rng.random() < table.reorder:
                due += rng.uniform(1, 1.5) * channel.block  # behind the next block
            if due == sent:
                arrive()
            else:
                at(channel.env, due).callbacks.append(lambda event: arrive())

    def _in_burst(self, time: float) -> bool:
        """Gilbert's model in time: up and down spells of exponential length."""
        share, length = self._table.burst_loss, self._table.burst_length
        while time >= self._turns_at:
            self._down = not self._down
            mean = length if self._down else length * (1 - share) / share
            self._turns_at += self._weather.exponential(mean)
        return self._down
