"""Why a survey is made, and what follows from that."""

from enum import Enum
from typing import NamedTuple


class Terms(NamedTuple):
    why: str  # as a selection names it
    free: bool = False  # it is not held to the allowance
    brief: bool = False  # a short survey gives a fair set soon, and further ones add to it
    open: bool = False  # the set in use has no claim to be good, so a less sure gain will do
    recall: bool = False  # the last survey may answer in place of a new one
    afresh: bool = False  # all that was learned is spoilt, so the set in use is measured first
    idle: bool = False  # it can wait: for a survey of all nodes, with enough left for a change


class Reason(Terms, Enum):
    """The most pressing first."""

    START = Terms("start", free=True, open=True)
    CALIBRATION = Terms("calibration", free=True)
    CLOCK = Terms("clock", afresh=True)
    SHORTFALL = Terms("shortfall", afresh=True)
    CHANGE = Terms("change", brief=True, open=True)
    FAILURE = Terms("failure", recall=True)
    BUDGET = Terms("budget", recall=True)
    PERIOD = Terms("period", free=True)
    RETURN = Terms("return", recall=True)
    SEARCH = Terms("search", brief=True, open=True, idle=True)
    ROUTINE = Terms("routine", idle=True)

    def outranks(self, other: "Reason") -> bool:
        return list(Reason).index(self) < list(Reason).index(other)
