"""Keeps each node's delay up to date: by following the reference, or else by a search."""

import math
import statistics
from collections.abc import Iterable
from itertools import compress

import numpy as np
import scipy.ndimage

from fusion.arrays import Array
from fusion.clocks.kalman import FIRST_DRIFT, LEAST_SHIFT, Clock, Scatter, update
from fusion.clocks.nulls import NoiseNulls
from fusion.clocks.reference import SYSTEMATIC, Fit, Reference, Spectra, owners_of, pooled
from fusion.clocks.search import Search, quiet_stressed
from fusion.signals.evidence import LOUDER, SURE, SURER, SUREST
from fusion.signals.layout import Layout

LEAST_OVERLAP = 200  # samples left at a search's largest delays, so chance correlates by under 0.2
FRAMES = 16  # to a search's window: enough for the cross-spectra of a few nodes
LONGEST_FRAME = 512  # samples; each further frequency costs a matrix to invert
MISFIT = 2.5  # times the usual: a loud episode stays under it, and a delay of a sample does not
TRUSTED = 0.05  # samples of uncertainty with which a node that wakes still allows a null of 20 dB
LEAST_STEP = 0.25  # samples; `follow` reaches twice as far, since a phase wraps at one sample
DUE = 2 * LEAST_STEP / SURER  # the uncertainty at which a delay may soon be out of that reach


