"""The GRQ that the published output has had, episode by episode.

Each sample is filtered before it is learned from, so this is a score on new samples. It knows
nothing of the planner or of what the filter learns.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.gevd import MOST_DB
from fusion.protocol.messages import LABELS, Label
from fusion.settings import Tuning
from fusion.signals.evidence import (
    DB,
    FEW_EPISODES,
    FIRST_SPREAD,
    MEDIAN_TO_SPREAD,
    SURER,
    USUAL_EPISODES,
)
from fusion.signals.models import model_for
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment
from fusion.validation.held_out import Estimate


@dataclass(slots=True)
class Episode:
    """Very short ones are joined, up to a quarter of a survey."""

    start: int
    energy: Array | float = 0.0
    samples: int = 0
    level: float = 0.0  # dB, once it has ended


class Reading(NamedTuple):
    """Of the last episodes."""

    since: int  # their first sample
    mean: Estimate
    best_db: float  # of the loudest target episode against the quietest noise episode
    worst_db: float  # the other way round
    spread: float  # the usual standard deviation in dB of one such ratio


class Meter:
    def __init__(self, tuning: Tuning) -> None:
        self._model, self._least = model_for(tuning), tuning.survey_samples / 4
        self._rate, self._patience = tuning.rate, tuning.silence + (tuning.frame or 0)
        self._ended = {state: deque[Episode](maxlen=USUAL_EPISODES) for state in LABELS}
        self._open: dict[Label, Episode] = {}
        self._newest: tuple[Label, int] | None = None  # the state and episode of the last samples
        self._waiting: deque[tuple[int, Filtered]] = deque()  # for their state, each with its stop
        self._onsets = deque[int](maxlen=USUAL_EPISODES)  # of the target state
        self._covered = math.inf  # the time up to which there has been enough output
        self._was_missing = False  # and it has not yet made up for half of that

    def expect(self, now: float) -> None:
        """There is a filter, so output is due."""
        self._covered = min(self._covered, now)

    def published(self, output: Filtered, stop: int, now: float) -> None:
        self._waiting.append((stop, output))
        # Two samples make up for three, so the deficit grows only while over a third are missing.
        earned = 1.5 * (stop - output.index) / self._rate
        missing = self.is_missing(now)
        self._covered = min(max(self._covered, now - 1.5 * self._patience) + earned, now)
        self._was_missing = missing and now > self._covered + self._patience / 2

    def is_missing(self, now: float) -> bool:
        return self._was_missing or now > self._covered + self._patience

    def count(self, segment: Segment, judged: bool = True) -> bool:
        """Takes each segment once its state is known. Returns whether an episode has ended."""
        waiting = self._waiting
        while waiting and waiting[0][0] <= segment.index:
            waiting.popleft()
        if not (judged and segment.trains and segment.state and waiting):
            return False
        (stop, output), state = waiting[0], segment.state
        if output.index > segment.index:
            return False
        energy = output.energy
        if (output.index, stop) != (segment.index, segment.stop):  # found states cut it elsewhere
            energy = self._model.apply(output.filter, segment)[1]
        ended = self._newest not in (None, (state, segment.episode)) and self._end_episode()
        if state == "target" and self._newest and self._newest[0] != state:
            self._onsets.append(segment.index)
        self._newest = state, segment.episode
        episode = self._open.setdefault(state, Episode(segment.index))
        episode.energy = episode.energy + energy
        episode.samples += segment.count
        return ended

    def is_overdue(self, index: int) -> bool:
        """Whether the target should long have come again, by how often it has come so far."""
        if not (cycles := sorted(later - earlier for earlier, later in pairwise(self._onsets))):
            return False
        # Of onsets at random times, three in a thousand come later than that.
        long = cycles[int(0.9 * (len(cycles) - 1))]
        return index > self._onsets[-1] + (FEW_EPISODES + 0.5) * long

    def lately(self) -> Reading | None:
        """None until each state has had its episodes."""
        target, noise = (list(self._ended[state])[-FEW_EPISODES:] for state in LABELS)
        if min(len(target), len(noise)) < FEW_EPISODES:
            return None
        spread = math.sqrt(sum(self._variance(state) for state in LABELS))
        ratios = [min(t.level - n.level, MOST_DB) for t in target for n in noise]
        mean = Estimate(sum(ratios) / len(ratios), spread / math.sqrt(FEW_EPISODES))
        return Reading(min(target[0].start, noise[0].start), mean, max(ratios), min(ratios), spread)

    def since(self, index: int) -> Estimate | None:
        """The mean of the episodes from this sample on; None until each state has had three."""
        means, variance = list[float](), 0.0
        for state in LABELS:
            if len(episodes := [e for e in self._ended[state] if e.start >= index]) < 3:
                return None
            weights = np.array([episode.samples for episode in episodes], float)
            levels = np.maximum([e.level for e in episodes], max(means, default=-np.inf) - MOST_DB)
            means.append(float(np.average(levels, weights=weights)))
            spread = float(np.cov(levels, aweights=weights, ddof=0))
            others = max(weights.sum() ** 2 / (weights @ weights) - 1, 0.1)
            variance += max(spread / others, 2 * DB**2 / weights.sum())
        return Estimate(means[0] - means[1], math.sqrt(variance))

    def _end_episode(self) -> bool:
        assert self._newest
        if self._open[state := self._newest[0]].samples < self._least:
            return False
        episode = self._open.pop(state)
        episode.level = self._model.level(episode.energy / episode.samples)
        self._ended[state].append(episode)
        return True

    def _variance(self, state: Label) -> float:
        """Of an episode's dB, without the last episodes, which are to be judged by it.

        Steps far over the median are left out too: they are faults, or changes of scene.
        """
        episodes = list(self._ended[state])
        steps = [abs(b.level - a.level) for a, b in pairwise(episodes[:-FEW_EPISODES])]
        first = [FIRST_SPREAD] * max(3 - len(steps) // 2, 0)
        most = SURER * MEDIAN_TO_SPREAD * median(steps + first)
        squares = [step**2 for step in steps if step <= most] + [FIRST_SPREAD**2] * bool(first)
        return max(fmean(squares) / 2, 2 * DB**2 / episodes[-1].samples)
