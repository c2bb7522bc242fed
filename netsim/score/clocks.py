"""The clocks that the center found, beside the true ones."""

from collections.abc import Mapping
from statistics import median

from fusion.clocks.aligner import ClockEstimate
from netsim.world.clock import Clock


def clock_figures(
    found: Mapping[str, ClockEstimate], clocks: Mapping[str, Clock], time: float
) -> dict[str, dict[str, float]]:
    """For each node that was measured, in the order of `clocks`.

    Signals tell only how clocks differ from each other. So the true figures count from the nodes'
    common time too, which is taken to be off by the median of true less found.
    """
    nodes = [node for node in clocks if node in found]
    figures = {n: {"offset_s": found[n].offset, "drift_ppm": found[n].drift} for n in nodes}
    true = {
        "offset_s": {node: -clocks[node].lateness(time) for node in nodes},
        "drift_ppm": {node: -clocks[node].drift * 1e6 for node in nodes},
    }
    if any(any(values.values()) for values in true.values()):
        for key, values in true.items():
            common = median(values[node] - figures[node][key] for node in nodes)
            for node in nodes:
                figures[node][f"true_{key}"] = values[node] - common
    return figures
