"""Who was awake when, what was sent, and what was chosen."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from fusion.protocol.messages import SET_UP, Selection
from fusion.results.trace import Trace

KEPT = 20_000  # spells and selections; the totals count all of them


class History:
    def __init__(self, block: float) -> None:
        """`block` is the seconds that a data message covers: the finest that traces resolve."""
        self.winding_down = 0.0  # seconds after its last selection that count to the set-up
        self._set_up_until = -math.inf
        self.traffic: dict[str, Trace] = defaultdict(lambda: Trace(block))  # bytes, by kind
        self.messages: Counter[str] = Counter()
        self.selections: deque[Selection] = deque(maxlen=KEPT)
        self.selection_count = 0
        self.switches = 0
        self.peak_streams = 0
        self._set_up = (0.0, 0.0, 0)  # seconds, mean streams and bytes at its last selection
        self._awake_since: dict[str, float] = {}
        self._spells: deque[tuple[str, float, float]] = deque(maxlen=KEPT)
        self._stream_seconds = 0.0
        self._chosen_seconds: dict[str, float] = defaultdict(float)  # under "", with any set

    def sent(self, kind: str, size: int, time: float, messages: int = 1) -> None:
        # A block sent on a bin's edge belongs to the bin that it covers.
        self.traffic[kind].add(max(time - 1e-6, 0), size)
        self.messages[kind] += messages
        if time < self._set_up_until:
            self._set_up = self._spent(time)

    def awake(self, node: str, awake: bool, time: float) -> None:
        if awake:
            self._awake_since.setdefault(node, time)
            self.peak_streams = max(self.peak_streams, len(self._awake_since))
        elif (since := self._awake_since.pop(node, None)) is not None:
            self._spells.append((node, since, time))
            self._stream_seconds += time - since

    def selected(self, selection: Selection) -> None:
        if self.selections:
            last = self.selections[-1]
            for node in ("", *last.sensors):
                self._chosen_seconds[node] += selection.time - last.time
        self.switches += selection.switched and bool(self.selections)
        self.selection_count += 1
        self.selections.append(selection)
        if selection.why in SET_UP:
            self._set_up = self._spent(selection.time)
            self._set_up_until = selection.time + self.winding_down

    def forget(self, node: str) -> None:
        self._chosen_seconds.pop(node, None)

    @property
    def sensors(self) -> list[str]:
        return list(self.selections[-1].sensors) if self.selections else []

    def spells(self, end: float) -> list[tuple[str, float, float]]:
        """(node, woke, slept) up to this time."""
        return [*self._spells, *((node, since, end) for node, since in self._awake_since.items())]

    def chosen_share(self, nodes: Iterable[str], end: float) -> dict[str, float]:
        """Of the time since the first selection."""
        since = end - self.selections[-1].time if self.selections else 0
        total, present = self._chosen_seconds[""] + since, set(self.sensors)
        seconds = {node: self._chosen_seconds[node] + since * (node in present) for node in nodes}
        return {node: round(spent / total, 4) if total else 0.0 for node, spent in seconds.items()}

    def mean_streams(self, end: float) -> float:
        open_spells = sum(end - since for since in self._awake_since.values())
        return (self._stream_seconds + open_spells) / end if end else 0.0

    def costs(self, end: float, setting_up: bool) -> dict[str, float | None]:
        """The set-up's traffic and the running traffic after it, under their summary's names."""
        _, all_streams, all_bytes = whole = self._spent(end)
        seconds, streams, size = whole if setting_up else self._set_up
        rest = max(end - seconds, 0)
        return {
            "setup_seconds": seconds,
            "setup_streams": streams,
            "setup_bytes": size,
            "running_streams": (all_streams * end - streams * seconds) / rest if rest else None,
            "running_kbit_per_s": (all_bytes - size) * 8e-3 / rest if rest else None,
        }

    def _spent(self, end: float) -> tuple[float, float, int]:
        return end, self.mean_streams(end), sum(self.bytes().values())

    def bytes(self) -> dict[str, int]:
        return {kind: round(trace.total) for kind, trace in sorted(self.traffic.items())}
