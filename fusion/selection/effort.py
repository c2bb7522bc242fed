"""How long a search may go on: counted work, which is repeatable, or else the clock."""

import math
import time

# Work counts in units of about a nanosecond on a present-day core.
DEFAULT_WORK = 1e10


class Effort:
    def __init__(self, multiple: float, time_limit: float | None) -> None:
        self.spent = 0.0
        self.timed = time_limit is not None
        self._work = math.inf if self.timed else multiple * DEFAULT_WORK
        self._end = time.monotonic() + (math.inf if time_limit is None else time_limit)

    @property
    def left(self) -> float:
        return min(self._work - self.spent, (self._end - time.monotonic()) * 1e9)


def move_work(rows: int, all_rows: int) -> float:
    """Of one call of `adding` or `dropping` on a set with this many rows."""
    return 3e4 + 60 * rows**2 + 0.2 * rows**3 + all_rows * (100 + 3 * rows + 0.05 * rows**2)
