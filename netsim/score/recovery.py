"""How long the output takes to come back near the optimum after each event."""

from bisect import bisect_right
from typing import Any

NEAR = 3.0  # dB of regret
HOLD = 0.25  # of a survey: a shorter good spell is not yet a recovery


class Recovery:
    def __init__(self, events: list[tuple[float, str]], survey: float) -> None:
        """`events` are (time, what) in order. More may be put in as they happen."""
        self._events = events
        self._hold = HOLD * survey
        self._seconds: dict[float, float] = {}  # by the event's time
        self._good_since: float | None = None
        self._last = 0.0

    def add(self, start: float, stop: float, regret: float) -> None:
        if regret > NEAR or start > self._last + self._hold:
            self._good_since = None
        self._last = stop
        place = bisect_right(self._events, start + 1e-9, key=lambda event: event[0])
        if regret > NEAR or not place:
            return
        event = self._events[place - 1][0]
        if self._good_since is None:
            self._good_since = start
        if stop - (since := max(self._good_since, event)) >= self._hold:
            self._seconds.setdefault(event, round(since - event, 6))

    def figures(self, end: float) -> list[dict[str, Any]]:
        """`recovery_s` is None if it had not recovered by the next event or the end."""
        return [
            {"at": time, "event": what, "recovery_s": self._seconds.get(time)}
            for time, what in self._events
            if time < end
        ]
