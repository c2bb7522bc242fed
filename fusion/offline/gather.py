"""A recording's covariances, in pieces of time that can be held out."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fusion.arrays import Array
from fusion.clocks.aligner import ClockAligner, ClockEstimate
from fusion.clocks.kalman import Clock
from fusion.errors import InputError, listing
from fusion.health.cleaning import Cleaner
from fusion.health.faults import least_constant
from fusion.health.levels import Levels
from fusion.health.rests import Rests
from fusion.intake import Intake
from fusion.offline.attendance import Attendance
from fusion.offline.clocks import first_clocks
from fusion.offline.division import Division
from fusion.offline.losses import Needs, main_loss
from fusion.offline.replay import Replay
from fusion.protocol.messages import LABELS, Label
from fusion.recordings.playlist import Playlist
from fusion.settings import EPISODE, LEAST_SURVEY
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.interface import SignalModel
from fusion.signals.segment import Segment
from fusion.signals.states import States

SEGMENT, SHORTEST = 1 / 3, 32  # the seconds and the samples that a piece has at least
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
    states_found: bool = False  # by the detector, and not told
    # What a whole pass has shown, if any has.
    shown: list[tuple[Rests, Levels | None]] = field(default_factory=list)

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
        episode = max(round(EPISODE * rate), LEAST_SURVEY)
        states = States(self.lags - 1, episode, self.guard)
        known = Rests(least_constant(rate), episode), Levels(episode, math.inf)
        rests, levels = deepcopy(self.shown[-1]) if self.shown else known
        levels = levels if self.model.hop == 1 else None
        cleaner = Cleaner(rate, self.lags, self.band, self.clean, counts, states, rests, levels)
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
    division: Division
    samples: Counter[Label]
    notes: list[str]
    sections: Array | None  # of the filter that every channel passed
    baselines: dict[str, list[float]]  # taken off in its place; NaN for a channel without
    clocks: dict[str, ClockEstimate]  # at the last sample, of the nodes that were measured
    scarce: str | None = None  # what to say if the labels give a state a tiny share of the time


def gather(signal: Signal, progress: Progress) -> Gathered:
    found, attendance = _one_pass(signal, signal.layout, progress)
    bad = attendance.too_absent()
    if bad and len(bad) < len(signal.layout.nodes):
        rest = signal.layout.only(signal.layout.names - set(bad))
        found, attendance = _one_pass(signal, rest, progress)
        found.notes.insert(0, f"left out {listing(bad)}: flat, stuck or clipped for long")
    found.notes.extend(missing_note(signal.playlist))
    scarce = signal.playlist.scarce_state()
    for state in LABELS:
        if found.samples[state] < 2:
            loss = main_loss(signal.playlist, attendance, state, _needs(signal))
            why = "; ".join(filter(None, [scarce, loss]))
            raise InputError(f"no usable sample of the {state} state is left: {why}")
    return replace(found, scarce=scarce)


def _needs(signal: Signal) -> Needs:
    """For two samples to learn from, or one frame wherever it begins."""
    hop = signal.model.hop
    given = {"--lags": signal.lags > 1, "--frame": hop > 1, "--guard": signal.guard > 0}
    samples = (3 * hop if hop > 1 else signal.lags + 1) + 2 * signal.guard
    return Needs(samples, [option for option in given if given[option]], bool(signal.band))


def missing_note(playlist: Playlist) -> Iterator[str]:
    """If values were missing in the last pass."""
    if missing := +playlist.missing:
        worst, count = missing.most_common(1)[0]
        yield (
            f"{missing.total()} values are missing or invalid, and their samples are not used; "
            f"{worst!r} lacks most, {count} "
            f"({playlist.hints.option('exclude')} leaves a channel out)"
        )


def _one_pass(signal: Signal, part: Layout, progress: Progress) -> tuple[Gathered, Attendance]:
    size = max(SEGMENT * signal.playlist.rate, SHORTEST, signal.model.hop)
    seen = Covariances(signal.model, part, math.inf, math.inf, signal.clean)
    division = Division(signal.playlist, signal.model.hop)
    seen.shortest = size if signal.clean else math.inf  # arithmetic means need only the folds
    samples = Counter[Label]()
    faults, attendance = Counter[str](), Attendance(part)
    replay = signal.replay(faults)
    for segment in signal.segments(replay, part, progress):
        attendance.add(segment)
        if state := segment.training_state(part):
            for short in division.cut(segment, size):
                seen.add(state, signal.model.scatter(short, part), short.count, 0, short.episode)
                samples[state] += short.count
    cleaner = replay.intake.cleaner
    if cleaner.levels:
        cleaner.levels.fix(part)
    baselines = cleaner.levels.of_nodes(part) if cleaner.levels else {}
    if not signal.shown and (cleaner.rests.excused or baselines or replay.offsets_changed):
        cleaner.rests.rewind(part)  # only the whole recording shows each node's level
        signal.shown.append((cleaner.rests, cleaner.levels))
        return _one_pass(signal, part, progress)
    whole = len(part.nodes) * signal.playlist.length
    notes = [
        f"kept out: {count:,} {cause}, {count / whole:.2%} of all the sensors' samples"
        for cause, count in (+faults).items()
    ]
    if cleaner.sections is not None and not signal.band:
        notes.append("offsets were removed by a high-pass")
    if baselines:
        notes.append(f"the level of {listing(list(baselines))} shows the target, so it is kept")
    aligner = replay.intake.clocks
    found = aligner.estimates(signal.playlist.length - 1) if aligner else {}
    clocks = {node: found[node] for node in part.nodes if node in found}
    cleaning = cleaner.sections, baselines
    return Gathered(seen, division, samples, notes, *cleaning, clocks), attendance
