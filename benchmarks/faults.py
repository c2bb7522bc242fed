"""The fault simulation of tests/faults on many seeds, and for a simulated week.

python benchmarks/faults.py [--parts seeds week] [--first SEED] [--count N]
python benchmarks/faults.py --replay SEED

From seed 10000 on, the nodes are third-party devices with habits.
"""

import argparse
import gc
import logging
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import FunctionType, ModuleType
from typing import NamedTuple

import numpy as np
from measure import Targets
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from faults.checks import check, check_seed
from faults.plan import Plan, Trouble, draw
from faults.run import Run

HOUR, DAY = 3600, 86400
SLOW = {"rate": 5.0, "model": "lags = 2\nblock = 2"}


def one_thread() -> None:
    threadpool_limits(1)


def seeds(targets: Targets, first: int, count: int) -> None:
    times, failed = [], 0
    with ProcessPoolExecutor(initializer=one_thread) as pool:
        numbers = range(first, first + count)
        for seed, outcome in zip(numbers, pool.map(check_seed, numbers), strict=True):
            failed += bool(outcome.violations)
            if outcome.recovered_after is not None and draw(seed).troubles:
                times.append(outcome.recovered_after)
            for words in outcome.violations:
                print(words, flush=True)
    half, most, longest = np.quantile(times, [0.5, 0.9, 1])
    print(f"Recovered after {half:.0f} s in half, {most:.0f} s in 90%, {longest:.0f} s at most.")
    targets.at_most(f"of {count} seeds, those with a violation", failed, 0)


def replay(seed: int) -> None:
    """With the center's log."""
    plan = draw(seed)
    print({key: value for key, value in vars(plan).items() if key != "troubles"})
    print(*plan.troubles, sep="\n")
    logging.basicConfig(level=logging.INFO, format="%(message)s", stream=sys.stdout)
    violations = check(plan).violations
    sys.exit("\n".join(violations) or None)


class Day(NamedTuple):
    regret_db: float  # in an hour with all nodes there
    megabytes: float  # of all but the record
    record: float  # megabytes of what is kept for the report, which has a bound of its own


def held_megabytes(root: object) -> float:
    """Of all objects that can be reached from this one."""
    seen, left, size = set[int](), [root], 0
    while left:
        if id(item := left.pop()) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen.add(id(item))
        size += sys.getsizeof(item)
        left += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return size / 1e6


def comings_and_goings(rng: np.random.Generator) -> list[Trouble]:
    """Six times a day, a node is away for up to two hours. As a rule it is a chosen one."""
    starts = (day * DAY + HOUR * (2 + 3 * turn) for day in range(7) for turn in range(6))
    return [
        Trouble(rng.choice(["die", "leave"]), at, rng.uniform(60, 2 * HOUR), int(rng.integers(3)))
        for at in starts
    ]


def slowdown(old: Run, young: Run) -> float:
    """Of the processor time for a second of one stream. They take turns, as the machine varies."""
    seconds, before = np.zeros(2), np.array([old.stream_seconds, young.stream_seconds])
    for _ in range(120):
        for number, run in enumerate((old, young)):
            began = time.process_time()
            run.run(60)
            seconds[number] += time.process_time() - began
    seconds /= np.array([old.stream_seconds, young.stream_seconds]) - before
    return float(seconds[0] / seconds[1])


def seven_days(devices: bool) -> tuple[float, list[Day], float]:
    """The regret of the first hour, each day's figures, and the slowdown against a new center."""
    logging.getLogger("wakeset").addHandler(logging.NullHandler())
    plan = Plan(devices=devices, ppm=40, **SLOW)
    troubles = tuple(comings_and_goings(np.random.default_rng(0)))
    cycles, days = int(HOUR / plan.episode / 2) - 3, []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        run, young = Run(replace(plan, troubles=troubles), folder), Run(plan, other)
        for each in (run, young):
            each.run(HOUR)
        first = run.regret_db(cycles)
        for day in range(1, 8):
            run.run(day * DAY - run.time)
            held, record = held_megabytes(run.hub), held_megabytes(run.hub.monitor)
            days.append(Day(run.regret_db(cycles), held - record, record))
        slower = slowdown(run, young)
        for each in (run, young):
            each.close()
    return first, days, slower


def week(targets: Targets) -> None:
    with ProcessPoolExecutor(initializer=one_thread) as pool:
        results = list(pool.map(seven_days, [False, True]))
    for kind, (first, days, slower) in zip(["our nodes", "devices"], results, strict=True):
        print(f"{kind}: {first:.2f} dB under the best set in the first hour")
        for number, (regret_db, held, record) in enumerate(days, 1):
            print(f"  day {number}: {regret_db:.2f} dB, {held:.2f} MB, {record:.2f} MB of record")
        targets.at_most(f"{kind}, dB lost since the first hour", days[-1].regret_db - first, 1)
        targets.at_most(f"{kind}, memory, day 7 / 1", days[-1].megabytes / days[0].megabytes, 1.1)
        targets.at_most(f"{kind}, time, against a center one hour old", slower, 1.2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["seeds", "week"], default=["seeds", "week"])
    parser.add_argument("--first", type=int, default=8000)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--replay", type=int, metavar="SEED")
    options = parser.parse_args()
    one_thread()
    if options.replay is not None:
        replay(options.replay)
    with Targets() as targets:
        if "seeds" in options.parts:
            seeds(targets, options.first, options.count)
        if "week" in options.parts:
            week(targets)


if __name__ == "__main__":
    main()
