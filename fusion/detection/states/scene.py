"""The windows of the present scene, and what has been learned from them for each set of nodes."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from fusion.arrays import Array
from fusion.detection.states.discriminant import MOST_WINDOWS, Discriminant, best_discriminant
from fusion.detection.states.hmm import SHORTEST, smooth
from fusion.detection.states.search import pointed, search
from fusion.detection.states.windows import Window, holding, row_choices, stacked
from fusion.signals.evidence import FEW_EPISODES, RENEW
from fusion.signals.layout import Layout

MOST_BYTES = 1 << 26  # of the windows or samples that are kept, so that a small computer will do
MOST_SEARCHED = 1 << 19  # values; it bounds the time for which a search holds up the stream
LEAST_NEW = 2 * (SHORTEST + 1)  # windows between two fits: the shortest cycle
LEAST_WINDOWS = (FEW_EPISODES + 1) * LEAST_NEW  # of a search
GROWTH = 0.15  # of the windows between two searches: so few tries keep false finds rare


class Scene:
    def __init__(self, weights: Array, horizon: int) -> None:
        """horizon: the most windows that are kept."""
        self.windows: deque[Window] = deque()
        self.latest: Discriminant | None = None  # the last one that was used
        self._weights, self._horizon, self._bytes = weights, horizon, 0
        self._fitted: dict[Layout, Discriminant | None] = {}
        self._stale: dict[Layout, Discriminant | None] = {}
        self._new = 0
        self._arrived = Counter[Layout]()  # windows, since the search began
        self._due: dict[Layout, int] = {}
        self._rng = np.random.default_rng(0)

    def add(self, window: Window) -> None:
        self.windows.append(window)
        self._bytes += window.x.nbytes
        while len(self.windows) > self._horizon or self._bytes > MOST_BYTES:
            self._bytes -= self.windows.popleft().x.nbytes

    def since(self, start: int) -> list[Window]:
        return [window for window in self.windows if window.start >= start]

    def decided(self, count: int) -> None:
        """So many more windows have their final state."""
        self._new += count
        enough = RENEW * min(len(self.windows), 2 * MOST_WINDOWS) * all(self._fitted.values())
        if self._new >= max(enough, LEAST_NEW):
            self._stale, self._fitted, self._new = self._fitted, {}, 0

    def judge(self, windows: Sequence[Window]) -> None:
        """Give each window its odds, from whichever of its nodes are known."""
        for layout, run in groupby(windows, key=lambda window: window.layout):
            if discriminant := self._discriminant(layout):
                self.latest = discriminant
                discriminant.judge(list(run))

    def search(self, start: int, new: int, last_chance: bool = False) -> bool:
        """Begin a new scene at this sample, if something has come and gone since.

        The nodes of the newest window are searched, each time that their windows have grown.
        new: the windows since the last call.
        """
        part = self.windows[-1].layout
        self._arrived[part] += new
        count, due = self._arrived[part], self._due.get(part, LEAST_WINDOWS // 2)
        if count < due and not last_chance:
            return False
        self._due[part] = count + round(GROWTH * min(max(count, LEAST_WINDOWS), self._horizon))
        # At first the target must come twice, or go twice. Once one is known, less will do.
        changes = FEW_EPISODES if self.latest else 2 * FEW_EPISODES - 1
        for windows in _views(self.since(start), part):
            x = stacked(windows, part)
            for rows in row_choices(part):
                target = search(x[:, rows], self._weights, changes, self._rng)
                if target is not None and self._begin(start, part, windows, target, changes):
                    return True
        return False

    def begin_search(self) -> None:
        self._arrived, self._due = Counter(), {}

    def point(self) -> bool:
        """Begin again from the states that messages have told."""
        told = Counter(window.layout for window in self.windows if window.told == "target")
        for part in sorted(told, key=lambda layout: -told[layout] * layout.size)[:2]:
            for windows in _views(self.since(0), part):
                labels = [float(w.told == "target") if w.told else math.nan for w in windows]
                if 1 in labels:
                    target = pointed(stacked(windows, part), self._weights, np.array(labels))
                    if self._begin(0, part, windows, target):
                        return True
        return False

    def _discriminant(self, layout: Layout) -> Discriminant | None:
        if not self.latest:
            return None
        if layout not in self._fitted:
            parts = [layout, layout.only(self.latest.layout.nodes)]
            fallback = self._stale.get(layout)  # for when a state has stayed away for long
            if self.latest.layout.names <= layout.names:
                fallback = self.latest
            self._fitted[layout] = best_discriminant(self.windows, parts, self._weights) or fallback
        return self._fitted[layout]

    def _begin(
        self, start: int, part: Layout, windows: list[Window], target: Array, changes: int = 0
    ) -> bool:
        """Unless the discriminant of these labels itself sees fewer than so many changes."""
        labelled = [
            Window(window.start, window.layout, window.x, window.told, probability)
            for window, probability in zip(windows, target.tolist(), strict=True)
        ]
        if not (found := best_discriminant(labelled, [part], self._weights)):
            return False
        found.judge(labelled)
        seen = smooth(np.array([w.odds for w in labelled]), found.states.switching, 0.5)[0]
        if np.diff(seen > 0.5).sum() < changes:
            return False
        while self.windows[0].start < start:
            self._bytes -= self.windows.popleft().x.nbytes
        probabilities = {window.start: window.target for window in labelled}
        for window in self.windows:
            window.target = probabilities.get(window.start, math.nan)
            window.odds, window.strange = 0.0, False
        self.latest, self._fitted, self._stale, self._new = found, {part: found}, {}, 0
        self.judge(list(self.windows))
        return True


def _views(windows: list[Window], part: Layout) -> Iterator[list[Window]]:
    """Of those that hold these nodes, no more than are searched: the newest, then spread out."""
    if len(held := holding(windows, part)) >= LEAST_WINDOWS:
        bins, _, vectors = held[0].x.shape
        most = max(MOST_SEARCHED // (bins * part.size * vectors), 4 * LEAST_WINDOWS)
        yield held[-most:]
        if len(held) > most:  # for long episodes
            yield held[:: math.ceil(len(held) / most)]