class Estimator:
    def __init__(self, rate: float, lags: int, clock_error: float, framed: bool = False) -> None:
        self._rate, self._lags = rate, lags
        self.reach = math.ceil(2 * clock_error * rate) + 1  # the most between two nodes
        self.window = 1 << math.ceil(math.log2(LEAST_OVERLAP + 4 * self.reach))  # of a search
        self._frame = min(self.window // FRAMES, LONGEST_FRAME)
        # A filter of several taps or of frames learns a small error, and would suffer if it went.
        self._nulls = None if lags > 1 or framed else NoiseNulls(self.window // 4, self._frame)
        self.clocks: dict[str, Clock] = {}
        self._references: list[Reference] = []  # of the nodes in use, and of the last search
        self.confirmed: dict[str, int] = {}  # the last sample at which signals showed its delay
        self._of_noise: Reference | None = None  # of the nodes that are awake, in that state alone
        self._led_by_noise: Layout | None = None  # these nodes, whose delays that says more about
        self._scatter, self._noise_scatter = Scatter(), Scatter()
        self._suspected: dict[str, float] = {}  # moves that one search has found
        self._suspected_at = 0
        self._misfit = self._usual = 1.0  # the last, and the usual one

    def shifts(self, nodes: tuple[str, ...], index: float) -> Array:
        shifts = [clock.shift(index) if (clock := self.clocks.get(n)) else 0.0 for n in nodes]
        return np.minimum(np.maximum(shifts, -self.reach), self.reach)

    def follow(self, layout: Layout, aligned: Array, middle: int, noise: slice = slice(0)) -> bool:
        """Correct the delays by samples `(channels, count)` that were aligned with them.

        noise: those of them that are in the noise state.
        Returns False if the reference does not explain these samples, so that a search is due.
        """
        if len(layout.nodes) == 1:
            self.clocks.setdefault(layout.nodes[0], Clock(middle))
            return True
        if not (reference := self._covering(layout.names)):
            return False
        clocks, frame = [self.clocks[node] for node in layout.nodes], self._frame
        sharing = reference.sharing & layout.names
        spread = max((self.clocks[node].spread(middle) for node in sharing), default=0)
        young = reference.spectra.frames < 8 * len(aligned)
        spectra = Spectra.of(_levelled(aligned), frame, frame // 2 if young else frame)
        fit = reference.fit(layout, spectra, 4 if spread > 0.1 else 1)
        self._misfit = fit.misfit
        information = fit.information / self._scatter.factor
        clear = fit.delays * (fit.delays**2 * information.diagonal() > SUREST**2)
        if not self._explains(fit) or np.ptp(clear) > 0.5 + SUREST * min(spread, 0.5):
            return False
        self._take_suspicion(layout)
        self._usual += (max(fit.misfit, 1) - self._usual) / 8
        if in_noise := self._fit_noise(layout, aligned[:, noise], reference):
            leads = in_noise.information.trace() > SURE * fit.information.trace()
            self._led_by_noise = layout if leads else None
        scatter = self._scatter
        if self._led_by_noise == layout and in_noise:
            fit, scatter = in_noise, self._noise_scatter
        elif self._led_by_noise == layout and spread < DUE / 2:  # this fit would only mislead
            return True
        measured = self.shifts(layout.nodes, middle) + fit.delays
        for clock in clocks:
            clock.advance(middle, self._rate)
        scatter.note(layout, measured - [clock.delay for clock in clocks], fit.information)
        information = fit.information / scatter.factor
        shown = compress(layout.nodes, _shown(information))
        self.confirmed |= dict.fromkeys(reference.tied.intersection(shown), middle)
        self._update(clocks, measured, information, aligned.shape[1])
        if layout.names == reference.layout.names:
            reference.learn(spectra, fit.delays)
        return True

    def search(
        self, layout: Layout, aligned: Array, middle: int, noise: slice = slice(0)
    ) -> dict[str, float] | None:
        """As `follow`, over the whole range. Returns the nodes that moved; None if in doubt.

        Each comes with the seconds by which its clock has jumped, or 0 if that is not sure.
        """
        aligned, self._of_noise = _levelled(aligned), None
        owners, known = owners_of(layout), np.array([n in self.clocks for n in layout.nodes])
        settled, kept = self._settled(layout, aligned, middle)
        search = Search(aligned, owners, self.reach)
        moves, shares, same_scene = search.delays(settled, self._lags), search.shares, False
        if not moves.any() and 2 * aligned[:, noise].shape[1] >= self.window:
            in_noise = Search(aligned[:, noise], owners, self.reach)
            moves = in_noise.delays(settled, self._lags)
            search = in_noise if in_noise.shares.sum() > shares.sum() else search
            shares = search.shares
        if shares.any() and not moves.any():
            moves = Search(quiet_stressed(aligned), owners, 1).delays(settled | ~shares, self._lags)
        if reference := self._covering(layout.names):
            fit = reference.fit(layout, self._spectra(aligned, moves[owners]), 4)
            # A reference that says nothing of the delays fits any of them.
            knows = _shown(fit.information)[moves != 0].all()
            if same_scene := self._explains(fit) and knows:
                moves += fit.delays
                # That far, the reference measures better than a search, and with no bias.
                if np.ptp(moves) < 2 * LEAST_STEP and self.follow(layout, aligned, middle):
                    return {}
        if kept:
            shares = np.where(settled, [node in kept.sharing for node in layout.nodes], shares)
        # The common time stays with the known nodes, or with most nodes.
        if anchors := [group & shares for group in (settled, known, shares) if any(group & shares)]:
            ranked = np.sort(moves[anchors[0]])
            moves -= min(ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1], key=abs)
        spreads = [c.spread(middle) if (c := self.clocks.get(n)) else np.inf for n in layout.nodes]
        leaps = np.abs(moves) > SUREST * np.array(spreads)  # that drift cannot explain
        fresh, before = middle < self._suspected_at + 2 * self.window, self._take_suspicion(layout)
        earlier = np.array([before.get(node, np.inf) for node in layout.nodes])
        if (both := np.isfinite(earlier)).any():  # the common time may have gone with others
            earlier += np.median((moves - earlier)[both])
        far = np.abs(moves) > 2 * LEAST_STEP  # `follow` reaches less
        # An artefact or a new source can look like a jump, but hardly like one twice.
        unproved = leaps & far & (np.abs(moves - earlier) >= LEAST_STEP / 2)
        if same_scene:
            moves[leaps & ~far] = 0
        elif (reference and not before) or (unproved.any() and not (before and fresh)):
            self._suspected = dict(zip(layout.nodes, moves.tolist(), strict=True))
            self._suspected_at = middle
            return None
        else:
            leaps &= far  # else the new reference would keep the error
            moves[unproved] = 0
        moves *= shares & ~settled & (np.abs(moves).max() > LEAST_SHIFT)

        measured, clocks = self.shifts(layout.nodes, middle) + moves, []
        moved = dict.fromkeys(compress(layout.nodes, moves * (leaps | ~known)), 0.0)
        searched = shares & ~settled
        for n, (node, move) in enumerate(zip(layout.nodes, moves.tolist(), strict=True)):
            clocks.append(clock := self.clocks.setdefault(node, Clock(middle)))
            clock.advance(middle, self._rate)
            beyond = abs(move) - SUREST * clock.spread(middle)
            # Only the reference shows drift: what a search finds also depends on who takes part.
            if (move and beyond > 0) or (searched[n] and not same_scene):
                clock.variance += max(move**2, 1)
            if known[n] and beyond > LEAST_STEP:
                moved[node] = move / self._rate
        self._update(clocks, measured, np.diag(searched / SYSTEMATIC**2), aligned.shape[1])
        if not same_scene:
            sharing = frozenset(compress(layout.nodes, shares))
            tied = frozenset(compress(layout.nodes, shares & search.together))
            new = Reference(layout, self._spectra(aligned, moves[owners]), sharing, tied)
            self._references = [kept, new] if kept else [new]
            # A misfit that no delay explains lies in the signals, and may well come again.
            self._usual = 1.5 if moves.any() else max(self._usual, self._misfit / 2, 1.5)
        return moved

    def deepen_nulls(self, layout: Layout, noise: Array) -> None:
        """Correct the delays by aligned samples `(channels, count)` of the noise state."""
        reference = self._covering(layout.names)
        if not (self._nulls and reference and noise.size):
            return
        if len((part := layout.only(reference.sharing)).nodes) < 2:
            return
        if errors := self._nulls.errors(part, _levelled(noise[layout.channels_of(part)])):
            for node, error in errors.items():
                clock = self.clocks[node]
                clock.delay, clock.moved = clock.delay + error, True
            for each in filter(None, [*self._references, self._of_noise]):
                each.turn(errors)

    def is_due(self, nodes: Iterable[str], index: int) -> bool:
        """Whether a delay's drift may soon have taken it further than `follow` reaches."""
        sharing = self._references[0].sharing if self._references else frozenset()
        return any(self.clocks[node].spread(index) > DUE for node in sharing.intersection(nodes))

    def distrust(self) -> None:
        """The references may hold errors, so the next search starts from the signals alone."""
        self._references = []

    def forget(self, node: str) -> None:
        self.clocks.pop(node, None)
        self.confirmed.pop(node, None)
        self._references = [each for each in self._references if node not in each.layout.names]

    def unsure(self, node: str, index: int) -> bool:
        """Whether a node must be measured before anything is learned from it."""
        if self._nulls and not any(node in each.layout.names for each in self._references):
            return True
        return node not in self.clocks or self.clocks[node].spread(index) > TRUSTED

    def _fit_noise(self, layout: Layout, noise: Array, both: Reference) -> Fit | None:
        """For the very nodes that are worth choosing, the two states cancel in `both`."""
        if noise.shape[1] < 2 * self._frame:
            return None
        spectra, known = Spectra.of(_levelled(noise), self._frame, self._frame // 2), self._of_noise
        fit = known.fit(layout, spectra, 2) if known and known.layout == layout else None
        if known and fit and known.spectra.frames < FRAMES:  # it would hold its own error for good
            spectra = pooled(known.spectra, spectra)
        elif known and fit and fit.misfit < MISFIT:
            known.learn(spectra, fit.delays)
            return fit
        self._of_noise = Reference(layout, spectra, both.sharing, both.tied)
        return None

    def _take_suspicion(self, layout: Layout) -> dict[str, float]:
        """Only all of its nodes can bear it out or end it, so it may wait for the next survey."""
        if not self._suspected.keys() <= layout.names:
            return {}
        suspected, self._suspected = self._suspected, {}
        return suspected

    def _covering(self, nodes: frozenset[str]) -> Reference | None:
        return next((each for each in self._references if nodes <= each.layout.names), None)

    def _explains(self, fit: Fit) -> bool:
        return fit.misfit <= MISFIT * self._usual and not fit.stirred

    def _settled(
        self, layout: Layout, aligned: Array, index: int
    ) -> tuple[Array, Reference | None]:
        """The nodes that a search for newcomers must leave alone, and the reference they fit."""
        sure = frozenset(node for node in layout.nodes if not self.unsure(node, index))
        kept = max(self._references, key=lambda s: len(sure & s.layout.names), default=None)
        if (
            kept
            and (part := layout.only(sure & kept.layout.names)).nodes
            and not self._covering(layout.names)
        ):
            spectra = Spectra.of(aligned[layout.channels_of(part)], self._frame, self._frame // 2)
            fit = kept.fit(part, spectra, 1)
            if self._explains(fit) and np.ptp(fit.delays) < LEAST_STEP:
                return np.array([node in part.names for node in layout.nodes]), kept
        return np.zeros(len(layout.nodes), bool), None

    def _update(self, clocks: list[Clock], measured: Array, information: Array, span: int) -> None:
        update(clocks, measured, information, span)
        # The signals cannot show a drift that all share. The middle clock's is taken to be 0.
        measurable = [c for c in self.clocks.values() if c.drift_variance < FIRST_DRIFT**2]
        common = statistics.median([clock.drift for clock in measurable] or [0])
        for clock in measurable:
            clock.delay += common * (clocks[0].index - clock.index)  # so that no delay jumps
            clock.drift -= common

    def _spectra(self, samples: Array, delays: Array) -> Spectra:
        if delays.any():
            omega, edge = (
                2 * np.pi * np.fft.rfftfreq(samples.shape[1]),
                math.ceil(np.abs(delays).max()) + 2,
            )
            turned = np.fft.rfft(samples) * np.exp(1j * np.outer(delays, omega))
            samples = np.fft.irfft(turned, samples.shape[1])[:, edge:-edge]
        return Spectra.of(samples, self._frame, self._frame // 4)


def _shown(information: Array) -> Array:
    """`(nodes,)`: whether a fit has measured each delay."""
    return information.diagonal() * DUE**2 > 2


def _levelled(samples: Array) -> Array:
    """`(channels, count)`, with all channels turned down together where they are far louder."""
    off = samples - samples.mean(axis=1, keepdims=True)
    squares = off * off
    power = (1 / np.maximum(squares.mean(axis=1), 1e-300)) @ squares
    power = scipy.ndimage.uniform_filter1d(power, max(len(power) // 8, 32))
    most = LOUDER * np.median(power)
    return (
        samples
        if power.max() <= most or not most
        else off * np.sqrt(most / np.maximum(power, most))
    )
