"""The `[fusion]` table, which scenarios and live configs share, and its defaults."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from fusion.errors import InputError, suggest
from fusion.limits import MAX_BLOCK, MAX_LAGS, MAX_NAME_BYTES, MAX_NODES, MAX_ROWS
from fusion.protocol.wire import valid_name
from fusion.selection import METHODS
from fusion.tomlfile import Count, Positive, Table


def check_name(name: str) -> str:
    if not valid_name(name):
        raise InputError(f"the name {name!r:.60} must be 1 to {MAX_NAME_BYTES} printable bytes")
    return name


def _check_band(band: list[float]) -> list[float]:
    if len(band) != 2 or band[0] >= band[1]:
        raise ValueError(f"a band is [low, high] in Hz, such as [8, 30], not {band}")
    return band


Name = Annotated[str, AfterValidator(check_name)]
# `inf` turns forgetting off. It is kept as a number that JSON can hold.
Memory = Annotated[float, Field(gt=0), AfterValidator(lambda seconds: min(seconds, 1e30))]
Band = Annotated[list[Positive], AfterValidator(_check_band)]


class Fusion(Table):
    budget: Count
    lags: Annotated[Count, Field(le=MAX_LAGS)] = 1
    filters: Count = 1
    method: str = "auto"
    solver: Literal["admm", "cvxpy"] = "admm"
    reselect_every: Positive | None = None
    survey: Positive | None = None
    memory: Memory | None = None
    block: Positive | None = None
    wait: Positive | None = None

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"unknown method {method!r}: {suggest(method, METHODS)}")
        return method

    def check_nodes(self, channels: Mapping[str, int]) -> None:
        """Refuse settings that cannot work with these nodes, given each one's channel count."""
        rows = sum(channels.values()) * self.lags
        if len(channels) > MAX_NODES or rows > MAX_ROWS:
            raise InputError(
                f"{len(channels)} nodes with fusion.lags = {self.lags} make {rows} rows; the "
                f"limits are {MAX_NODES} nodes and {MAX_ROWS} rows: use fewer sensors or lags"
            )
        if self.budget > len(channels):
            raise InputError(
                f"fusion.budget is {self.budget}, but there are only {len(channels)} sensors: "
                "lower the budget"
            )
        most = sum(sorted(channels.values())[-self.budget :]) * self.lags
        if self.filters > most:
            raise InputError(
                f"fusion.filters is {self.filters}, but the budget and lags give at most {most} "
                "(M·L): lower filters, or raise budget or lags"
            )

    def resolved(self, rate: float, channels: int = 1) -> "Tuning":
        """Fill in the defaults for nodes of this many channels, sampling at this rate."""
        rows = self.budget * channels * self.lags
        # A filter of d weights learned from n samples loses about d/n of its SNR.
        survey = self.survey or max(100, 11 * rows) / rate
        if survey * rate <= rows:
            raise InputError(
                f"fusion.survey = {survey:g} s is {survey * rate:.0f} samples, too few for a "
                f"filter of {rows} weights: give it at least {2 * rows / rate:.3g} s"
            )
        fitting = min(rate / 2, survey * rate / 4, 1024)
        block = max(1, round(self.block * rate if self.block else max(fitting, min(rate, 20))))
        if block > MAX_BLOCK:
            raise InputError(
                f"fusion.block is {block} samples; the limit is {MAX_BLOCK}, "
                f"or {MAX_BLOCK / rate:.3g} s at this rate"
            )
        filled: dict[str, Any] = {
            "survey": survey,
            "memory": self.memory or max(300, 40 * survey),
            "block": block / rate,
            "wait": self.wait or max(2 * block / rate, 0.5),
        }
        return Tuning.model_construct(**(dict(self) | filled), rate=rate)


class Tuning(Fusion):
    """The table with every default filled in."""

    rate: float = Field(exclude=True)
    survey: float
    memory: float
    block: float
    wait: float

    @property
    def block_samples(self) -> int:
        return round(self.block * self.rate)

    @property
    def survey_samples(self) -> int:
        return math.ceil(self.survey * self.rate - 1e-6)

    @property
    def history(self) -> int:
        return self.lags - 1
