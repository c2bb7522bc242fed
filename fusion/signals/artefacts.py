"""Weights that keep a few loud segments from ruling a covariance, as in an M-estimator.

A segment's loudness is its power once whitened by what its state has shown so far, so a direction
that is usually loud counts for no more than any other. A segment that is clearly louder than is
usual counts as one of usual loudness. On stationary signals every weight is 1.

Artefacts strike both states alike. So where the target state is the burstier one, as with speech
or a seizure, its bursts set what is usual for it.
"""

import math
from collections import deque

import numpy as np

from fusion.arrays import Array
from fusion.gevd import loaded, whitener
from fusion.protocol.messages import LABELS, Label
from fusion.signals.episodes import Episodes
from fusion.signals.evidence import RENEW, SUREST, USUAL_WINDOWS

LOUD = 1.4  # times the usual loudness: a segment under that cannot rule a mean, so it counts whole
BURSTS = 0.85  # the quantile; what is rarer in the target state is taken for an artefact


class ArtefactWeights:
    def __init__(self) -> None:
        self._loudness = {state: deque([1.0], USUAL_WINDOWS) for state in LABELS}
        self._whiteners: dict[Label, Array] = {}
        self._variances: dict[Label, float] = {}  # of one stationary sample's loudness
        self._news = dict.fromkeys(LABELS, 0)

    def copy(self) -> "ArtefactWeights":
        """For the same nodes or some of them."""
        copy = ArtefactWeights()
        copy._loudness = {state: past.copy() for state, past in self._loudness.items()}
        return copy

    def weight(
        self, state: Label, known: Episodes, scatter: Array, count: int, span: int, unknowns: int
    ) -> float:
        """span: the samples that one x is made of. unknowns: as in `Covariances`."""
        if not known.pieces:
            return 1.0
        samples = known.weight
        self._news[state] += count
        if state not in self._whiteners or self._news[state] > RENEW * samples:
            mean = known.mean
            inverse = whitener(
                loaded(mean, mean, unknowns / samples)
            )  # it holds for few samples too
            self._whiteners[state] = inverse / (np.vdot(inverse, mean).real or 1)
            whitened = self._whiteners[state] @ mean
            self._variances[state] = 2 * abs(
                np.einsum("...ij,...ji->...", whitened, whitened).sum()
            )
            self._news[state] = 0
        loudness = float(np.vdot(self._whiteners[state], scatter).real) / count
        if loudness <= 0:
            return 1.0
        self._loudness[state].append(loudness)
        usual, bursts = self._quantiles(state)
        if state == "target":
            usual_noise, noise_bursts = self._quantiles("noise")
            usual = max(usual, bursts * usual_noise / noise_bursts)
        # Consecutive x share their samples, so only one in `span` samples is new.
        limit = max(LOUD, math.exp(SUREST * math.sqrt(self._variances[state] * span / count)))
        return usual / loudness if loudness > limit * usual else 1.0

    def _quantiles(self, state: Label) -> tuple[float, float]:
        past = sorted(self._loudness[state])
        return past[len(past) // 2], past[max(int(BURSTS * len(past) - 0.5), len(past) // 2)]
