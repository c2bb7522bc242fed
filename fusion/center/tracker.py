"""The adaptive filter of one set of nodes: apply it, learn, and renew it."""

from dataclasses import dataclass

from fusion.arrays import Array
from fusion.center.covariance import Covariances
from fusion.center.filterbank import Filter, Filterbank
from fusion.center.layout import Layout
from fusion.center.stretch import Stretch
from fusion.protocol.messages import Label, Output
from fusion.settings import Tuning

# A new GEVD is worth its time once this share of an estimate is new.
RENEW = 0.1


@dataclass(frozen=True, eq=False)
class Filtered:
    index: int
    state: Label | None
    y: Array  # (filters, count)
    filter: Filter

    def message(self, rate: float) -> Output:
        return Output(index=self.index, rate=rate, state=self.state, y=self.y.tolist())


class Tracker:
    def __init__(self, tuning: Tuning, covariances: Covariances) -> None:
        self._tuning = tuning
        self.covariances = covariances
        self.bank = self._solve()

    @property
    def layout(self) -> Layout:
        return self.covariances.layout

    def apply(self, stretch: Stretch) -> Filtered | None:
        used = self.bank.present(stretch.layout.names)
        if used is None:
            return None
        y = used.weights.T @ stretch.lines(used.layout)
        return Filtered(stretch.index, stretch.state, y, used)

    def learn(self, stretch: Stretch) -> None:
        state = stretch.state
        if not (state and stretch.teaches and self.layout.names <= stretch.layout.names):
            return
        self.covariances.add(state, stretch.scatter(self.layout), stretch.count, stretch.stop)
        self._news += stretch.count / self.covariances.sums[state].weight
        if self._news >= RENEW:
            old, self.bank = self.bank.whole, self._solve()
            self.bank.follow(old, self.layout, self.covariances.sums["target"].scatter)

    def hand_over(self, seen: Covariances, part: Layout) -> "Tracker":
        """A tracker for another set, whose output goes on from ours."""
        successor = Tracker(self._tuning, seen.only(part))
        if old := self.bank.present(seen.layout.names):
            successor.bank.follow(old, seen.layout, seen.sums["target"].scatter)
        return successor

    def _solve(self) -> Filterbank:
        self._news = 0.0
        return Filterbank(self.layout, *self.covariances.matrices(), self._tuning.filters)
