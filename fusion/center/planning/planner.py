"""When to survey the sleepers, when to select, and when to switch: the table at the end."""

import math
from collections.abc import Callable, Iterable
from itertools import count
from typing import Any

from fusion.center.adaptive import AdaptiveFilter, Unchanged
from fusion.center.planning.allowance import Allowance
from fusion.center.planning.phases import (
    Deciding,
    Paused,
    Phase,
    Resting,
    Selecting,
    Surveying,
    Switching,
    WithSurvey,
)
from fusion.center.planning.request import Answer, Request
from fusion.center.planning.schedule import FREE, Schedule
from fusion.center.planning.search import SearchAllowance
from fusion.center.planning.survey import Survey
from fusion.center.planning.switching import decide
from fusion.center.roster import Roster
from fusion.intake import Intake
from fusion.protocol.messages import Selection
from fusion.selection.problem import COST_SLACK
from fusion.settings import Tuning
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment


class Planner:
    def __init__(self, tuning: Tuning, roster: Roster, intake: Intake, start: float) -> None:
        self._tuning, self._roster, self._intake = tuning, roster, intake
        self.allowance = Allowance(tuning, roster, intake, start)
        self.schedule = Schedule(tuning, roster, self.allowance)
        self.phase: Phase = Resting()
        self.adaptive: AdaptiveFilter | None = None  # the filter in use
        self.flat = False  # the last selection found nothing but flat signals
        self._met: set[str] = set()
        self._seeds = count()
        self._now = self._plan_at = start
        found = intake.found
        self._search = found and SearchAllowance(tuning, self.allowance, found.detector, start)
        self._events: list[Request | Selection] = []

    @property
    def survey(self) -> Survey | None:
        return self.phase.survey if isinstance(self.phase, WithSurvey) else None

    @property
    def chosen(self) -> frozenset[str]:
        adaptive = self.phase.successor if isinstance(self.phase, Switching) else self.adaptive
        return adaptive.layout.names if adaptive else frozenset()

    @property
    def searching(self) -> bool:
        """No state is known until the detector has found something that comes and goes."""
        return self._intake.searching(self._index)

    @property
    def _index(self) -> int:
        return round(self._now * self._tuning.rate)

    def filter(self, segment: Segment) -> Filtered | None:
        if isinstance(self.phase, Switching) and self.chosen <= segment.layout.names:
            self.adaptive = self.phase.successor
        return self.adaptive.bank.apply(segment) if self.adaptive else None

    def learn(self, segment: Segment) -> None:
        if survey := self.survey:
            survey.learn(segment, self._roster.streaming, self._intake.longest_settling)
        for finding in self.adaptive.learn(segment) if self.adaptive else ():
            if isinstance(finding, Unchanged):
                self.schedule.unchanged(finding.state, self.survey)
            else:
                self.schedule.scene_changed(self._now)
                self._interrupt()

    def lost_target(self, unfit: bool) -> None:
        """The detector no longer finds the states in the awake nodes. `unfit`: the scene is new."""
        if self.adaptive and not self.schedule.calibration and (unfit or not self.survey):
            self.adaptive.alarm("target", self._index)
            self.schedule.scene_changed(self._now)
            self._interrupt()

    def realigned(self) -> None:
        """Delays have jumped, so a survey that is under way holds samples that do not add up."""
        if self.adaptive:
            self.schedule.realigned()
        self._interrupt()

    def offset_changed(self) -> None:
        """A node has been found to rest, so its samples so far had the wrong offset taken off."""
        if self.adaptive:
            self.schedule.scene_changed(self._now)
        self._interrupt()

    def answer(self, answer: Answer | None) -> None:
        assert isinstance(self.phase, Selecting), "no selection was asked for"
        phase, self.flat = self.phase, not answer
        self.phase = Deciding(phase.survey, phase.request, phase.asked, answer)

    def resume(self, adaptive: AdaptiveFilter) -> None:
        """Go on with the filter of an earlier run, whose settings may have been others."""
        self.adaptive, live = adaptive, self._roster.live()
        self._met.update(live)
        room = self.allowance.budget - self._roster.cost(self.chosen)
        if not adaptive.calibrated.done:  # it was cut off in its calibration
            self.schedule.note("start", live)
        else:
            self.schedule.resume(adaptive.calibrated, self._now)
            if room >= 1 or not set(self._tuning.require) <= self.chosen <= set(live):
                self.schedule.note("budget", live)
        self._roster.want(self.chosen, self._now)

    def set_budget(self, budget: float, now: float) -> None:
        if budget != self.allowance.budget:
            self.allowance.set_budget(budget, now)
            self.schedule.note("budget", self._roster.live())
            self._interrupt()

    def set_limit(self, limit: float, now: float) -> None:
        """The center has time for streams of this cost. A survey of more is given up."""
        self._roster.limit, schedule = limit, self.schedule
        if schedule.calibration and self._overloads(schedule.calibration.seen.layout.nodes):
            schedule.calibration = None
            schedule.note("start", self._roster.live())
        if (survey := self.survey) and survey.samples and self._overloads(survey.nodes):
            self._interrupt()
            self._roster.want(self._wanted(), now)

    def _overloads(self, nodes: Iterable[str]) -> bool:
        return self._roster.cost(nodes) > self._roster.limit * COST_SLACK

    def step(self, now: float) -> list[Request | Selection]:
        self._now = now
        changed = self._read_news()
        while new := next((p for r in TABLE[type(self.phase)] if (p := r(self, self.phase))), None):
            self.phase, changed = new, True
        if changed or ((survey := self.survey) and survey.nodes != survey.invited):
            self._roster.want(self._wanted(), now)
        events, self._events = self._events, []
        return events

    def _wanted(self) -> frozenset[str]:
        survey = None if isinstance(self.phase, Paused) else self.survey
        if survey and survey.samples and not self._overloads(survey.nodes):
            return survey.seen.layout.names
        both = self.chosen.union(self.adaptive.layout.nodes if self.adaptive else ())
        return both if self._roster.cost(both) <= self._roster.cap() else self.chosen

    def _interrupt(self) -> None:
        self._plan_at = -math.inf
        if survey := self.survey:
            survey.spoilt = True

    def _read_news(self) -> bool:
        news, self._roster.news = self._roster.news, {}
        if not news:
            return False
        live, survey = self._roster.live(), self.survey
        came = [node for node in live if news.get(node)]
        if any(node in self.chosen and not alive for node, alive in news.items()):
            self.schedule.note("failure", live)
            if isinstance(self.phase, Paused) or self.schedule.calibration:  # either may last long
                self._interrupt()
        if came and not self.adaptive:
            self.schedule.note("start", live)
            room = survey and self._roster.cost({*survey.nodes, came[0]}) <= self._roster.cap()
            if room and not self._met.issuperset(came):
                self._interrupt()  # the first survey starts again, with the newcomers
        elif came:
            self.schedule.note("return", came)
        self._met.update(came)
        if survey:
            survey.keep(live)
        self._plan_at = -math.inf
        return True

    def _needs_this_state(self, survey: Survey) -> bool | None:
        """None in neither state."""
        if self.searching:
            return True
        state = self._intake.state_at(self._index)
        return survey.needed[state] > 0 if state else None

    def _affords(self, survey: Survey, samples: float) -> bool:
        cost, search, now = self._roster.cost(survey.nodes), self._search, self._now
        if survey.why in FREE and (not search or not self.searching or search.is_free(now)):
            return True
        if samples and search:
            return search.affords(cost, 0 if self.searching else samples, now)
        return self.allowance.affords(cost, samples, now)

    def _all_usable(self, nodes: Iterable[str]) -> bool:
        return all(self._roster.peers[node].usable for node in nodes)

    def _request(self, survey: Survey) -> Selecting:
        budget, lost = self.allowance.budget, self.chosen.difference(self._roster.live())
        asked = survey.seen.only(survey.seen.layout)  # a copy
        request = Request(
            self._tuning, budget, asked.coarse(), self.chosen, lost, next(self._seeds)
        )
        self._events.append(request)
        return Selecting(survey, request, asked)

    # The table's rules. Each gives the next phase, or None if it does not apply.

    def _shrink_to_budget(self, _: Resting) -> Selecting | None:
        """The budget has fallen, and the set in use knows enough to choose from itself."""
        over = self._roster.cost(self.chosen) > self.allowance.budget * COST_SLACK
        if not (over and self.adaptive and self.adaptive.usable and self._all_usable(self.chosen)):
            return None
        if self._now < self._plan_at:
            return None
        self._plan_at = self._now + self._tuning.block
        return self._request(
            Survey("budget", self.adaptive.covariances.only(self.adaptive.layout), 0, False, 0)
        )

    def _start_survey(self, _: Resting) -> Surveying | Paused | None:
        if self._now < self._plan_at or not (self.adaptive or self.schedule.can_start()):
            return None
        if self.searching:
            self.schedule.note("change" if self.adaptive else "start", self._roster.live())
        elif self.adaptive and self.adaptive.undecided:  # the awake nodes will tell what to survey
            return None
        self._plan_at = self._now + max(self._tuning.block, self._tuning.survey / 4)
        if not (survey := self.schedule.next_survey(self.chosen, self._now)):
            return None
        spared = self._needs_this_state(survey) is False
        return Paused(survey) if spared else Surveying(survey, self._now)

    def _drop_spoilt(self, phase: WithSurvey) -> Resting | None:
        return Resting() if phase.survey.spoilt else None

    def _select_when_enough(self, phase: WithSurvey) -> Selecting | None:
        return self._request(phase.survey) if phase.survey.enough else None

    def _pause(self, phase: Surveying) -> Paused | None:
        """The credit is spent, or the state that is still needed stays away."""
        survey, tuning, peers = phase.survey, self._tuning, self._roster.peers
        if self._needs_this_state(survey):
            phase.useful_at = self._now
        idle = self._now - max(phase.useful_at, phase.since)
        patience = max(0.6 * tuning.survey, 4 * tuning.block)
        if not self.adaptive:
            patience = max(10 * tuning.survey, 60)
        away = idle > patience and idle > patience + 4 * max(peers[n].latency for n in survey.nodes)
        return Paused(survey) if away or not self._affords(survey, 0) else None

    def _try_other_scouts(self, phase: Surveying) -> Resting | None:
        """A search has found nothing in these."""
        if phase.survey.whole or not (self._search and self.searching):
            return None
        if not self._search.has_had_its_turn(self._now - phase.since):
            return None
        self.schedule.pass_over(phase.survey)
        return Resting()

    def _settle_for_less(self, phase: Paused) -> Selecting | None:
        """The search for the states has spent the credit. A fair set now beats a good one later."""
        survey = phase.survey
        fair = max(survey.needed.values()) <= survey.samples / 2
        return self._request(survey) if fair and survey.why == "change" and self._search else None

    def _yield_to_period(self, phase: Paused) -> Resting | None:
        due = phase.survey.why not in FREE and self._now >= self.schedule.period_at
        return Resting() if due else None

    def _resume_survey(self, phase: Paused) -> Surveying | None:
        survey = phase.survey
        if not self._needs_this_state(survey):
            return None
        samples = sum(max(needed, 0) for needed in survey.needed.values()) / 2
        return Surveying(survey, self._now) if self._affords(survey, samples) else None

    def _act_on_answer(self, phase: Deciding) -> Resting | Surveying | Switching:
        survey, answer, asked = phase.survey, phase.answer, phase.asked
        if not answer:
            return Resting()
        decision = decide(phase.request, answer, survey, self.adaptive)
        if not self._all_usable(decision.part.nodes):
            return Resting()
        if decision.extend and self._affords(survey, survey.samples):
            survey.extend()
            return Surveying(survey, self._now)
        # The survey has gone on while the selection ran, and may know more by now.
        seen = survey.seen if survey.seen.layout == asked.layout else asked
        if not self.adaptive:
            successor = self.adaptive = AdaptiveFilter(seen.only(decision.part), answer.loading)
        elif decision.switch:
            successor = self.adaptive.hand_over(
                seen, decision.part, answer.loading, afresh=survey.why == "clock"
            )
        else:
            successor = self.adaptive
        self.schedule.finish(survey, answer, decision.switch, self._now)
        successor.tune(self.schedule.calibrated)
        calibrating = self.schedule.calibration is not None
        self._events.append(decision.message(self._now, survey.why, calibrating))
        self._plan_at = -math.inf
        if self._roster.streaming.keys() >= successor.layout.names:
            self.adaptive = successor
        return Switching(successor)

    def _finish_switch(self, phase: Switching) -> Resting | None:
        if self.adaptive is not phase.successor and self._all_usable(self.chosen):
            return None
        self.adaptive = phase.successor
        return Resting()


Rule = Callable[[Planner, Any], Phase | None]

# In each phase, the first rule that applies is followed, until none does.
TABLE: dict[type[Phase], list[Rule]] = {
    Resting: [Planner._shrink_to_budget, Planner._start_survey],
    Surveying: [
        Planner._drop_spoilt,
        Planner._select_when_enough,
        Planner._try_other_scouts,
        Planner._pause,
    ],
    Paused: [
        Planner._drop_spoilt,
        Planner._select_when_enough,
        Planner._settle_for_less,
        Planner._yield_to_period,
        Planner._resume_survey,
    ],
    Selecting: [],
    Deciding: [Planner._drop_spoilt, Planner._act_on_answer],
    Switching: [Planner._finish_switch],
}
