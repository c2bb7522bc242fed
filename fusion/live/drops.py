"""Unused messages: counted by cause, and logged once for each."""

import logging
from collections import Counter
from collections.abc import Callable

from fusion.text import printable

MAX_TOPICS = 4096
# Causes that blame a device's timing, which a center that is behind cannot judge.
LATE = frozenset({"stale", "stale samples", "too fast", "other rate"})
# What a cause counts, where that is not messages.
UNITS = {"missing": "blocks"} | dict.fromkeys(
    ("glitches", "stuck or clipped samples", "stale samples", "repeated samples", "too fast"),
    "samples",
)
BURST = 10.0  # seconds' worth of messages

# Takes a cause and a detail. Causes are metric labels, so they are few and fixed.
Drop = Callable[[str, str], None]

log = logging.getLogger("wakeset")


def unit(cause: str) -> str:
    return UNITS.get(cause, "messages")


class Drops:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._logged: set[str] = set()

    def __call__(self, cause: str, detail: str = "") -> None:
        self.counts[cause] += 1
        self.mention(cause, detail)

    def mention(self, cause: str, detail: str = "") -> None:
        if cause not in self._logged:
            self._logged.add(cause)
            detail = f" ({printable(detail[:200])})" if detail else ""
            log.warning(
                "dropped: %s%s; further such %s are only counted", cause, detail, unit(cause)
            )


class FloodGate:
    """A token bucket for each topic, so that a flood costs little and spares the other topics."""

    def __init__(self, rate: float) -> None:
        self._interval = 1 / rate
        self._free_at: dict[str, float] = {}

    def admits(self, topic: str, now: float) -> bool:
        free_at = max(self._free_at.get(topic, now), now)
        if free_at > now + BURST:
            return False
        if len(self._free_at) >= MAX_TOPICS:
            self._free_at.clear()
        self._free_at[topic] = free_at + self._interval
        return True
