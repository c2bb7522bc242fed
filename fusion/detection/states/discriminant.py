"""From windows with known states, a level that tells the two apart in new ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fusion.arrays import Array
from fusion.detection.states.hmm import TwoStates
from fusion.detection.states.windows import Window, holding, row_choices, stacked
from fusion.gevd import hermitian
from fusion.signals.evidence import DOUBLE
from fusion.signals.layout import Layout

DIRECTIONS = 4  # in each bin, that a target may have; further ones would only fit the noise
FLOOR = 1e-2  # of a power that is about 1 in the noise state, so that no empty bin rules a level
LEAST_SHARE = 1e-6  # of a direction's power in either state, so that its gain stays finite
FOLDS = 3  # the fewest that train on most windows: this is fitted often, on the stream's thread
MOST_WINDOWS = 300  # of each state: more would slow the fit, and not better it


def scatter(x: Array, shares: Array | None = None) -> Array:
    """The sum of x·xᴴ for x `(bins, rows, windows, vectors)`, with a share of each window."""
    flat = x.reshape(*x.shape[:2], -1)
    return (flat if shares is None else flat * np.repeat(shares, x.shape[3])) @ hermitian(flat)


def whitening(r: Array) -> Array:
    """W with WᴴRW = I, for covariances in any units. Directions without power stay empty."""
    power = np.einsum("fii->fi", r).real[..., np.newaxis]
    scale = np.where(power > np.finfo(float).tiny, power, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(r * scale * hermitian(scale))
    return scale * vectors / np.sqrt(np.abs(values) + 1e-9)[:, np.newaxis]


def project(directions: Array, x: Array) -> Array:
    flat = hermitian(directions) @ x.reshape(*x.shape[:2], -1)
    return flat.reshape(*flat.shape[:2], *x.shape[2:])


def levels(y: Array, gains: Array, weights: Array) -> Array:
    """`(..., windows)` in dB, for gains `(..., bins, directions)` on the powers of y."""
    powers = (y * y.conj()).real.mean(axis=3)
    return 10 * weights @ np.log10((gains[..., np.newaxis, :] @ powers)[..., 0, :] + FLOOR)


def likelihood_gains(shares: Array, share: float) -> Array:
    """What each direction's power counts in the log likelihood ratio of two Gaussian states.

    shares: of its power, 1 in all, that falls in the target state. share: of the time.
    """
    shares = shares.clip(LEAST_SHARE, 1 - LEAST_SHARE)
    return np.maximum((1 - share) / (1 - shares) - share / shares, 0)


@dataclass(frozen=True)
class Directions:
    """The GEVD of the two states."""

    vectors: Array  # (bins, rows, rows)
    gains: Array  # (2, bins, rows): for the target's level, and for that of anything else

    @classmethod
    def of(cls, target: Array, both: Array, share: float) -> "Directions":
        """target: that state's part of the covariance `both`. share: its part of the time."""
        white = whitening(both)
        shares, turn = np.linalg.eigh(hermitian(white) @ target @ white)
        gains = likelihood_gains(shares, share)
        gains[:, :-DIRECTIONS] = 0
        loudest = np.maximum(shares / share, (1 - shares) / (1 - share))
        return cls(white @ turn, np.stack([gains, 1 / loudest / shares.shape[1]]))

    def levels(self, x: Array, weights: Array) -> Array:
        return levels(project(self.vectors, x), self.gains, weights)


@dataclass(frozen=True)
class Discriminant:
    layout: Layout
    rows: slice
    weights: Array  # of the bins
    directions: Directions
    states: TwoStates  # of levels that were held out
    strange: float  # dB; a window that is louder belongs to another scene
    longest: int  # windows, of an episode that has ended

    def judge(self, windows: Sequence[Window]) -> None:
        """Give each window its odds. All hold our nodes."""
        x = stacked(windows, self.layout)[:, self.rows]
        level, loudness = self.directions.levels(x, self.weights)
        odds, strange = self.states.odds(level).tolist(), (loudness > self.strange).tolist()
        for window, own, is_strange in zip(windows, odds, strange, strict=True):
            window.odds, window.strange = 0.0 if is_strange else own, is_strange


def best_discriminant(
    windows: Sequence[Window], parts: Sequence[Layout], weights: Array
) -> Discriminant | None:
    """Of these sets of nodes, with or without their lags, the one that separates held-out windows
    best. None if too few windows have a state."""
    found = []
    for part in dict.fromkeys(parts):
        if known := _newest_of_each_state(holding(windows, part) if part.nodes else []):
            x, target = stacked(known, part), np.array([w.state == "target" for w in known], float)
            found += [_fit(part, rows, x[:, rows], target, weights) for rows in row_choices(part)]
    return max(filter(None, found), key=lambda each: each.states.separation, default=None)


def _newest_of_each_state(windows: Sequence[Window]) -> list[Window]:
    left, known = {"target": MOST_WINDOWS, "noise": MOST_WINDOWS}, []
    for window in reversed(windows):
        if (state := window.state) and left[state]:
            left[state] -= 1
            known.append(window)
    return known[::-1]


def _fit(part: Layout, rows: slice, x: Array, target: Array, weights: Array) -> Discriminant | None:
    fewer = min(target.sum(), (1 - target).sum())
    if fewer < 2 * FOLDS or fewer * x.shape[3] < 2 * x.shape[1]:
        return None
    folds = np.where(target, target.cumsum(), (1 - target).cumsum()) % FOLDS
    outs = [folds == fold for fold in range(FOLDS)]
    sums = np.array([[scatter(x[:, :, o], target[o]), scatter(x[:, :, o])] for o in outs])

    def directions(both_sums: Array, used: Array) -> Directions:
        own, both = both_sums / (len(used) * x.shape[3])
        return Directions.of(own, both, used.mean())

    held_out = np.empty((2, len(target)))
    for out, own in zip(outs, sums, strict=True):
        trained = directions(sums.sum(axis=0) - own, target[~out])
        held_out[:, out] = trained.levels(x[:, :, out], weights)
    usual, high = np.quantile(held_out[1], [0.5, 0.9])
    *ended, _ = (len(list(run)) for _, run in groupby(target))
    return Discriminant(
        part,
        rows,
        weights,
        directions(sums.sum(axis=0), target),
        TwoStates.of(held_out[0], target),
        high + max(DOUBLE, high - usual),
        max(ended),
    )
