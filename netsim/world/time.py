"""Simulated time counts whole nanoseconds, so that things due together happen together."""

import math
from collections.abc import Generator
from typing import Any

import simpy

TICKS = 10**9

Process = Generator[simpy.Event, Any, None]


def ticks(seconds: float) -> int:
    """The first tick that is not before this time."""
    tick = math.floor(seconds * TICKS)
    return tick if tick / TICKS >= seconds else tick + 1


def now(env: simpy.Environment) -> float:
    return env.now / TICKS


def at(env: simpy.Environment, seconds: float) -> simpy.Timeout:
    return env.timeout(max(ticks(seconds) - env.now, 0))
