"""How long the output takes to come back near the optimum after each event."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

from netsim.scenario import Event

NEAR = 3.0  # dB of regret
HOLD = 0.25  # of a survey: a shorter good spell is not yet a recovery


class Recovery:
    def __init__(self, events: Sequence[Event], survey: float) -> None:
        self._events = sorted(events, key=lambda event: event.at)
        self._times = sorted({event.at for event in events})
        self._hold = HOLD * survey
        self._seconds: dict[float, float] = {}  # by the event's time
        self._good_since: float | None = None
        self._last = 0.0

    def add(self, start: float, stop: float, regret: float) -> None:
        if regret > NEAR or start > self._last + self._hold:
            self._good_since = None
        self._last = stop
        if regret > NEAR or not (place := bisect_right(self._times, start + 1e-9)):
            return
        event = self._times[place - 1]
        if self._good_since is None:
            self._good_since = start
        if stop - (since := max(self._good_since, event)) >= self._hold:
            self._seconds.setdefault(event, since - event)

    def figures(self, end: float) -> list[dict[str, Any]]:
        """`recovery_s` is None if it had not recovered by the next event or the end."""
        return [
            {"at": event.at, "event": str(event), "recovery_s": self._seconds.get(event.at)}
            for event in self._events
            if event.at < end
        ]
