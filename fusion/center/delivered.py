"""The GRQ that the output has really had. Samples are filtered before they are learned from."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from fusion.arrays import Array
from fusion.gevd import MOST_DB
from fusion.protocol.messages import LABELS, Label
from fusion.signals.models.interface import SignalModel
from fusion.validation.held_out import DB, Estimate

REMEMBERED = 32  # episodes of each state


@dataclass(slots=True)
class Episode:
    start: int
    energy: Array
    weight: float


class Delivered:
    def __init__(self, model: SignalModel) -> None:
        self._model = model
        self._episodes = {state: deque[Episode](maxlen=REMEMBERED) for state in LABELS}

    def add(self, state: Label, start: int, energy: Array, weight: float) -> None:
        """More output of the episode that began at `start`."""
        episodes = self._episodes[state]
        if episodes and episodes[-1].start == start:
            episodes[-1].energy = episodes[-1].energy + energy
            episodes[-1].weight += weight
        else:
            episodes.append(Episode(start, energy, weight))

    def estimate(self, newest: int = REMEMBERED) -> Estimate | None:
        """From so many episodes of each state; None until there are three."""
        means, variance = list[float](), 0.0
        for state in LABELS:
            if len(episodes := list(self._episodes[state])[-newest:]) < 3:
                return None
            weights = np.array([episode.weight for episode in episodes])
            levels = [self._model.level(episode.energy / episode.weight) for episode in episodes]
            if means:
                levels = [max(level, means[0] - MOST_DB) for level in levels]
            means.append(float(np.average(levels, weights=weights)))
            spread = float(np.cov(levels, aweights=weights, ddof=0))
            others = max(weights.sum() ** 2 / (weights @ weights) - 1, 0.1)
            variance += max(spread / others, 2 * DB**2 / weights.sum())
        return Estimate(means[0] - means[1], math.sqrt(variance))
