"""Whether the center's choice can be relied on, in the words that every log and page uses."""

from typing import Literal

from fusion.protocol.messages import SET_UP, Selection
from fusion.validation.held_out import SURE, Estimate

Kind = Literal["unknown", "calibrating", "target found", "no target", "collapsed"]

LEAST_PROMISE = 3.0  # dB; half of less than this is within the usual error of an expectation
CALIBRATING = "still calibrating: the output comes from the best set so far"
NO_TARGET = "no target found: the choice is no better than chance"


class Verdict:
    def __init__(self) -> None:
        self.kind: Kind = "unknown"
        self.expected_db: float | None = None
        self._promised = 0.0  # the highest expectation since the set-up or a change of budget
        self._fallen_to: float | None = None

    def selected(self, selection: Selection) -> None:
        if selection.why in (*SET_UP, "budget"):
            self._promised, self._fallen_to = 0.0, None
        self.expected_db = selection.expected_db
        self._promised = max(self._promised, selection.expected_db or 0.0)

    def update(self, calibrating: bool, lately: Estimate | None) -> None:
        """A collapse begins when the output is surely under half, and ends when it is over."""
        if lately and self._promised >= LEAST_PROMISE:
            doubt = SURE * lately.error if self._fallen_to is None else 0.0
            self._fallen_to = lately.db if lately.db + doubt < self._promised / 2 else None
        if calibrating:
            self.kind = "calibrating"
        elif self._fallen_to is not None:
            self.kind = "collapsed"
        elif self.expected_db is None:
            self.kind = "unknown"
        else:
            self.kind = "target found" if self.expected_db > 0 else "no target"

    @property
    def warning(self) -> str:
        """Empty if there is nothing to warn of."""
        if self.kind == "collapsed":
            fall = (
                f"the measured SNR has collapsed: {self._fallen_to:.1f} dB lately, "
                f"where {self._promised:.1f} dB was expected"
            )
            chance = self.expected_db is not None and self.expected_db <= 0
            return f"{fall}; {NO_TARGET}" if chance else fall
        return {"calibrating": CALIBRATING, "no target": NO_TARGET}.get(self.kind, "")
