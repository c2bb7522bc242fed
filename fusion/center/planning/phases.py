"""The planner's phases. Each holds just the data that exists in it."""

import math
from dataclasses import dataclass

from fusion.center.adaptive import AdaptiveFilter
from fusion.center.planning.request import Answer, Request
from fusion.center.planning.survey import Survey
from fusion.signals.covariance import Covariances


class Resting:
    """The chosen set is awake."""


@dataclass
class WithSurvey:
    survey: Survey


@dataclass
class Surveying(WithSurvey):
    """The survey's nodes are awake."""

    since: float
    useful_at: float = -math.inf  # when the state was last one that the survey needs
    excused_at: float = -math.inf  # when it was last another


class Paused(WithSurvey):
    """The chosen set is awake, and the survey keeps what it has."""


@dataclass
class Selecting(WithSurvey):
    """The survey goes on while the driver solves the request."""

    request: Request
    asked: Covariances  # the survey's, at the time of the request
    since: float


class Awaiting(Selecting):
    """The chosen set is awake, since the answer takes long."""


@dataclass
class Deciding(Selecting):
    """The answer has come."""

    answer: Answer | None  # None if nothing could be chosen


@dataclass
class Switching:
    """The old set is awake and, as `peak` allows, the new."""

    successor: AdaptiveFilter
    since: float


Phase = Resting | WithSurvey | Switching
