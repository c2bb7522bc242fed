"""When the nodes' delays are measured, and which nodes are not learned from until then."""

import math
from collections.abc import Iterable

from fusion.clocks.estimator import Estimator
from fusion.signals.layout import Layout

EVERY = 1.0  # seconds between two measurements at least, since crystals drift far more slowly
LONGEST = 2048  # samples of one measurement: more would cost time and gain nothing
TRIES = 2  # search windows that a node is waited for, since a search may need a second one


class MeasuringSchedule:
    def __init__(self, estimator: Estimator, rate: float, first_survey: int) -> None:
        """`first_survey`: the least samples that are learned from before anything is decided."""
        self._estimator, self._window = estimator, estimator.window
        self.hop = min(self._window // 4, LONGEST)  # the least samples of a measurement
        self._every = max(self.hop, round(EVERY * rate))
        self._present: frozenset[str] = frozenset()
        self._broken: set[str] = set()  # not waited for: their streams have too many gaps
        self._left_at: dict[str, int] = {}
        self._unsure: dict[str, int] = {}  # nodes that wait to be measured, and since when
        # A survey that outlasts the first search need not wait for it, for it can start again.
        self._on_trust = first_survey >= self._window + 2 * self.hop
        self._measured = 0  # up to this sample
        self._search_at: int | None = None

    @property
    def searching(self) -> bool:
        """The next measurement is a search over the whole range."""
        return self._search_at is not None

    def doubts(self, node: str) -> bool:
        return node in self._unsure and not self._on_trust

    def trusts(self, node: str) -> bool:
        return node in self._present and not self.doubts(node)

    def note_presence(self, names: frozenset[str], index: int) -> None:
        if names != self._present:
            self._left_at |= dict.fromkeys(self._present - names, index)
        for node in names - self._present:
            woke = index - self._left_at.get(node, -math.inf) > self.hop  # not just a lost block
            if not woke and self._unsure.pop(node, None) is not None:
                self._broken.add(node)
            elif woke and node in self._broken:  # so it is waited for every other time
                self._broken.discard(node)
            elif woke and self._estimator.unsure(node, index):
                self._unsure[node] = index
        self._present = names
        for node, since in list(self._unsure.items()):
            if since <= index - TRIES * self._window:
                del self._unsure[node]
                if node in names:  # else it has only gone to sleep too soon
                    self._broken.add(node)

    def search_for(self, node: str, index: int, margin: int) -> None:
        self._on_trust = False
        self._unsure[node], self._search_at = index, index + self._window + margin

    def forget(self, node: str) -> None:
        self._left_at.pop(node, None)
        self.settled([node], searched=False)

    def due(self, layout: Layout, stop: int, lead: int) -> int:
        """How many samples before `stop` to measure with now; 0 if none.

        lead: a node's first samples, which cannot be interpolated.
        """
        if self._search_at is not None:
            return self._window if stop >= self._search_at else 0
        waiting = [since for node, since in self._unsure.items() if node in layout.names]
        start = max(self._measured, min(waiting) + lead) if waiting else self._measured
        early = stop < start + (self.hop if waiting else self._every)
        if early and (stop < start + self.hop or not self._estimator.is_due(layout.nodes, stop)):
            return 0
        return min(stop - start, self._window, LONGEST)

    def waits_for_more(self, stop: int) -> bool:
        """A search waits a little for nodes that woke later, so that one serves them all."""
        return self._search_at is not None and stop < self._search_at + 2 * self.hop

    def measured(self, stop: int) -> None:
        self._measured, self._search_at = stop, None

    def misfit(self, part: Layout, stop: int, count: int) -> None:
        """The last `count` samples did not fit the delays, so a search is due."""
        known = part.names <= self._estimator.clocks.keys() and part.names.isdisjoint(self._unsure)
        self._search_at = stop + self._window - (min(count, self.hop) // 2 if known else count)

    def settled(self, nodes: Iterable[str], searched: bool) -> None:
        self._on_trust &= not searched
        for node in nodes:
            self._unsure.pop(node, None)
            self._broken.discard(node)
