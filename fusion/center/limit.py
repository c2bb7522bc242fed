"""How many streams to take at once, when the link or the center cannot take them all.

The limit falls at once when either is full. It stays down for a while, and then rises to what is
measured to fit. Each rise that fills it again doubles that while.
"""

import math

SATURATED, MEASURED = 3, 10  # windows that show it to be full, and that show what would fit
HOLD, LONGEST_HOLD = 20.0, 640.0  # seconds: a backlog drains, and a recovery is still noticed


class Limit:
    """Streams are weighted by their cost."""

    def __init__(self) -> None:
        self.streams = math.inf
        self._ceiling, self._held_until, self._hold = math.inf, -math.inf, HOLD

    @property
    def active(self) -> bool:
        return self.streams < math.inf

    def is_held(self, now: float) -> bool:
        return now < self._held_until

    def is_stale(self, now: float) -> bool:
        """Nothing has been full for so long that it says little about the present."""
        return now > self._held_until + LONGEST_HOLD

    def cut(self, streams: float, ceiling: float, now: float) -> None:
        """It is full. Take so many streams, and for a while no more than the ceiling."""
        if self.is_stale(now):
            self._hold = HOLD
        elif not self.is_held(now):
            self._hold = min(2 * self._hold, LONGEST_HOLD)
        self.streams, self._ceiling, self._held_until = streams, ceiling, now + self._hold

    def ease(self, fit: float, enough: float, one: float, now: float) -> None:
        """So many streams are measured to fit. With `enough` of them, no limit is needed.

        one: the cost of a stream. A rise that makes no room for another is not worth a new plan.
        """
        fit = min(fit, self._ceiling) if self.is_held(now) else fit
        if max(fit, self.streams) >= enough:
            self.streams = math.inf
        elif fit // one > self.streams // one:
            self.streams = fit
