"""When to survey and when to select."""

import math

from fusion.center.covariance import Covariances
from fusion.center.request import Request
from fusion.center.roster import Roster
from fusion.center.stretch import Stretch
from fusion.center.tracker import Tracker
from fusion.protocol.messages import Selection
from fusion.selection import Choice
from fusion.settings import Tuning


class Planner:
    def __init__(self, tuning: Tuning, roster: Roster) -> None:
        self._tuning, self._roster = tuning, roster
        self.tracker: Tracker | None = None
        self._seen: Covariances | None = None
        self._needed: dict[str, int] = {}
        self.deadline = 0.0
        self._next = math.inf

    def learn(self, stretch: Stretch) -> None:
        if self.tracker:
            self.tracker.learn(stretch)
        seen, state = self._seen, stretch.state
        if self._needed and seen and state and stretch.teaches and seen.layout == stretch.layout:
            seen.add(state, stretch.scatter(seen.layout), stretch.count, stretch.stop)
            self._needed[state] -= stretch.count

    def step(self, now: float) -> list[Request | Selection]:
        tuning, layout = self._tuning, self._roster.layout
        if now >= self.deadline and layout.nodes:
            self._seen = self._seen or Covariances(
                layout, tuning.memory * tuning.rate, tuning.survey_samples
            )
            self._needed = dict.fromkeys(("target", "noise"), tuning.survey_samples)
            self._next, self.deadline = now + (tuning.reselect_every or math.inf), math.inf
            self._roster.want(layout.nodes)
        if self._seen and self._needed and max(self._needed.values()) <= 0:
            self._needed = {}
            return [Request(tuning, self._seen.only(layout))]
        return []

    def decide(self, request: Request, choice: Choice, now: float) -> Selection:
        layout, old = request.seen.layout, self.tracker
        part = layout.only(layout.nodes[c] for c in choice.sensors)
        if not old:
            self.tracker = Tracker(self._tuning, request.seen.only(part))
        elif part != old.layout:
            self.tracker = old.hand_over(request.seen, part)
        self._roster.want(part.nodes)
        self.deadline = self._next
        return Selection(
            time=now,
            why="period" if old else "start",
            sensors=part.nodes,
            grq_db=choice.grq_db,
            optimal=choice.optimal,
            switched=self.tracker is not old,
        )

    @property
    def waiting_for(self) -> str:
        needed = (f"{n / self._tuning.rate:.3g} s more of {s}" for s, n in self._needed.items())
        return " and ".join(needed) or "the selection"
