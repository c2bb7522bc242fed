"""A recording's covariances, with artefacts weighted down and each fifth of time kept apart."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fusion.arrays import Array
from fusion.clocks.aligner import ClockAligner, ClockEstimate
from fusion.clocks.kalman import Clock
from fusion.errors import InputError, listing
from fusion.health.cleaning import Cleaner
from fusion.health.faults import least_constant
from fusion.health.rests import Rests
from fusion.intake import Intake
from fusion.offline.clocks import first_clocks
from fusion.offline.replay import Replay
from fusion.protocol.messages import LABELS, Label
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import NOISE, TARGET
from fusion.settings import EPISODE
from fusion.signals.artefacts import ArtefactWeights
from fusion.signals.covariance import Covariances
from fusion.signals.evidence import USUAL_WINDOWS
from fusion.signals.layout import Layout
from fusion.signals.models.interface import SignalModel
from fusion.signals.segment import Segment
from fusion.signals.states import States

FOLDS = 5
SEGMENT, SHORTEST = 1 / 3, 32  # seconds that share one weight, and the fewest samples
UNJUDGED = 8  # segments at a state's start, before there is enough to compare them with
MOSTLY_ABSENT = 0.1  # of the labelled time; a node that is stuck for longer is left out
Progress = Callable[[float, float], None]


@dataclass(frozen=True)
class Signal:
    """A playlist as the center would see it."""

    playlist: Playlist
    lags: int
    band: Sequence[float] | None
    clean: bool
    model: SignalModel
    clock_error: float = 0
    guard: int = 0  # samples on either side of a change of state that are no training data
    rests: list[Rests] = field(default_factory=list)  # what a whole pass has shown, if any has

    @property
    def layout(self) -> Layout:
        nodes = self.playlist.nodes
        return Layout(tuple(nodes), tuple(map(len, nodes.values())), self.lags)

    def replay(self, counts: Counter[str]) -> Replay:
        replay = self._bare_replay(counts)
        if aligner := replay.intake.clocks:
            aligner.estimator.clocks.update({n: replace(c) for n, c in self._first_clocks.items()})
        return replay

    @cached_property
    def _first_clocks(self) -> dict[str, Clock]:
        return first_clocks(self.playlist, self.layout, self._bare_replay(Counter()))

    def _bare_replay(self, counts: Counter[str]) -> Replay:
        rate = self.playlist.rate
        episode = round(EPISODE * rate) or 1
        states = States(self.lags - 1, episode, self.guard)
        rests = deepcopy(self.rests[-1]) if self.rests else Rests(least_constant(rate), episode)
        cleaner = Cleaner(rate, self.lags, self.band, self.clean, counts, states, rests)
        clocks = ClockAligner.of(rate, self.lags, self.model.hop > 1, self.clock_error)
        intake = Intake(cleaner, states, clocks, self.model.analysis())
        return Replay(self.layout, intake, int(np.clip(2 * rate, 256, 4096)), self.guard)

    def segments(self, replay: Replay, part: Layout, progress: Progress) -> Iterator[Segment]:
        for chunk in self.playlist.chunks():
            until = min(chunk.stop + self.guard, self.playlist.length)
            yield from replay.take(chunk, part, self.playlist.timeline.states(chunk.stop, until))
            progress(chunk.stop, self.playlist.length)
        yield from replay.flush()


@dataclass(frozen=True)
class Gathered:
    seen: Covariances  # each fold is one episode
    samples: Counter[Label]  # before they were weighted
    notes: list[str]
    sections: Array | None  # of the filter that every channel passed
    clocks: dict[str, ClockEstimate]  # at the last sample, of the nodes that were measured
    scarce: str | None = None  # what to say if the labels give a state a tiny share of the time


def gather(signal: Signal, progress: Progress) -> Gathered:
    found, absent, usable = _one_pass(signal, signal.layout, progress)
    bad = [node for node in signal.layout.nodes if absent[node] > MOSTLY_ABSENT * usable]
    if bad and len(bad) < len(signal.layout.nodes):
        found, *_ = _one_pass(signal, signal.layout.only(signal.layout.names - set(bad)), progress)
        found.notes.insert(0, f"left out {listing(bad)}: flat, stuck or clipped for long")
    found.notes.extend(missing_note(signal.playlist))
    scarce = signal.playlist.scarce_state()
    for state in LABELS:
        if found.samples[state] < 2:
            span = "lags" if signal.model.hop == 1 else "frame"
            span += ", the guard" * bool(signal.guard)
            short = f"its spans may be shorter than the {span} or the settling"
            why = "; ".join(filter(None, [scarce, *found.notes, short]))
            raise InputError(f"no usable sample of the {state} state is left: {why}")
    return replace(found, scarce=scarce)


def missing_note(playlist: Playlist) -> Iterator[str]:
    """If values were missing in the last pass."""
    if missing := +playlist.missing:
        worst, count = missing.most_common(1)[0]
        yield (
            f"{missing.total()} values are missing, and their samples are not used; {worst!r} "
            f"lacks most, {count} ({playlist.hints.option('exclude')} leaves a channel out)"
        )


def _one_pass(
    signal: Signal, part: Layout, progress: Progress
) -> tuple[Gathered, Counter[str], int]:
    """Also gives each node's absent samples, out of those for which half the nodes are there."""
    seen, samples = Covariances(signal.model, part, math.inf, math.inf), Counter[Label]()
    weights = _primed(signal, seen.empty()) if signal.clean else None
    faults, absent, usable = Counter[str](), Counter[str](), 0
    replay, weighted_down = signal.replay(faults), 0
    for segment in signal.segments(replay, part, progress):
        if not segment.state:
            continue
        if 2 * len(segment.layout.nodes) >= len(part.nodes):
            usable += segment.count
            absent.update(dict.fromkeys(part.names - segment.layout.names, segment.count))
        if state := segment.training_state(part):
            for short in _cut(signal, segment):
                scatter, count = signal.model.scatter(short, part), short.count
                share = weights.add(state, scatter, count, short.stop) if weights else 1.0
                seen.states[state].add(scatter * share, count * share, short.episode, math.inf)
                samples[state] += count
                weighted_down += count * (share < 1)
    if (rests := replay.intake.cleaner.rests).excused and not signal.rests:
        rests.rewind(part)  # only the whole recording shows which nodes rest, and at what level
        signal.rests.append(rests)
        return _one_pass(signal, part, progress)
    notes = [f"kept out: {count:,} {cause}" for cause, count in (+faults).items()]
    if weighted_down:
        notes.append(f"weighted down: {weighted_down / signal.playlist.rate:.3g} s of loud samples")
    if replay.intake.cleaner.sections is not None and not signal.band:
        notes.append("offsets were removed by a high-pass")
    aligner = replay.intake.clocks
    found = aligner.estimates(signal.playlist.length - 1) if aligner else {}
    clocks = {node: found[node] for node in part.nodes if node in found}
    sections = replay.intake.cleaner.sections
    return Gathered(seen, samples, notes, sections, clocks), absent, usable


