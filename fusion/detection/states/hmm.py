"""A hidden Markov model of two states over the levels of consecutive windows (Rabiner 1989)."""

import math
from dataclasses import dataclass

import numba
import numpy as np

from fusion.arrays import Array

LEAST_SPREAD = 0.2  # dB, so that a state whose level is constant leaves room for the other
MOST_ODDS = 12.0  # natural logarithm, from one window: about what two changes of state cost
SHORTEST = 3  # windows of an episode; anything shorter is a click, or a window on a change


@numba.njit("(float64[::1], float64, float64)", cache=True, nogil=True)
def smooth(odds: Array, switching: float, before: float) -> tuple[Array, Array, float]:
    """The forward-backward algorithm, from each window's log odds of the target state.

    before: the probability of the target state in the window before the first.
    Returns that probability given all windows, and given those so far, and the log likelihood
    against that of the noise state throughout.
    """
    count, likelihood = len(odds), 0.0
    ratios, forward, both = np.exp(odds), np.empty(count), np.empty(count)
    for n in range(count):
        prior = before + switching * (1 - 2 * before)
        total = prior * ratios[n] + 1 - prior
        forward[n] = before = prior * ratios[n] / total
        likelihood += math.log(total)
    after = 0.5
    for n in range(count - 1, -1, -1):
        both[n] = forward[n] * after / (forward[n] * after + (1 - forward[n]) * (1 - after))
        after = after * ratios[n] / (after * ratios[n] + 1 - after)
        after += switching * (1 - 2 * after)
    return both, forward, likelihood


@dataclass(frozen=True)
class TwoStates:
    means: Array  # dB, of the target state and the noise state
    spreads: Array
    switching: float  # the probability of a change from one window to the next
    worth: float  # of a window as evidence: under 1 if neighbours err together

    @classmethod
    def of(cls, levels: Array, target: Array) -> "TwoStates":
        """target: for each window, the probability of that state."""
        shares = np.array([target, 1 - target]) + 1e-9
        totals = shares.sum(axis=1)
        means = shares @ levels / totals
        off = levels - means[:, np.newaxis]
        spreads = np.maximum(np.sqrt((shares * off**2).sum(axis=1) / totals), LEAST_SPREAD)
        errors = (shares * off / spreads[:, np.newaxis]).sum(axis=0)
        alike = max(float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-9)), 0)
        changes = int(np.count_nonzero(np.diff(target > 0.5)))
        switching = min(max(changes, 1) / len(levels), 1 / (SHORTEST + 1))
        return cls(means, spreads, switching, (1 - alike) / (1 + alike))

    @property
    def separation(self) -> float:
        """Of the means, in spreads."""
        return 2 * (self.means[0] - self.means[1]) / sum(self.spreads)

    def odds(self, levels: Array) -> Array:
        """Of the target state, as logarithms. A louder window never has lower odds."""
        low, high = self.means[1] - self.spreads[1], self.means[0] + self.spreads[0]
        target, noise = self._densities(levels.clip(min(low, high), high))
        return self.worth * (target - noise).clip(-MOST_ODDS, MOST_ODDS)

    def gain(self, levels: Array) -> float:
        """Of the log likelihood, over one state for all windows."""
        target, noise = self._densities(levels).clip(-50)
        two = noise.sum() + smooth(target - noise, self.switching, 0.5)[2]
        return two + len(levels) * (math.log(max(levels.std(), LEAST_SPREAD)) + 0.5)

    def _densities(self, levels: Array) -> Array:
        pairs = zip(self.means, self.spreads, strict=True)
        return np.array(
            [-0.5 * ((levels - mean) / spread) ** 2 - math.log(spread) for mean, spread in pairs]
        )


def relabelled(levels: Array, target: Array) -> Array:
    """Each window's probability of the target state, after one round of improvement."""
    states = TwoStates.of(levels, target)
    return smooth(states.odds(levels), states.switching, 0.5)[0]
