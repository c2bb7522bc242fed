"""`--states auto`: a recording's states, from the live center's detector."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from statistics import median

from fusion import settings
from fusion.detection.states.detector import StateDetector
from fusion.detection.states.scene import MOST_BYTES
from fusion.detection.states.windows import MOST_WINDOWS, VALUES
from fusion.errors import InputError
from fusion.offline.gather import Progress, Signal, missing_note
from fusion.protocol.messages import LABELS
from fusion.recordings.recording import NOISE, TARGET
from fusion.recordings.timeline import Timeline
from fusion.signals.segment import Segment
from fusion.signals.states import Span

SHORTER = 8  # times, from one horizon to the next
RESOLVED = 32  # windows in a usual episode, from which shorter windows would gain little


@dataclass(frozen=True)
class Detection:
    timeline: Timeline
    length: int  # samples
    episodes: int  # of the target
    resolved: bool  # the windows were short against the episodes

    @classmethod
    def of(cls, spans: Sequence[Span], window: int, length: int) -> "Detection":
        """A change may lie anywhere in the window on either side of it, so those are doubtful."""
        kept = [
            Span(start + window * (start > 0), min(stop - window * (stop < length), length), state)
            for start, stop, state in _merged(spans)
            if state
        ]
        kept = [span for span in kept if span.start < span.stop]
        target, noise = ([span[:2] for span in kept if span.state == each] for each in LABELS)
        episodes = _merged(kept)  # a doubt within one state does not end its episode
        resolved = bool(target and noise) and all(
            median(e.stop - e.start for e in episodes if e.state == each) >= RESOLVED * window
            for each in LABELS
        )
        count = sum(episode.state == "target" for episode in episodes)
        return cls(Timeline(length, target, noise), length, count, resolved)

    @property
    def decided(self) -> float:
        """The share of the samples that have a state; 0 unless both states have some."""
        counts = self.timeline.counts.values()
        return sum(counts) / self.length if all(counts) else 0.0

    def figures(self, labels: Timeline) -> dict[str, float | None]:
        """Shares of all samples, and the agreement on those that are decided and labelled."""
        return {
            "episodes": self.episodes,
            "target": self.timeline.counts[TARGET] / self.length,
            "noise": self.timeline.counts[NOISE] / self.length,
            "doubtful": 1 - self.decided,
            "decided": self.decided,
            "agreement": self.timeline.agreement(labels),
        }


def detect(signal: Signal, progress: Progress) -> Detection:
    """The signal's own labels are not looked at."""
    playlist = signal.playlist
    # In one state throughout, the training data are the samples with no missing value.
    blind = playlist.with_states(Timeline(playlist.length, [(0, playlist.length)], []))
    signal, best = replace(signal, playlist=blind, guard=0), None
    for detector in _detectors(signal):
        found = Detection.of(_spans(signal, detector, progress), detector.window, playlist.length)
        if found.decided > (best.decided if best else 0):
            best = found
        if found.resolved:
            break
    if not best:
        why = "".join(f". {note}" for note in missing_note(blind))
        raise InputError(
            "no target was found: nothing comes and goes beyond doubt, which takes three changes "
            "of state. Record more of them, narrow --band to the target, or give --target and "
            f"--noise without --states auto{why}"
        )
    return best


def _detectors(signal: Signal) -> Iterator[StateDetector]:
    """First one that holds the whole recording, then ones with shorter windows, for fast cycles.

    A detector keeps a bounded number of windows, so a longer horizon makes them longer.
    """
    length, bins = signal.playlist.length, len(signal.model.coarse()[0].weights)
    values = signal.layout.size * bins * math.ceil(VALUES / bins)  # of a window
    held = MOST_BYTES / (values * (8 if signal.model.hop == 1 else 16))  # real, or complex
    horizon = length * max(MOST_WINDOWS / held, 1)
    shortest, window = min(length, settings.horizon(0) * signal.playlist.rate), math.inf
    while (detector := StateDetector(signal.model, horizon)).window < window:
        yield detector
        horizon, window = max(horizon / SHORTER, shortest), detector.window


def _spans(signal: Signal, detector: StateDetector, progress: Progress) -> list[Span]:
    """The decisions, in order, for the whole recording."""
    playlist, joined = signal.playlist, 0
    first: StateDetector | None = None  # as it was when it first found a source
    forgotten = taken = 0  # the samples that had left its horizon by then, and that it had seen

    def note_first(decided: int, stop: int) -> None:
        nonlocal first, forgotten, taken
        if not taken and detector.searching_since is None:
            forgotten, taken = decided, stop
            first = deepcopy(detector) if forgotten else None

    for segment in _segments(signal, progress):
        if segment.index >= joined:
            joined = playlist.stretch(segment.index)[1]
            if detector.searching_since is None:  # a search goes on over a join
                detector.flush(playlist.stretch(segment.index)[0])
        decided = detector.decided
        detector.take(segment)
        note_first(decided, segment.stop)
    decided = detector.decided
    detector.flush(playlist.length)
    note_first(decided, playlist.length)
    if not first:
        return detector.spans
    later = [
        s._replace(start=max(s.start, forgotten)) for s in detector.spans if s.stop > forgotten
    ]
    return _lead_in(signal, first, forgotten, taken) + later


def _lead_in(signal: Signal, detector: StateDetector, stop: int, taken: int) -> list[Span]:
    """The decisions up to `stop`, by playing those samples again, after the `taken` ones."""
    shift = (taken // detector.window + 1) * detector.window
    detector.flush(shift)
    for segment in takewhile(lambda s: s.index < stop, _segments(signal, lambda *_: None)):
        detector.take(replace(segment, index=segment.index + shift, cache={}))
    detector.flush(stop + shift)
    spans = (Span(max(a - shift, 0), min(b - shift, stop), s) for a, b, s in detector.spans)
    return [span for span in spans if span.start < span.stop]


def _segments(signal: Signal, progress: Progress) -> Iterator[Segment]:
    for segment in signal.segments(signal.replay(Counter()), signal.layout, progress):
        if segment.trains:
            yield replace(segment, state=None)


def _merged(spans: Sequence[Span]) -> list[Span]:
    runs = [list(run) for _, run in groupby(spans, key=lambda span: span.state)]
    return [Span(run[0].start, run[-1].stop, run[0].state) for run in runs]
