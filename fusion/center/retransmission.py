"""When to ask again for a missing block, without choking a link that is merely slow."""

import math

# With 10% loss each way, five requests leave one block in 40,000 missing.
REQUESTS = 5


class RetryTimer:
    """Times count from the moment at which a slot is due."""

    def __init__(self, wait: float) -> None:
        self._wait = wait
        self._least = self._interval = wait / (REQUESTS + 1)
        self._spread = 0.0  # how late first transmissions still come
        self.volley = 0.0  # on a narrow link: how long the first transmissions take

    def came_late(self, seconds: float) -> None:
        self._spread = max(self._spread, min(seconds, self._wait))

    def wasted(self, too_late: bool) -> None:
        """A resent block was not used, so answers take longer than we have allowed.

        If it was merely one too many, ask less often. If it came after the wait, and that keeps
        happening, stop asking: the link is full, and requests only fill it more.
        """
        most = 4 * self._wait if too_late else self._wait / 3
        self._interval = max(self._interval, min(1.3 * self._interval, most))

    def helped(self) -> None:
        self._interval = max(0.9 * self._interval, self._least)

    def slot_done(self) -> None:
        self._spread *= 0.99
        self._interval = max(0.97 * self._interval, self._least)

    def request_after(self, requests: int) -> float:
        """When the next request is due; never, if its answer could not come in time."""
        if self.volley:  # only the pause between two volleys has room for it
            return math.inf if requests else self.volley
        first = min(max(self._least, 1.1 * self._spread), self._wait - 2 * self._least)
        after = first + requests * self._interval
        return after if after + self._interval / 2 < self._wait else math.inf
