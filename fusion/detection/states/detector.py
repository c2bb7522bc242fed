"""Each window's state: a first guess at once, and a decision a few windows later.

The detector either follows a source or searches for one. It searches at the start, when the windows
keep fitting neither state, and when one state lasts far longer than any before it. Nothing is
decided meanwhile. A search ends when it finds a source, or when the old one comes or goes again.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby, islice, pairwise

import numpy as np

from fusion.arrays import Array
from fusion.detection.states.hmm import SHORTEST, smooth
from fusion.detection.states.scene import LEAST_NEW, Scene
from fusion.detection.states.windows import Window, Windows
from fusion.protocol.messages import Label
from fusion.signals.models.interface import SignalModel
from fusion.signals.segment import Segment
from fusion.signals.states import Span

MOST_WAIT = 32  # windows before a decision: later ones would no longer change it
STRANGE = 0.8  # of the windows of half an episode; an artefact spoils fewer, a new scene all
OVERDUE = 4  # times the longest episode: a pause that long is no longer chance
DISAGREEMENT = 0.25  # of told windows, past which the user must mean another source


class StateDetector:
    def __init__(self, model: SignalModel, horizon: float) -> None:
        """horizon: the samples in which something has to come and go to be found."""
        self._cutter = Windows(model, horizon)
        self.window = self._cutter.length  # samples
        self._horizon = math.ceil(horizon / self.window)
        self._scene = Scene(self._cutter.weights, self._horizon)
        self.searching_since: int | None = 0
        self.unfit = False  # the search began because windows fitted neither state
        self.decided = 0  # up to this sample
        self.spans: list[Span] = []  # the decisions that nobody has taken
        self._undecided: deque[Window] = deque()
        self._open: list[Window] = []  # the newest, whose probabilities may still change
        self._before = 0.5  # the probability of the target state before those
        self._told: list[Window] = []  # the present run of them
        self._episode: tuple[Label | None, int, int] = None, 0, 0  # state, first sample, windows

    @property
    def episode(self) -> int | None:
        """The usual samples of one, once it is known."""
        latest = self._scene.latest
        return round(self.window / latest.states.switching) if latest else None

    @property
    def searched(self) -> int:
        """The samples for which the present search for a lost source has gone on."""
        since = self.searching_since if self._scene.latest else None
        return 0 if since is None else self._scene.windows[-1].start - since

    @property
    def state(self) -> Label | None:
        """The newest guess."""
        return self._open[-1].state if self._open else None

    def take(self, segment: Segment) -> list[Window]:
        """Returns the windows that this segment completes, with a first guess of their states."""
        windows = list(self._cutter.take(segment))
        for told, run in groupby(windows, key=lambda window: bool(window.told)):
            if self._told and not told:
                self._learn_from_told()
            self._add(new := list(run))
            if told:
                self._told = [*self._told, *new][-self._horizon :]
                self.decide(new[-1].start + self.window)
            else:
                self._advance(len(new))
        if self._undecided and self._undecided[0].start < self._scene.windows[0].start:
            self.decide(self._scene.windows[0].start)
        return windows

    def take_decisions(self) -> list[Span]:
        spans, self.spans = self.spans, []
        return spans

    def decide(self, stop: int) -> None:
        """Wait no longer for the samples before this one."""
        undecided = self._undecided
        while undecided and undecided[0].start < stop:
            window = undecided.popleft()
            if window.start > self.decided:
                self._note(window.start, None)
            self._note(window.start + self.window, window.state)
        if stop > self.decided:
            self._note(stop, None)

    def flush(self, stop: int) -> None:
        """The stream ends here, or is joined to another."""
        since = self.searching_since
        if since is not None and self._scene.windows and self._scene.search(since, 0, True):
            self._follow()
        self.decide(stop)
        self._open, self._before = [], 0.5

    def _note(self, stop: int, state: Label | None) -> None:
        goes_on = self.spans and self.spans[-1].state == state
        self.spans.append(Span(self.spans.pop().start if goes_on else self.decided, stop, state))
        self.decided = stop

    def _add(self, windows: list[Window]) -> None:
        self._scene.judge(windows)
        for window in windows:
            self._scene.add(window)
        self._undecided += windows
        self._smooth([*self._open, *windows])

    def _smooth(self, windows: Sequence[Window]) -> None:
        if not (latest := self._scene.latest):
            return
        switching = latest.states.switching
        both, forward, _ = smooth(np.array([w.odds for w in windows]), switching, self._before)
        _doubt_blips(both, self._episode[0])
        for window, probability in zip(windows, both.tolist(), strict=True):
            window.target = probability if window.odds else math.nan
        wait = min(max(round(1 / switching / 3), SHORTEST), MOST_WAIT)
        closed = max(len(windows) - wait, 0)
        self._open = list(windows[closed:])
        self._before = forward[closed - 1] if closed else self._before
        for window in windows[:closed]:
            state, start, count = self._episode
            changed = window.state not in (state, None)
            self._episode = (
                (window.state, window.start, 1) if changed else (state, start, count + 1)
            )

    def _advance(self, count: int) -> None:
        """Decide what can be decided, or search."""
        since = self.searching_since
        if since is None:
            if (since := self._lost_since()) is not None:
                self.decide(since)
                self.searching_since = since
                self.unfit = not self._scene.windows[-1].odds
                self._scene.begin_search()
        elif self._episode[1] > since and not any(w.strange for w in self._lately(2)):
            self.searching_since = None
        elif self._scene.search(since, count):
            self._follow()
        if self.searching_since is None and self._open:
            self.decide(self._open[0].start)
            self._scene.decided(count)

    def _lately(self, halves: int) -> Iterator[Window]:
        """The windows of so many half episodes, the newest first."""
        count = halves * max((self.episode or 0) // self.window // 2, 2 * SHORTEST)
        return islice(reversed(self._scene.windows), count)

    def _lost_since(self) -> int | None:
        _, start, count = self._episode
        if (latest := self._scene.latest) and count > OVERDUE * latest.longest:
            return start
        if self._scene.windows[-1].odds:
            return None
        lately = list(self._lately(1))
        unfit = sum(not window.odds for window in lately)
        # The first of them may be partly of the old scene, which would pass for a target.
        return lately[unfit - 2].start if unfit >= STRANGE * len(lately) else None

    def _learn_from_told(self) -> None:
        told, self._told = self._told, []
        wrong = sum(not w.odds or (w.odds > 0) != (w.told == "target") for w in told)
        self._episode = told[-1].told, self._episode[1], 0
        if len(told) >= LEAST_NEW and wrong > DISAGREEMENT * len(told) and self._scene.point():
            self._follow()

    def _follow(self) -> None:
        """The scene has new labels."""
        self.searching_since, self._before, self._episode = None, 0.5, (None, 0, 0)
        self._smooth(list(self._scene.windows))


def _doubt_blips(target: Array, before: Label | None) -> None:
    """Take the probabilities of episodes that are too short to a half, in place."""
    first = before == "target" if before else target[0] > 0.5
    for start, stop in pairwise(np.flatnonzero(np.diff(target > 0.5, prepend=first))):
        if stop - start < SHORTEST:
            target[start:stop] = 0.5
