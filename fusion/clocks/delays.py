"""The one owner of each live node's delay, so that drift has no lifetime.

A delay has two parts. Whole samples are taken off as a message arrives. The aligner takes off the
rest, which it measures from the signals, but only within its reach. So:

- What the aligner has measured is handed over to the first part before it nears that reach.
- Where the signals say nothing, a node is placed by its least-delayed arrivals.
- The signals cannot show a drift that all share, so the common time is held to the arrivals.

A lag is the time of a message's arrival less that of its last sample, in samples.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

from fusion.clocks.aligner import ClockAligner
from fusion.clocks.kalman import FIRST_DRIFT
from fusion.settings import Tuning

AGREE = 0.5  # seconds between two counters that are taken for one clock: more than links differ by
SLACK = 1.5  # seconds by which a counter may differ from Unix time and still be taken for it
NEAR_REACH = 0.6  # of the aligner's, which leaves it room for the next search


class Retimed(NamedTuple):
    """A node's samples are timed anew."""

    node: str
    resumes: int  # the center's index of its first sample afterwards
    seconds: float = 0.0  # by which its clock went forward, if it is known to have jumped
    handed_over: int = 0  # samples of the aligner's delay; if 0, the aligner has to search


@dataclass(slots=True)
class Delay:
    shift: int = 0  # added to its indices
    handed_over: int = 0  # the part of that which the aligner has measured, with its sign
    dated: bool = True  # it counts from 1970, and not from its boot
    usual: float | None = None  # its lag on the common time, when that is right
    former: list[float] = field(default_factory=list)  # the least such, if its link has changed
    lag: float = math.inf  # the least of the last window
    least: float = math.inf  # of the open window
    opened: int = 0  # the first sample of that
    odd_since: int | None = None  # the sample from which its lag has been off
    doubted: int = 0  # samples that it has sent since, with no word from the signals
    undo: int = 0  # the way back from a move that the signals have not borne out
    tries: int = 0


