"""The bandwidth left for surveys: (1 + overhead)·M streams a second, less what has streamed."""

import math
from collections.abc import Iterable

from fusion.center.planning.reasons import Reason
from fusion.center.roster import Roster
from fusion.intake import Intake
from fusion.protocol.messages import SET_UP
from fusion.protocol.sizes import COMMAND_BITS
from fusion.selection.problem import COST_SLACK
from fusion.settings import Tuning

PACE = 2.5  # a survey's seconds for each that it needs of one state: both, and the changes between
REPAYMENT = 600.0  # seconds of savings: a debt must not block the next survey for much longer
BESIDE_A_SCOUT = 0.8  # of a narrow link, for the chosen nodes: a bitrate would fill any share


class Allowance:
    """Amounts are in seconds of one stream, weighted by cost. Under a bitrate they are bits."""

    def __init__(self, tuning: Tuning, roster: Roster, intake: Intake, start: float) -> None:
        self._tuning, self._roster, self._intake = tuning, roster, intake
        self._asked = tuning.allowed
        self.most_nodes = tuning.budget if tuning.bitrate and tuning.budget else math.inf
        self._earned, self._since = 0.0, start

    def set_budget(self, budget: float, now: float) -> None:
        if self._tuning.bitrate:
            self.most_nodes = budget
            return
        self._earned += self._income * (now - self._since)
        self._asked, self._since = budget, now

    @property
    def budget(self) -> float:
        """What the chosen nodes may cost: the user's budget, unless the link cannot carry that."""
        tuning, roster = self._tuning, self._roster
        room = roster.limit * BESIDE_A_SCOUT if tuning.bitrate else roster.limit
        if room >= self._asked:
            return self._asked
        return min(
            max(room if tuning.costs or tuning.bitrate else room // 1, self.least), self._asked
        )

    @property
    def is_cut(self) -> bool:
        return self.budget < self._asked

    @property
    def least(self) -> float:
        """What the smallest set that could be used would cost."""
        tuning, roster = self._tuning, self._roster
        cheapest = min((roster.least_cost([node]) for node in roster.live()), default=0)
        required = roster.least_cost(roster.peers.keys() & tuning.require)
        return max(required, cheapest * tuning.fewest(max(roster.layout.channels, default=1)))

    def is_free(self, why: Reason) -> bool:
        """A bitrate holds for all but the set-up."""
        return why.free and (not self._tuning.bitrate or why.why in SET_UP)

    def start_anew(self, now: float) -> None:
        """With no debt and no savings."""
        self._earned -= self.credit(now)

    def credit(self, now: float) -> float:
        return self._earned + self._income * (now - self._since) - self._roster.spent(now)

    def forgive(self, now: float, most: float = 0.0) -> None:
        """Write off the debt past this."""
        self._earned += max(-most - self.credit(now), 0)

    def settle(self, now: float, samples: float) -> None:
        """Bound the debt and the savings. `samples` are those of each state in a survey."""
        tuning, live = self._tuning, self._roster.live()
        cost = self._roster.cost(live)
        owed = self.price(min(cost, self._roster.cap()), tuning.survey_samples)
        self.forgive(now, max(owed, tuning.overhead * self.budget * REPAYMENT))
        # A routine survey leaves the price of another, and a search for the states may take long.
        most = max(4 * self.reserve(live, samples), cost * tuning.horizon)
        self._earned -= max(self.credit(now) - most, 0)

    def refund(self, since: float, now: float) -> None:
        """Nothing could be heard or told since then, so no more than the income is owed for it."""
        spent = self._roster.spent(now) - self._roster.spent(since)
        self._earned += max(spent - self._income * (now - since), 0)

    def price(self, cost: float, samples: float) -> float:
        """Of streaming at this cost for so many samples a state, with waking and winding down."""
        tuning = self._tuning
        waking = self._intake.settling if samples else 0
        seconds = (PACE * samples + waking) / tuning.rate + 2 * tuning.block + tuning.wait
        if not tuning.bitrate:
            return max(cost - self._income, 0) * seconds
        # Under a bitrate the commands count too, and blocks may be as long as the samples needed.
        scouts = max(cost - self.budget, 0) / self._roster.usual_cost
        commands = scouts * COMMAND_BITS * (2 if samples else 1)
        return max(cost - self._income, 0) * (seconds + tuning.block * bool(samples)) + commands

    def affords(self, cost: float, samples: float, now: float, reserve: float = 0.0) -> bool:
        if cost <= self.budget * COST_SLACK:
            return True
        return self.credit(now) >= reserve + self.price(cost, samples)

    def reserve(self, live: Iterable[str], samples: float) -> float:
        """The price of seeing every sleeper once: what the next change will need."""
        total = self._roster.cost(live)
        at_once = min(total, self._roster.cap())
        rounds = (total - self.budget) / (at_once - self.budget) if at_once > self.budget else 0
        return rounds * self.price(at_once, samples)

    @property
    def _income(self) -> float:
        return (1 + self._tuning.overhead) * self._asked
