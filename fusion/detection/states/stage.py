"""The intake stage for `states = "auto"`: samples are filtered at once, and learned from later."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise

from fusion.detection.states.detector import StateDetector
from fusion.detection.states.scene import MOST_BYTES
from fusion.protocol.messages import Found, Label
from fusion.settings import Tuning
from fusion.signals.models import model_for
from fusion.signals.segment import Segment
from fusion.signals.states import LostTarget, Span, States


class FoundStates:
    def __init__(self, tuning: Tuning) -> None:
        model = model_for(tuning)
        self.detector = StateDetector(model, tuning.horizon * tuning.rate)
        self._hop, self._rate = model.hop, tuning.rate
        # A change may lie anywhere in the window on either side of it.
        self._guard = self.detector.window + -(-tuning.guard_samples // model.hop) * model.hop
        self._states = States(tuning.history, tuning.episode_samples, self._guard)
        self._waiting: deque[Segment] = deque()
        self._bytes = 0
        self.stop = 0  # the sample after the newest
        self._announced: Label | None = None

    @property
    def held(self) -> int:
        """Samples that have come and have not been decided."""
        return max(self.stop - self.detector.decided, 0) if self.stop else 0

    def take(self, segment: Segment) -> Iterator[Segment | Span | Found | LostTarget]:
        """In pieces that carry the first guess of their state, to be filtered."""
        detector, before = self.detector, self.detector.state
        followed = detector.searching_since is None
        if not self.stop:
            detector.decided = segment.index - segment.index % detector.window
        guesses = [(window.start, window.state) for window in detector.take(segment)]
        self._waiting.append(replace(segment, cache={}))
        self._bytes, self.stop = self._bytes + segment.samples.nbytes, segment.stop
        if self._bytes > MOST_BYTES:
            detector.decide(self._waiting[0].stop + self._guard)
        yield from self._decisions()
        if followed and detector.searching_since is not None:
            yield LostTarget(detector.unfit)
        if segment.state:
            yield segment
            return
        changes = [next(run) for _, run in groupby(guesses, key=lambda guess: guess[1])]
        changes = changes or [(segment.index, before)]
        edges = [segment.index, *(start for start, _ in changes[1:]), segment.stop]
        for (start, stop), (_, state) in zip(pairwise(edges), changes, strict=True):
            yield segment.cut(start, stop, state, False)

    def training_data(self, stop: int) -> Iterator[Segment]:
        """The samples before `stop` that have been decided or told, to be learned from."""
        waiting, ready = self._waiting, min(stop, self.detector.decided - self._guard)
        ready -= ready % self._hop
        while waiting:
            first = waiting[0]
            if first.state and first.stop <= stop:
                yield first
            elif first.state or first.index >= ready:
                return
            elif first.stop <= ready:
                yield from self._states.split(first)
            else:
                yield from self._states.split(first.cut(first.index, ready, None, False))
                waiting[0] = first.cut(ready, first.stop, None, False)
                self._bytes -= first.samples.nbytes - waiting[0].samples.nbytes
                return
            self._bytes -= waiting.popleft().samples.nbytes

    def flush(self) -> Iterator[Span | Found]:
        self.detector.flush(self.stop)
        yield from self._decisions()

    def _decisions(self) -> Iterator[Span | Found]:
        """The new ones, and the changes of state among them."""
        detector = self.detector
        for span in detector.take_decisions():
            self._states.set(span.start, span.state)
            yield span
            if span.state:  # the doubt at each change is not worth a message
                yield from self._announce(span.start, span.state)
        if detector.searching_since is not None and detector.unfit:
            yield from self._announce(detector.decided, None)

    def _announce(self, index: int, state: Label | None) -> Iterator[Found]:
        if state != self._announced:
            self._announced = state
            yield Found(state=state, index=index, rate=self._rate)