def _primed(signal: Signal, empty: Covariances) -> Covariances:
    """Weights that know what follows each state's start, so that the start is judged too."""
    artefacts, part, taken = ArtefactWeights(), empty.layout, Counter[Label]()
    weights, judged = replace(empty.empty(), artefacts=artefacts), empty.empty()
    for segment in signal.segments(signal.replay(Counter()), part, lambda *_: None):
        if (state := segment.training_state(part)) and taken[state] < USUAL_WINDOWS:
            for short in _cut(signal, segment):
                scatter = signal.model.scatter(short, part)
                share = weights.add(state, scatter, short.count, short.stop)
                taken[state] += 1
                if taken[state] > UNJUDGED:
                    judged.states[state].add(scatter * share, short.count * share, 0, math.inf)
        if all(taken[state] >= USUAL_WINDOWS for state in LABELS):
            break
    return replace(judged, artefacts=artefacts.copy())


def _cut(signal: Signal, segment: Segment) -> Iterator[Segment]:
    """Into short segments, each with its fold as its episode.

    Each fold has a fifth of each state's time, so ranges that do not interleave work too.
    """
    timeline, code = signal.playlist.timeline, TARGET if segment.state == "target" else NOISE
    hop = signal.model.hop  # the cuts below count in hops
    places = timeline.before(segment.index, code) + np.arange(0, segment.count, hop)
    folds = np.minimum(places * FOLDS // timeline.counts[code], FOLDS - 1)
    size = max(SEGMENT * signal.playlist.rate, SHORTEST) / hop
    for fold in range(folds[0], folds[-1] + 1):
        start, stop = np.searchsorted(folds, [fold, fold + 1]).tolist()
        parts = max(round((stop - start) / size), 1)
        for first, last in pairwise(start + (stop - start) * k // parts for k in range(parts + 1)):
            if first < last:
                span = segment.index + first * hop, segment.index + last * hop
                yield segment.cut(*span, segment.state, True, fold)
