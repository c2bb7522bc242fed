"""What stands between a center and its first output."""

from typing import Literal, NamedTuple

from fusion.center.planning.planner import Planner
from fusion.center.roster import Roster
from fusion.settings import Tuning


class Waiting(NamedTuple):
    kind: Literal["nodes", "signal", "search", "states", "selection"]
    words: str  # they follow "waiting for"


def waiting_of(planner: Planner, roster: Roster, tuning: Tuning) -> Waiting:
    if absent := planner.schedule.absent():
        return Waiting("nodes", f"the required node {absent[0]!r}")
    if not planner.schedule.can_start():
        found, budget = len(roster.found()), planner.allowance.budget
        return Waiting("nodes", f"more nodes: {found} found, for a budget of {budget:g}")
    if not roster.live():
        answers = any(peer.fault for peer in roster.peers.values())
        return Waiting("nodes", "a node that is not faulty" if answers else "any node to answer")
    if planner.failures:
        return Waiting("selection", "the selection, which has failed and will be tried again")
    if planner.flat:
        return Waiting("signal", "a signal that is not flat")
    if planner.searching:
        words = "something that comes and goes: so far, all signals fit steady noise"
        return Waiting("search", words)
    needed = planner.survey.needed.items() if planner.survey else ()
    lacking = [f"{n / tuning.rate:.3g} s more of the {state} state" for state, n in needed if n > 0]
    if lacking:
        return Waiting("states", " and ".join(lacking))
    return Waiting("selection", "the selection")
