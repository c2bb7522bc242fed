"""What simpler policies would have got: the center's own adaptive filter on a set that is fixed.

They get the same samples as the center, straight from the world: no loss, no clock error and no
quantisation. They start when the center makes its first selection. They never search for states:
they are told the true ones or, for a recording without labels, those that the center has decided.
"""

from collections import Counter
from dataclasses import replace

from fusion.center.adaptive import AdaptiveFilter
from fusion.detection.change.detector import Calibrated
from fusion.intake import Intake
from fusion.offline.replay import Replay
from fusion.recordings.recording import Chunk
from fusion.settings import Tuning
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.segment import Segment
from fusion.validation.held_out import supported_loading
from netsim.score.filter_score import FilterScore
from netsim.score.truth import Truth
from netsim.world.random import stream


class Baseline:
    def __init__(
        self, tuning: Tuning, layout: Layout, seen: Covariances, truth: Truth | None
    ) -> None:
        self.layout, self.score = layout, FilterScore(tuning, truth)
        # A filter of more weights needs more samples before it is worth using.
        self._least = seen.floor = max(seen.floor, 3 * seen.layout.size * seen.model.hop)
        self._synthesis = seen.model.synthesis()
        self._adaptive = AdaptiveFilter(seen, supported_loading(seen))
        self._relearning: Covariances | None = None  # after a node has come back

    def tune(self, calibrated: Calibrated) -> None:
        self._adaptive.tune(replace(calibrated, survey=round(max(calibrated.survey, self._least))))

    def take(self, segment: Segment) -> None:
        adaptive, live = self._adaptive, self.layout.only(segment.layout.names)
        if output := adaptive.bank.apply(segment):
            self.score.add(self._synthesis(output))
        adaptive.learn(segment)
        if live == adaptive.layout or not live.nodes:
            self._relearning = None
        elif live.names < adaptive.layout.names and adaptive.usable:
            self._adaptive = adaptive.hand_over(adaptive.covariances, live, adaptive.loading)
        else:
            if not self._relearning or self._relearning.layout != live:
                self._relearning = replace(adaptive.covariances.empty(), layout=live)
            self._relearning.learn(segment)
            if self._relearning.weight >= adaptive.calibrated.survey:
                loading = supported_loading(self._relearning)
                self._adaptive = adaptive.hand_over(self._relearning, live, loading)

    def change_to(self, seen: Covariances) -> None:
        """Another set, while the center calibrates."""
        self.layout = seen.layout
        self._adaptive = self._adaptive.hand_over(seen, seen.layout, supported_loading(seen))


class Baselines:
    def __init__(self, tuning: Tuning, layout: Layout, truth: Truth | None, seed: int) -> None:
        self._tuning, self._layout, self._truth, self._seed = tuning, layout, truth, seed
        step = max(tuning.block_samples, tuning.survey_samples // 3)
        exact = tuning.model_copy(update={"clock_error": 0, "states": None})
        self._replay = Replay(layout, Intake.tuned(exact, Counter()), step)
        self._seen: Covariances | None = Covariances.tuned(layout, tuning)  # until the set-up ends
        self.all: dict[str, Baseline] = {}

    def follow(self, chosen: tuple[str, ...], calibrated: Calibrated) -> None:
        """After each of the center's selections. The first set is that which its set-up ends on."""
        if (seen := self._seen) and seen.weight and not self.all:
            sets = {
                "all_awake": self._layout.nodes,
                "first_set": chosen,
                "random_set": self._draw(
                    len(chosen) if self._tuning.bitrate else self._tuning.allowed
                ),
            }
            for name, nodes in sets.items():
                if (known := seen.layout.only(nodes)).nodes:
                    part = self._layout.only(nodes)
                    self.all[name] = Baseline(self._tuning, part, seen.only(known), self._truth)
        elif seen and (first := self.all.get("first_set")) and seen.layout.names.issuperset(chosen):
            first.change_to(seen.only(seen.layout.only(chosen)))
        for baseline in self.all.values():
            baseline.tune(calibrated)
        if calibrated.done:
            self._seen = None

    def add(self, chunk: Chunk, dead: frozenset[str]) -> None:
        live = self._layout.only(self._layout.names - dead)
        for segment in self._replay.take(chunk, live):
            if seen := self._seen:
                sound = seen.layout.only(live.names.difference(self._replay.faulty))
                if sound.nodes and sound != seen.layout:
                    self._seen = seen = seen.only(sound)
                seen.learn(segment)
            for baseline in self.all.values():
                baseline.take(segment)

    def _draw(self, budget: float) -> list[str]:
        tuning, drawn = self._tuning, list(self._tuning.require)
        for node in stream(self._seed, "random set").permutation(self._layout.nodes).tolist():
            if node not in [*drawn, *tuning.forbid] and tuning.cost([*drawn, node]) <= budget:
                drawn.append(node)
        return drawn