class Delays:
    def __init__(
        self, tuning: Tuning, move: Callable[[str, int, bool], bool] | None = None
    ) -> None:
        """move: takes a change of a node's shift to where it is applied, and tells if it could.

        Its last argument is whether the node's usual lag is known.
        """
        self._rate, self._move = tuning.rate, move
        self._slack, self._wait = SLACK * tuning.rate, tuning.wait * tuning.rate
        self._window = max(self._slack, 2 * tuning.block_samples)
        self._aligner: ClockAligner | None = None
        self._nodes: dict[str, Delay] = {}
        self._reviewed = 0  # the sample at which the next two were found
        self._lag = self._common = 0.0  # the middle node's, and how far all are from their usual
        self.blur = 0.0  # seconds by which a narrow link may make one message later than another
        self._step = 0  # the last move by more than the slack

    def follow(self, aligner: ClockAligner | None, usual: dict[str, float]) -> None:
        """usual: the nodes' lags in an earlier run, in seconds."""
        self._aligner = aligner
        for node, seconds in usual.items():
            self._nodes.setdefault(node, Delay()).usual = seconds * self._rate

    @property
    def usual(self) -> dict[str, float]:
        return {n: d.usual / self._rate for n, d in self._nodes.items() if d.usual is not None}

    def shift(self, node: str) -> int:
        return delay.shift if (delay := self._nodes.get(node)) else 0

    def handed_over(self, node: str) -> float:
        """In seconds: what belongs to the aligner's offset of this node, but is no longer in it."""
        return delay.handed_over / self._rate if (delay := self._nodes.get(node)) else 0.0

    def lasting(self, node: str) -> int:
        """The samples of a node's delay that a new run would not find from its first arrival."""
        delay = self._nodes.get(node, Delay())
        is_dated = delay.dated or self._is_timely(delay.shift + (delay.usual or 0))
        return -delay.shift if is_dated else delay.handed_over

    def locate(self, index: int, now: float) -> int | None:
        """The center's index for a recent one on an unknown node's counter, or on Unix time.

        A counter that several nodes share is the likeliest, and else the one that fits best.
        """
        counters = (0 if d.dated else d.shift + d.handed_over for d in self._nodes.values())
        shares = Counter(counters) | Counter([0])
        off = {shift: abs(index + shift - now * self._rate) for shift in shares}
        fits = [shift for shift in shares if off[shift] <= 2 * (self._slack + self._wait)]
        return index + min(fits, key=lambda shift: (-shares[shift], off[shift])) if fits else None

    def forget(self, node: str) -> None:
        self._nodes.pop(node, None)

    def place(self, node: str, stop: int, now: float) -> None:
        """A counter that is new. Those that agree get one shift, so they stay aligned."""
        offset, former = now * self._rate - stop, self._nodes.pop(node, None)
        if former and not former.opened:  # the aligner knows its drift from an earlier run
            offset += self._measured(node, round(now * self._rate))
        lags = {n: min(d.lag, d.least) + d.shift + d.handed_over for n, d in self._nodes.items()}
        off = {n: abs(lag - offset) for n, lag in lags.items()}
        nearest = min(off, key=off.__getitem__, default=None)
        delay = Delay(usual=former.usual if former else None)
        if nearest and off[nearest] < AGREE * self._rate:
            delay.dated = self._nodes[nearest].dated
            shared = self._nodes[nearest].shift + self._nodes[nearest].handed_over
            delay.shift = 0 if delay.dated else shared
        elif abs(offset) >= self._slack:
            delay.shift, delay.dated = round(offset - self._lag), False
        self._nodes[node] = delay

    def arrived(self, node: str, start: int, stop: int, now: float) -> Retimed | None:
        """Takes the center's indices of a message's samples. A move holds for those too."""
        delay = self._nodes.setdefault(node, Delay())
        if (move := -self._excess(node, stop)) and self._moved(node, move):
            delay.handed_over -= move
            return Retimed(node, start + move, handed_over=-move)
        if self.blur == math.inf:
            delay.odd_since, delay.doubted, delay.opened = None, 0, stop + 1
            return None
        if not delay.opened <= stop <= delay.opened + 2 * self._window:  # it slept, or jumped
            delay.opened, delay.lag, delay.least = start, math.inf, math.inf
        delay.least = min(delay.least, now * self._rate - stop)
        if stop < delay.opened + self._window:
            return None
        before, count = delay.lag, stop - delay.opened
        delay.lag, delay.least, delay.opened = delay.least, math.inf, stop
        self._review(round(now * self._rate))
        if abs(delay.lag - before) > AGREE * self._rate:  # a backlog builds up, or drains
            return None
        jumped, placed = not self._is_timely(delay.lag), delay.shift + delay.handed_over
        nearer = not delay.dated and abs(delay.lag + placed) < abs(delay.lag)
        if (jumped or nearer) and self._is_timely(delay.lag + placed):
            move, jumped = -placed, True  # it counts from 1970 after all
        elif jumped:
            alone = abs(self._common) < self._slack / 2  # else all have drifted this far together
            usual = self._lag if delay.usual is None else delay.usual + alone * self._common
            move = round(delay.lag - usual)
            move = self._step = self._step if abs(move - self._step) < AGREE * self._rate else move
        else:
            move = self._by_arrival(node, stop, count)
        if not (move and self._moved(node, move)):
            return None
        delay.dated = move == -placed if jumped else delay.dated
        return Retimed(node, start + move, -move / self._rate * jumped)

    def _is_timely(self, lag: float) -> bool:
        return -self._slack < lag < self._slack + self._wait

    def _measured(self, node: str, index: int) -> float:
        return self._aligner.delay(node, index) if self._aligner else 0.0

    def _excess(self, node: str, index: int) -> int:
        """The whole samples of a delay that nears the aligner's reach; else 0."""
        measured, reach = self._measured(node, index), self._aligner.reach if self._aligner else 0
        return round(measured) if abs(measured) > max(NEAR_REACH * reach, 1) else 0

    def _confirmed(self, node: str, since: float) -> bool:
        return bool(self._aligner and self._aligner.confirmed(node) >= since)

    def _moved(self, node: str, move: int) -> bool:
        delay = self._nodes[node]
        if self._move and not self._move(node, move, delay.usual is not None):
            return False
        delay.shift += move
        delay.lag, delay.least, delay.opened = delay.lag - move, math.inf, delay.opened + move
        delay.odd_since, delay.doubted = None, 0
        return True

    def _review(self, index: int) -> None:
        """Once a window: what the nodes that stream have in common."""
        if (count := index - self._reviewed) < self._window:
            return
        self._reviewed, lately = index, index - 2 * self._window - self._slack - self._wait
        lags, changes, shown = list[float](), list[float](), list[float]()
        stuck = list[int]()  # the delays that could not be handed over
        for node, delay in self._nodes.items():
            if delay.opened > lately and self._is_timely(delay.lag):
                lags.append(lag := delay.lag + self._measured(node, index))
                stuck.append(self._excess(node, index))
                recent = index - self._aligner.window if self._aligner else index
                if delay.usual is not None and not self.blur:
                    (shown if self._confirmed(node, recent) else changes).append(lag - delay.usual)
        changes = shown or changes
        self._lag = median_low(lags) if lags else self._lag
        middle = sorted(changes)[(len(changes) - 1) // 2 : len(changes) // 2 + 1]
        self._common = min(middle, key=abs, default=0.0)
        has_room = all(excess * self._common >= 0 for excess in stuck)
        if self._aligner and has_room and abs(self._common) > NEAR_REACH * self._aligner.reach / 2:
            # No faster than crystals drift, so a congestion that passes does no harm.
            most = 4 * FIRST_DRIFT * min(count, 2 * self._window)
            self._aligner.slew(-math.copysign(most, self._common))

    def _by_arrival(self, node: str, stop: int, count: int) -> int:
        """The move that a node's lag asks for, once the signals have had time to object."""
        delay, aligner = self._nodes[node], self._aligner
        lag = delay.lag + self._measured(node, stop)
        # What the others have in common may be a backlog that this node is spared, or is rid of.
        due = [self._lag] if delay.usual is None else [delay.usual, delay.usual + self._common]
        off = min((lag - each for each in due + delay.former), key=abs)
        near = NEAR_REACH * aligner.reach if aligner else self._slack
        odd = abs(off) > near + self.blur * self._rate
        if not (odd or delay.undo):
            if not self.blur and min(abs(lag - each) for each in due) > near:
                delay.usual, delay.former = delay.former[0], []  # its link is as it was
            elif not self.blur and delay.usual is None:
                delay.usual = lag - self._common
            delay.odd_since, delay.doubted = None, 0
            return 0
        delay.odd_since = stop if delay.odd_since is None else delay.odd_since
        if self._confirmed(node, delay.odd_since):  # so its link has changed, and not its clock
            if odd and delay.usual is not None:
                delay.former = [min([delay.usual, *delay.former])]
            delay.usual = lag - self._common if odd or delay.usual is None else delay.usual
            delay.odd_since, delay.doubted, delay.undo, delay.tries = None, 0, 0, 0
            return 0
        delay.doubted += count
        patience = aligner.window if aligner else self._window
        if odd and delay.doubted >= patience * (0.5 if delay.usual is not None else 1.5):
            delay.undo = -round(off) if aligner else 0
            return round(off)
        # A slow link and a slow clock look alike, so the stamps get another try now and then.
        if not odd and delay.doubted >= patience * 4 ** (delay.tries + 1):
            move, delay.undo, delay.tries = delay.undo, 0, delay.tries + 1
            return move
        return 0
