"""What simpler policies would have got: the center's own adaptive filter on a set that is fixed.

They get the same samples as the center, straight from the world: no loss, no clock error and no
quantisation. They start when the center makes its first selection.
"""

from collections import Counter

from fusion.center.condition import Conditioner
from fusion.center.covariance import Covariances
from fusion.center.layout import Layout
from fusion.center.replay import Replay
from fusion.center.stretch import Stretch
from fusion.center.tracker import Tracker
from fusion.recordings.recording import Chunk
from fusion.settings import Tuning
from netsim.score.card import Card
from netsim.score.truth import Truth
from netsim.world.chance import stream


class Baseline:
    def __init__(
        self, tuning: Tuning, layout: Layout, seen: Covariances, truth: Truth | None
    ) -> None:
        self.layout, self.card = layout, Card(tuning, truth)
        # A filter of more weights needs more samples before it is worth using.
        survey = max(tuning.survey, 3 * seen.layout.size / tuning.rate)
        self._tuning = tuning.model_copy(update={"survey": survey})
        self._tracker = Tracker(self._tuning, seen)
        self._relearning: Covariances | None = None  # after a node has come back

    def take(self, stretch: Stretch) -> None:
        tracker, live = self._tracker, self.layout.only(stretch.layout.names)
        if output := tracker.apply(stretch):
            self.card.add(output)
        tracker.learn(stretch)
        if live == tracker.layout or not live.nodes:
            self._relearning = None
        elif live.names < tracker.layout.names and tracker.usable:
            self._tracker = tracker.hand_over(tracker.covariances, live)
        else:
            if not self._relearning or self._relearning.layout != live:
                self._relearning = Covariances.tuned(live, self._tuning)
            self._relearning.learn(stretch)
            if self._relearning.weight >= self._tuning.survey_samples:
                self._tracker = Tracker(self._tuning, self._relearning)


class Baselines:
    def __init__(self, tuning: Tuning, layout: Layout, truth: Truth | None, seed: int) -> None:
        self._tuning, self._layout, self._truth, self._seed = tuning, layout, truth, seed
        step = max(tuning.block_samples, tuning.survey_samples // 3)
        conditioner = Conditioner.tuned(tuning, Counter())
        self._replay = Replay(layout, conditioner, step, tuning.guard_samples)
        self._seen = Covariances.tuned(layout, tuning)
        self.all: dict[str, Baseline] = {}

    def begin(self, first_set: tuple[str, ...]) -> None:
        tuning, drawn = self._tuning, list(self._tuning.require)
        for node in stream(self._seed, "random set").permutation(self._layout.nodes).tolist():
            if (
                node not in [*drawn, *tuning.forbid]
                and tuning.cost([*drawn, node]) <= tuning.budget
            ):
                drawn.append(node)
        sets = {"all_awake": self._layout.nodes, "first_set": first_set, "random_set": drawn}
        for name, nodes in sets.items():
            if (known := self._seen.layout.only(nodes)).nodes and self._seen.weight:
                seen = self._seen.only(known)
                self.all[name] = Baseline(tuning, self._layout.only(nodes), seen, self._truth)

    def add(self, chunk: Chunk, dead: frozenset[str]) -> None:
        live = self._layout.only(self._layout.names - dead)
        for stretch in self._replay.take(chunk, live):
            if not self.all:
                sound = self._seen.layout.only(
                    live.names.difference(self._replay.conditioner.faulty)
                )
                if sound.nodes and sound != self._seen.layout:
                    self._seen = self._seen.only(sound)
                self._seen.learn(stretch)
            for baseline in self.all.values():
                baseline.take(stretch)
