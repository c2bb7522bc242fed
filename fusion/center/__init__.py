"""The fusion center as a state machine: no I/O, no clock.

The rules, for whoever drives it:

1. Time is in seconds on the samples' own axis, so sample i is taken at about i / rate.
2. Hand over each message with `receive`, then call `poll` and act on what it returns.
3. Call `poll` again no later than `deadline`, even if no message has come.
4. Answer each `Request` by handing the result of its `solve` to `decide`, however much later.
   The old filter goes on until then.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from fusion.center.planning.planner import Planner
from fusion.center.planning.request import Answer, Request
from fusion.center.reorder import ReorderBuffer
from fusion.center.roster import Roster
from fusion.clocks.aligner import ClockEstimate, ClockStep
from fusion.intake import Intake
from fusion.protocol.messages import Block, Command, Found, Message, Selection, State, Status
from fusion.settings import Tuning
from fusion.signals.models import model_for
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment
from fusion.signals.states import Span
from fusion.validation.held_out import Estimate

LATELY = 4  # episodes

Event = Filtered | Command | Selection | Request | ClockStep | Span | Found


class Center:
    def __init__(self, tuning: Tuning, start: float = 0.0) -> None:
        self.tuning = tuning
        self.counts: Counter[str] = Counter()  # blocks and messages not used, by cause
        self.roster = Roster(tuning, self.counts)
        self.reorder = ReorderBuffer(tuning, self.counts)
        self.intake = Intake.tuned(tuning, self.counts)
        self._synthesis = model_for(tuning).synthesis()
        self.planner = Planner(tuning, self.roster, self.intake, start)

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Block):
            if self.roster.accepts(message, now):
                self.reorder.add(message, now)
        elif isinstance(message, Status):
            self.roster.status(message, now)
        elif isinstance(message, State):
            index = round(now * self.tuning.rate) if message.index is None else message.index
            self.intake.states.set(index, message.state)

    def decide(self, answer: Answer | None) -> None:
        self.planner.answer(answer)

    def set_budget(self, budget: float, now: float) -> None:
        self.planner.set_budget(budget, now)

    def poll(self, now: float) -> list[Event]:
        events: list[Event] = [*self._filter(now), *self.planner.step(now), *self.roster.poll(now)]
        if self.roster.news:  # a node has just been found lost
            events += [*self.planner.step(now), *self.roster.poll(now)]
        if clocks := self.intake.clocks:
            events += clocks.estimator.steps
            clocks.estimator.steps.clear()
        events += self._found()
        for node, index in self.reorder.requests(now, self.roster.streaming):
            events.append(self.roster.command(node, resend=index))
        return events

    def flush(self, now: float) -> list[Event]:
        """At the end of the stream: filter what is still held, without waiting for more."""
        outputs = self._filter(now, flush=True)
        for segment in self.intake.flush():  # the last frame reaches past the last sample
            outputs += (replace(o, y=o.y[:, : segment.count]) for o in self._outputs([segment]))
        return [*outputs, *self._found()]

    def clocks(self, now: float) -> dict[str, ClockEstimate]:
        """Of the nodes that have been measured."""
        clocks = self.intake.clocks
        return clocks.estimates(round(now * self.tuning.rate)) if clocks else {}

    @property
    def reach(self) -> int:
        """Output never comes for a sample more than this many before the present."""
        margin = self.intake.clocks.margin if self.intake.clocks else 0
        return self.reorder.reach + margin + self.tuning.frame_samples

    @property
    def undecided(self) -> int:
        """The samples, besides `reach`, for which a found state may still come."""
        return self.intake.found.held if self.intake.found else 0

    @property
    def deadline(self) -> float:
        return min(self.reorder.deadline, self.roster.deadline, self._release_at)

    @property
    def _release_at(self) -> float:
        """When no samples can follow on those in the intake: a block before they leave `reach`."""
        if not self.intake.clocks or (stop := self.intake.clocks.awaited) is None:
            return math.inf
        return (stop + self.reorder.reach - self.tuning.block_samples) / self.tuning.rate

    @property
    def calibrating(self) -> bool:
        """The first survey goes on, while output comes from the best set so far."""
        return self.planner.schedule.calibration is not None

    @property
    def lately(self) -> Estimate | None:
        """The GRQ that the output has had in the last few episodes of each state."""
        adaptive = self.planner.adaptive
        return adaptive.delivered.estimate(LATELY) if adaptive else None

    @property
    def waiting_for(self) -> str:
        """What stands between now and the first output, in words."""
        planner = self.planner
        if absent := planner.schedule.absent():
            return f"the required node {absent[0]!r}"
        if not planner.schedule.can_start():
            found, budget = len(self.roster.peers), planner.allowance.budget
            return f"more nodes: {found} found, for a budget of {budget:g}"
        if not self.roster.live():
            return "any node to answer"
        if planner.flat:
            return "a signal that is not flat"
        if planner.searching:
            return "something that comes and goes: so far, all signals fit steady noise"
        needed, rate = planner.survey.needed.items() if planner.survey else (), self.tuning.rate
        lacking = [f"{n / rate:.3g} s more of the {state} state" for state, n in needed if n > 0]
        return " and ".join(lacking) or "the selection"

    def _outputs(self, segments: Iterable[Segment]) -> Iterable[Filtered]:
        """Filter, then learn: the output never comes from a filter that has seen its samples."""
        for segment in segments:
            if output := self.planner.filter(segment):
                yield self._synthesis(output)
            if (found := self.intake.found) and found.detector.lost:
                found.detector.lost = False
                self.planner.lost_target(found.detector.unfit)
            for lesson in self.intake.lessons(segment):
                self.planner.learn(lesson)

    def _found(self) -> list[Span | Found]:
        return self.intake.found.events() if self.intake.found else []

    def _filter(self, now: float, flush: bool = False) -> list[Filtered]:
        outputs: list[Filtered] = []
        roster, planner = self.roster, self.planner
        for ordered in self.reorder.release(now, roster.streaming, roster.layout, flush):
            outputs += self._outputs(self.intake.take(ordered))
            if (clocks := self.intake.clocks) and clocks.realigned:
                clocks.realigned = False
                planner.realigned()
            if (rests := self.intake.cleaner.rests).changed:
                rests.changed = False
                planner.offset_changed()
            while self.intake.cleaner.faulty:
                roster.bar(self.intake.cleaner.faulty.pop(), now)
        if now >= self._release_at:
            outputs += self._outputs(self.intake.release())
        return outputs
