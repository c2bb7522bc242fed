"""How a sweep scales with its workers, and the client's memory with the samples simulated.

python benchmarks/sweep.py
"""

from joblib.externals.loky import get_reusable_executor
from measure import Targets, in_child

import netsim

SCENARIO = {"field": {"sensors": 25, "scene_every": 600}, "fusion": {"budget": 6, "lags": 3}}


def run(jobs: int, seeds: int, duration: float) -> None:
    rows = netsim.sweep(SCENARIO | {"duration": duration}, {"seed": range(seeds)}, jobs=jobs)
    assert not any(row["error"] for row in rows)
    get_reusable_executor().shutdown()


def main() -> None:
    with Targets() as targets:
        one, two = (in_child(run, jobs, 40, 2400, warm=(1, 1, 60)) for jobs in (1, 2))
        print(f"40 points: {one.seconds:.0f} s on one worker, {two.seconds:.0f} s on two")
        targets.at_least("two workers / one, speed", one.seconds / two.seconds, 1.7)
        short, long = (in_child(run, 2, 4, duration) for duration in (600, 6000))
        targets.at_most(
            "client's memory, ten times the samples", long.megabytes / short.megabytes, 1.02
        )


if __name__ == "__main__":
    main()
