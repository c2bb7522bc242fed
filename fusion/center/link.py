"""What the link can carry, from the times at which blocks arrive.

All nodes end a block at the same moment, so their messages come in volleys. A link with room is
idle between two volleys. A full one is never idle, and every message waits in its queue, which
grows until it overflows. What arrives in that time is the capacity.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean

from fusion.center.limit import MEASURED, SATURATED, Limit
from fusion.center.roster import Roster
from fusion.protocol.messages import Block
from fusion.selection.problem import COST_SLACK
from fusion.settings import Tuning

LEAST_WINDOW = 0.5  # seconds: a radio may stall for less without being full
SHARE = 0.9  # of the capacity, for blocks: the rest is for commands, and for blocks sent again
PROBE = 1.2  # times a load that the link has carried is worth a try
BUSY = 0.5  # of the time: with shorter volleys, late blocks come from a slow clock or a long way
OVERFLOW = 0.15  # of the samples, more than are usually missing: chance seldom loses so many
STRIDES = (1, 4, 16)  # windows between two looks at the queue: it may grow fast or slowly
DRIFT = 2e-3  # seconds a second by which a node's usual lag may rise: more than its clock drifts


@dataclass(slots=True)
class Window:
    start: float
    seconds: float = 0.0
    size: float = 0.0  # bytes of all that came
    block_size: float = 0.0  # of the blocks that came at the first try
    carried: float = 0.0  # their seconds, weighted by cost
    waits: dict[str, float] = field(default_factory=dict)  # each node's shortest in the queue
    arrivals: list[tuple[float, float]] = field(default_factory=list)  # in a block's time; bytes
    taken: float = 0.0  # the cost of the nodes that may have streamed
    missing: float = 0.0  # the share of the wanted nodes' samples that did not come
    busy: float = 0.0  # the share of the time for which a volley lasted
    queue: float = 0.0  # seconds that even the first of a volley waited


class Link:
    def __init__(self, tuning: Tuning, roster: Roster, start: float, wobble: float) -> None:
        """wobble: the seconds by which blocks may be late for other causes than the link."""
        self.limit = Limit()
        self.capacity: float | None = None  # bit/s, while it limits the streams
        self.backlog = 0.0  # seconds that a message waits in the queue, if that is notable
        self._tuning, self._roster = tuning, roster
        self._length = math.ceil(LEAST_WINDOW / tuning.block) * tuning.block
        self._notable = max(tuning.wait / 4, wobble)  # seconds in the queue
        self._is_direct = not wobble  # each block is one message, and comes at once
        self._own_queue = 0.0  # seconds, at most, of the queue that are due to commands
        self._usual_lags: dict[str, float] = {}
        self.usual_missing = 0.0
        self._open, self._drained_at = Window(start), -math.inf
        self._windows = deque[Window](maxlen=SATURATED * STRIDES[-1] + 1)

    @property
    def volley(self) -> float:
        """The seconds that the blocks of all nodes take to arrive; 0 unless the link is narrow."""
        if not self.limit.active:
            return 0.0
        load = self._roster.cost(self._roster.streaming) / self.limit.streams
        return self._tuning.block * min(SHARE * load, 1)

    def has_room(self, requests: int) -> bool:
        """Whether so many blocks can be asked for and sent before the next volley."""
        if self.backlog or not self.limit.active:
            return not self.backlog
        spare = self.limit.streams / SHARE - self._roster.cost(self._roster.streaming)
        return requests <= max(spare / self._roster.usual_cost / 2, 1)

    def blur(self, now: float) -> float:
        """The seconds by which the link may make one block later than another."""
        if now < self._drained_at:
            return math.inf
        return self._tuning.block if self.limit.active else 0.0

    def retimed(self, node: str, seconds: float) -> None:
        """A clock that seems to have jumped back may only have met a queue."""
        if node in self._usual_lags and -self._tuning.silence < seconds < 0:
            self._usual_lags[node] += seconds

    def carried(self, size: float) -> None:
        self._open.size += size

    def commanded(self, size: float) -> None:
        """A burst of commands and their answers makes a queue that says nothing of the capacity."""
        if self.capacity and not self.backlog:
            self._own_queue = min(self._own_queue + 16 * size / self.capacity, self._tuning.wait)

    def arrived(self, block: Block, now: float) -> None:
        """At the first try."""
        self.carried(block.size)
        window, node, rate = self._open, block.node, self._tuning.rate
        lag = now - block.stop / rate
        # A new node may meet a queue, so at first its clock is taken to be right.
        usual = self._usual_lags[node] = min(self._usual_lags.get(node, 0.0), lag)
        window.waits[node] = min(window.waits.get(node, math.inf), lag - usual)
        window.arrivals.append((now / self._tuning.block % 1, max(block.size, 1)))
        window.block_size += block.size
        window.carried += self._roster.peers[node].cost * (block.stop - block.index) / rate

    def forget(self, node: str) -> None:
        self._usual_lags.pop(node, None)

    def excuse(self, now: float) -> None:
        """Messages have waited for the center or the broker, which says nothing of the link."""
        self._open = Window(now)
        self._windows.clear()

    def is_due(self, now: float) -> bool:
        return now >= self._open.start + self._length * 0.999

    def review(self, budget: float, now: float) -> None:
        """End the window, unless nothing has come in it."""
        window, roster = self._open, self._roster
        if now > window.start + self._length + self.backlog:
            self.backlog = 0.0
        if not window.waits:
            return
        self._open, window.seconds = Window(now), now - window.start
        window.queue = min(window.waits.values())
        window.taken = sum(p.cost for p in roster.peers.values() if p.may_stream)
        if due := roster.cost(roster.streaming) * window.seconds:
            window.missing = 1 - window.carried / due
        window.busy = _busy(window.arrivals, len(window.waits)) if self._is_direct else 1.0
        window.arrivals = []
        self._windows.append(window)
        is_queue = window.queue > self._notable and (window.busy >= BUSY or self.limit.active)
        self.backlog = window.queue * is_queue
        if self.backlog:
            roster.excuse(now)
            self._drained_at = now + self.backlog + SATURATED * self._length
        for node in window.waits.keys() & self._usual_lags.keys():
            self._usual_lags[node] += DRIFT * window.seconds
        idle = max(1 - SHARE * window.taken / self.limit.streams, 1 - SHARE)
        self._own_queue = max(self._own_queue - idle * window.seconds, 0)
        windows = list(self._windows)
        if self._is_full(windows):
            self._cut(windows[-SATURATED:], budget, now)
            return
        if len(windows) >= MEASURED:
            self._settle(windows[-MEASURED:])
        if len(windows) >= SATURATED:
            self._ease(windows[-SATURATED:], now)

    def _is_full(self, windows: list[Window]) -> bool:
        last = windows[-SATURATED:]
        if len(last) < SATURATED or last[-1].queue < self._notable + self._own_queue:
            return False
        if max(window.busy for window in last) < BUSY:
            return False
        missing = fmean(window.missing for window in last) - self.usual_missing
        overflows = missing > OVERFLOW and min(window.queue for window in last) > self._notable
        looks = ([w.queue for w in windows[::-stride][: SATURATED + 1]] for stride in STRIDES)
        return overflows or any(
            len(queues) > SATURATED and all(a - b > self._notable / 4 for a, b in pairwise(queues))
            for queues in looks
        )

    def _cut(self, windows: list[Window], budget: float, now: float) -> None:
        """Commands may have taken much of the link, so the budget gets a try on its own."""
        taken = max(self._roster.usual_cost, *(window.taken for window in windows))
        self.capacity = _throughput(windows)
        fit = SHARE * min(self.capacity / _stream_rate(windows), taken)
        untried = min(taken, self.limit.streams) > budget * COST_SLACK
        ceiling = SHARE * taken if self.limit.active else math.inf  # once may be a burst
        self.limit.cut(max(fit, budget) if untried else fit, ceiling, now)
        if self.limit.streams <= fit:  # what is still missing then has another cause
            self.usual_missing = fmean(window.missing for window in windows)
        self._windows.clear()

    def _settle(self, windows: list[Window]) -> None:
        self.usual_missing = max(fmean(window.missing for window in windows), 0)
        queues, half = [window.queue for window in windows], len(windows) // 2
        trend = fmean(queues[half:]) - fmean(queues[:half])
        if abs(trend) < self._notable / 16 and min(queues) > self._notable:  # so it is no queue
            for node, wait in windows[-1].waits.items():
                self._usual_lags[node] = self._usual_lags.get(node, 0.0) + wait

    def _worth_trying(self, now: float) -> float:
        windows = list(self._windows)
        grown = windows[-1].queue - min(window.queue for window in windows) > self._notable / 4
        if grown or self.limit.is_held(now):
            return 0.0
        if self.limit.is_stale(now):
            return math.inf
        last = windows[-MEASURED:]
        tried = sum(window.carried for window in last) / sum(window.seconds for window in last)
        return max(
            PROBE * tried, round(tried / self._roster.usual_cost + 1) * self._roster.usual_cost
        )

    def _ease(self, windows: list[Window], now: float) -> None:
        grows = windows[-1].queue - windows[0].queue > self._notable / 4
        if not self.capacity or self.backlog or grows:
            return
        # A link that is idle between volleys has shown what it can do. Else only a try can tell.
        shown = min(8 * w.block_size / w.seconds / min(max(w.busy, 1e-3), 1) for w in windows)
        self.capacity = max(self.capacity, shown)
        fit = SHARE * shown / _stream_rate(windows)
        if len(self._windows) >= MEASURED and min(w.busy for w in self._windows) > SHARE:
            fit = max(fit, self._worth_trying(now))
        roster = self._roster
        # Nodes that the queue has cut off count as lost, but come back.
        nodes = roster.live() if self.limit.is_stale(now) else roster.peers
        self.limit.ease(fit, roster.cost(nodes), roster.usual_cost, now)
        if not self.limit.active:
            self.capacity = None


def _busy(arrivals: list[tuple[float, float]], nodes: int) -> float:
    """A volley begins after the longest pause. Its first block had crossed when it arrived."""
    if nodes == 1:
        return 1.0
    arrivals.sort()
    pause, first = max(
        ((b - a) % 1, size) for (a, _), (b, size) in pairwise([*arrivals, arrivals[0]])
    )
    whole = nodes * fmean(size for _, size in arrivals)
    return min((1 - (pause or 1)) * whole / max(whole - first, 1), 1)


def _throughput(windows: list[Window]) -> float:
    """In bit/s. Of what came besides new blocks, half or more has answered a command as large."""
    size = sum(w.size + (w.size - w.block_size) / 2 for w in windows)
    return 8 * size / sum(w.seconds for w in windows)


def _stream_rate(windows: list[Window]) -> float:
    """Bit/s for each unit of cost."""
    return 8 * max(sum(w.block_size for w in windows), 1) / sum(w.carried for w in windows)
