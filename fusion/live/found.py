"""The states that a live center finds: for the `found` topic, and for the run folder."""

import dataclasses
import logging
from collections import Counter, deque
from collections.abc import Iterator

from fusion.center import Center
from fusion.protocol.messages import Found, Label
from fusion.signals.models.interface import Filtered
from fusion.signals.states import Span

log = logging.getLogger("wakeset")


class Announcer:
    """Chooses what goes on the `found` topic, where a subscriber takes each message for news."""

    def __init__(self, center: Center) -> None:
        self._center = center
        self.last: Found | None = None  # published
        self._searching, self._index = False, 0
        self._newest, self._newest_at = -1, 0.0  # the detector's last sample, and when it came
        self._gap: int | None = None  # where the samples stopped, until a state is found after it

    def news(self, events: list[Span | Found], now: float) -> list[Found]:
        """After each poll of the center, with the decisions that it gave."""
        center, tuning = self._center, self._center.tuning
        self._index = round(now * tuning.rate)
        changes = list(self._changes(events))
        if self._searching:  # they reach back, and only the newest still holds
            changes = changes[-1:]
        if center.searching != self._searching:
            self._searching = not self._searching
            log.info("searching for the states" if self._searching else "the state is known")
        if (newest := center.newest) != self._newest:
            self._newest, self._newest_at = newest, now
        if now > self._newest_at + tuning.silence + (tuning.frame or 0):
            # The detector keeps its last state, but nobody knows if that still holds.
            self._gap, changes = newest, [self._found(None, self._index)]
        elif not (self.last or changes):  # in place of an earlier run's
            changes = [self._found(None, self._index)]
        return [found for found in changes if self._is_new(found)]

    def farewell(self) -> list[Found]:
        """A retained state must not outlive the center that found it."""
        found = self._found(None, self._index)
        return [found] if self.last and self._is_new(found) else []

    def _changes(self, events: list[Span | Found]) -> Iterator[Found]:
        for event in events:
            if self._gap is None:
                if isinstance(event, Found):
                    yield event
            elif isinstance(event, Span) and event.state and event.start >= self._gap:
                self._gap = None
                yield self._found(event.state, event.start)

    def _found(self, state: Label | None, index: int) -> Found:
        return Found(state=state, index=index, rate=self._center.tuning.rate)

    def _is_new(self, found: Found) -> bool:
        if new := not self.last or found.state != self.last.state:
            self.last = found
        return new


class Decided:
    """Holds output until its state is decided, and counts the samples in each state."""

    def __init__(self) -> None:
        self.samples: Counter[Label | None] = Counter()
        self._spans: deque[Span] = deque()
        self._held: deque[Filtered] = deque()

    def hold(self, output: Filtered) -> None:
        self._held.append(output)

    def decide(self, span: Span) -> None:
        self.samples[span.state] += span.stop - span.start
        self._spans.append(span)

    def release(self, reach: int, flush: bool = False) -> Iterator[Filtered]:
        """Output with its decided state; with `flush`, also the rest, which has none.

        reach: the samples by which output may come after its decision.
        """
        held, spans = self._held, self._spans
        while held:
            output = held[0]
            while spans and spans[0].stop <= output.index:
                spans.popleft()
            if not (spans or flush):
                return
            count, state = output.y.shape[1], None
            if spans and output.index < spans[0].start:
                count = min(count, spans[0].start - output.index)
            elif spans:
                count, state = min(count, spans[0].stop - output.index), spans[0].state
            if count < output.y.shape[1]:
                held[0] = dataclasses.replace(
                    output, index=output.index + count, y=output.y[:, count:]
                )
            else:
                held.popleft()
            yield dataclasses.replace(output, state=state, y=output.y[:, :count])
        while spans and spans[0].stop < spans[-1].stop - reach:
            spans.popleft()
