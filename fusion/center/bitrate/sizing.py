"""How many nodes a bitrate is best spent on: few with fine steps, or many with coarse ones."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from fusion.center.bitrate.allocation import Allocator, Offer
from fusion.errors import InputError
from fusion.selection.problem import COST_SLACK
from fusion.settings import Tuning
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.validation.choice import FOLD_EFFORT
from fusion.validation.held_out import LEAST_GAIN, flattery

GROWTH = 1.2  # from one size that is tried to the next, once that is more than a node
PATIENCE = 3  # sizes in a row that gain nothing: a null may take two more nodes at once


@dataclass(frozen=True)
class Trial:
    """A selection problem in which each node gets an equal share of the bitrate."""

    seen: Covariances  # with the noise of that share
    costs: dict[str, float]  # in shares
    shares: int


@dataclass(frozen=True)
class Sizing:
    tuning: Tuning
    offer: Offer
    bitrate: float
    most: float  # nodes

    def best(self, seen: Covariances, present: Collection[str]) -> Trial:
        """Raises `InputError` if nothing can be chosen."""
        nodes, least = seen.layout.nodes, self.offer.least
        cheapest = min(least[node] for node in nodes)
        size = self._fewest(seen)
        most = max(int(min(self.bitrate * COST_SLACK / cheapest, self.most, len(nodes))), size)
        best, best_db, misses = None, -math.inf, 0
        while True:
            trial = self._trial(seen, present, size)
            try:
                part = self._choose(trial)
            except InputError:  # too few for the filters
                if size == most and not best:
                    raise
            else:
                db = self.grq_db(seen, part) - flattery(seen, part)
                misses = misses + 1 if db < best_db + LEAST_GAIN else 0
                best, best_db = (best, best_db) if misses else (trial, db)
            if best and (size == most or (misses >= PATIENCE and size > len(present))):
                return best
            size = min(max(size + 1, round(GROWTH * size)), most)

    def grq_db(self, seen: Covariances, part: Layout, loading: float = 0.0) -> float:
        """Of a set, with the bitrate shared in the best way."""
        allocator = Allocator(self.offer, seen.only(part), loading)
        return allocator.grq_db(allocator.best(self.bitrate))

    def _fewest(self, seen: Covariances) -> int:
        return min(self.tuning.fewest(max(seen.layout.channels)), len(seen.layout.nodes))

    def _trial(self, seen: Covariances, present: Collection[str], shares: int) -> Trial:
        offer, nodes = self.offer, seen.layout.nodes
        share = self.bitrate / shares
        if shares == self._fewest(seen):  # these are used even if the bitrate is too low for them
            share = max(share, sorted(offer.least[node] for node in nodes)[shares - 1])
        in_use = [offer.streams[node].cost for node in present if node in offer.streams]
        streams = {}
        for node in seen.layout.names.intersection(offer.streams):
            stream = offer.streams[node]
            own = stream.cost * len(in_use) / sum(in_use) if node in present else 1
            streams[node] = stream.costing(max(own * share, stream.least))
        costs = {node: max(offer.least[node] / share, 1) for node in nodes}
        required = seen.layout.names.intersection(self.tuning.require)
        if sum(costs[node] for node in required) > shares:  # they come first, whatever they cost
            costs |= dict.fromkeys(required, shares / len(required))
        return Trial(replace(seen, noise=offer.noise(streams)).alike(), costs, shares)

    def _choose(self, trial: Trial) -> Layout:
        seen, layout = trial.seen, trial.seen.layout
        choice = seen.model.select(
            layout,
            *seen.matrices(),
            0,
            trial.shares,
            costs=[trial.costs[node] for node in layout.nodes],
            require=[c for c, node in enumerate(layout.nodes) if node in self.tuning.require],
            effort=self.tuning.effort * FOLD_EFFORT,
        )
        return layout.only(layout.nodes[c] for c in choice.sensors)
