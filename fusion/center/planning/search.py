"""What a search for the states may spend. It may never end, so only its beginning is free."""

from typing import TYPE_CHECKING

from fusion.center.planning.allowance import PACE, Allowance
from fusion.settings import Tuning

if TYPE_CHECKING:  # numba is slow to load
    from fusion.detection.states.detector import StateDetector

FIRST_LOOK = 0.1  # of the detector's horizon, which is made to hold some ten cycles
LOOKS = 4  # that the same nodes get: two in which to find a target, and as many to spare
FREE_SEARCH = LOOKS * FIRST_LOOK


class SearchAllowance:
    def __init__(
        self, tuning: Tuning, allowance: Allowance, detector: "StateDetector", start: float
    ) -> None:
        self._tuning, self._allowance, self._detector = tuning, allowance, detector
        self._free_until = start + FREE_SEARCH * tuning.horizon

    @property
    def look(self) -> float:
        """The least seconds for which sleepers wake: both states, or nothing comes and goes."""
        episode, first = self._detector.episode, FIRST_LOOK * self._tuning.horizon
        if self._detector.searched > self._tuning.horizon * self._tuning.rate:
            return 2 * first  # shorter looks were forgotten before they added up to enough
        # An estimate from a source that has gone may be far too long, and then too dear.
        return 2 * min(episode / self._tuning.rate, first) if episode else first

    def is_free(self, now: float) -> bool:
        return now < self._free_until

    def settle(self, now: float) -> None:
        """A first search that is about to end with nothing leaves no debt, so more can follow."""
        if 0 < self._free_until - now < FIRST_LOOK * self._tuning.horizon:
            self._allowance.forgive(now)

    def affords(self, cost: float, samples: float, now: float) -> bool:
        """So many samples of each state and half a look; with 0 samples, a whole look."""
        look = self.look * self._tuning.rate / PACE
        return self._allowance.affords(cost, max(samples, look / 2) if samples else look, now)

    def has_had_its_turn(self, seconds: float) -> bool:
        return seconds > LOOKS * self.look
