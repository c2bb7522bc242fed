"""Whether a selection's result is worth a switch: only for a gain above estimation noise.

On non-stationary signals the gain must hold on held-out episodes, by the spread between them.
On stationary ones each sample is evidence, and theory gives the error with none held out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fusion.center.adaptive import AdaptiveFilter
from fusion.center.planning.reasons import Reason
from fusion.center.planning.request import Answer, Request
from fusion.center.planning.survey import Survey
from fusion.protocol.messages import Selection
from fusion.signals.covariance import Covariances
from fusion.signals.evidence import DB, DOUBLE, SURE
from fusion.signals.filterbank import Filterbank
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter
from fusion.validation.held_out import LEAST_GAIN, Estimate, flattery

PROMISING = 0.8  # standard errors of gain that earn another round: chance gives that once in five
MOST_ROUNDS = 6  # of the same scouts, so that the others get their turn


class Decided(NamedTuple):
    message: Selection
    estimate: Estimate | None  # behind its `expected_db`


@dataclass(frozen=True)
class Decision:
    part: Layout  # the set from now on
    grq_db: float
    expected: Estimate | None
    optimal: bool
    switch: bool
    note: str
    extend: bool = False
    afresh: bool = False  # the filter in use is spoilt, so the survey's takes its place

    def event(self, time: float, why: str, calibrating: bool) -> Decided:
        expected = self.expected.provisional if self.expected and calibrating else self.expected
        message = Selection(
            time=time,
            why=why,
            sensors=self.part.nodes,
            expected_db=expected.expected_db if expected else None,
            grq_db=self.grq_db,
            optimal=self.optimal,
            switched=self.switch,
            note=self.note,
        )
        return Decided(message, expected)


def decide(
    request: Request,
    answer: Answer,
    survey: Survey,
    adaptive: AdaptiveFilter | None,
    delivered: Estimate | None,
) -> Decision:
    """delivered: what the set in use has given in this scene."""
    seen, best = request.seen, answer.best
    count = len(seen.layout.nodes)
    among = f"{count} nodes were compared" if count > 1 else "only one node was measured"
    # One episode of non-stationary signals says nothing about the next.
    telling = answer.episodes > 1 or not answer.non_stationary
    new, present = (answer.held_out, answer.present) if telling else (None, None)

    def take(note: str, afresh: bool = False) -> Decision:
        switch = not (adaptive and best == adaptive.layout)
        note = f"{note}; {among}"
        return Decision(best, answer.grq_db, new, answer.optimal, switch, note, afresh=afresh)

    if not adaptive:
        return take("this is the first set")
    old = adaptive.layout
    cause = _forced(request, survey, old, best) if best != old else None
    if survey.why == Reason.CLOCK:
        return take(cause or "the filter was learned again after an offset jumped", afresh=True)
    if survey.why.afresh or _falls_short(delivered, present):
        return take(cause or "the filter was learned again, since its output was poor", afresh=True)
    # Once there is enough output, what the set has delivered is the best guide to what it will.
    known = filter(None, [delivered, new if best == old else None])
    expected = min(known, key=lambda estimate: estimate.error, default=present)
    if best == old:
        note = f"the set in use is still the best; {among}"
        return Decision(old, answer.grq_db, expected, answer.optimal, False, note)
    if cause:
        return take(cause)

    non_stationary = answer.non_stationary or adaptive.calibrated.non_stationary
    challenger = Filterbank(seen.only(best), answer.loading).whole
    if old.names <= seen.layout.names:
        holder = Filterbank(seen.only(old), answer.loading).whole
        gain = (
            answer.gain
            if non_stationary
            else _sampled_gain(seen, challenger, holder).plus(answer.steps_db)
        )
    else:  # some of it stood aside for the scouts, so it was measured on other samples
        holder = adaptive.bank.whole
        had = (expected if non_stationary else None) or Estimate(holder.grq_db, 0)
        has = new if non_stationary else _unflattered(seen, challenger).plus(answer.steps_db)
        gain = has and Estimate(has.db - had.db, math.hypot(has.error, had.error))
    grq_db = holder.grq_db
    if not gain:
        note = f"there are too few episodes to tell whether another set is better; {among}"
        return Decision(old, grq_db, expected, False, False, note)
    if gain.db > (needed := LEAST_GAIN + survey.errors * gain.error):
        return take(f"the new set gains {gain.db:.2f} ± {gain.error:.2f} dB")
    extend = survey.samples > 0 and not survey.whole and survey.rounds < MOST_ROUNDS
    note = (
        f"another set would {'gain' if gain.db > 0 else 'lose'} {abs(gain.db):.2f} ± "
        f"{gain.error:.2f} dB, and a switch needs a gain of {needed:.2f} dB; {among}"
    )
    extend &= gain.db > PROMISING * gain.error
    return Decision(old, grq_db, expected, False, False, note, extend)


def _falls_short(delivered: Estimate | None, surveyed: Estimate | None) -> bool:
    """Whether the filter in use gives far less than the survey's filter for the same nodes."""
    if not (delivered and surveyed):
        return False
    return surveyed.db - delivered.db > DOUBLE + SURE * math.hypot(surveyed.error, delivered.error)


def _forced(request: Request, survey: Survey, old: Layout, best: Layout) -> str | None:
    """Why the set in use has no claim to stay, if it has none."""
    tuning = request.tuning
    if lost := [node for node in old.nodes if node in request.lost]:
        return f"the center lost {', '.join(lost)}"
    if request.exceeds_budget(old.nodes):
        return (
            "the old set no longer fits the budget"
            if request.sizing
            else f"the budget fell to {request.budget:g}"
        )
    if best.names & (set(tuning.require) - old.names):
        return "a required node is back"
    newcomers = () if request.sizing else best.names - old.names  # they would take bits from others
    if any(not request.exceeds_budget((*old.nodes, node)) for node in newcomers):
        return "the budget has room for more nodes"
    if survey.why == Reason.CALIBRATION:
        return f"this set is the best after {request.seen.weight / tuning.rate:.3g} s of each state"
    return None


def _sampled_gain(seen: Covariances, new: Filter, old: Filter) -> Estimate:
    """Of two filters that are both made from `seen`.

    Over n samples, the log of the ratio of two Gaussian signals' powers has the variance
    4(1 − ρ²)/n, where ρ is their correlation. The two states' variances add.
    """
    variance = sum(
        4 * (1 - seen.model.coherence(new, old, seen.layout, known.mean)) / known.weight
        for known in seen.states.values()
    )
    return Estimate(new.grq_db - old.grq_db, DB * math.sqrt(variance))


def _unflattered(seen: Covariances, new: Filter) -> Estimate:
    """A filter's GRQ, less what fitting it to `seen` has added."""
    share = sum(1 / known.weight for known in seen.states.values())
    return Estimate(new.grq_db - flattery(seen, new.layout), DB * math.sqrt(4 * share))
