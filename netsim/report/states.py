"""The found states and the true ones, on one time axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion.arrays import Array
from fusion.recordings.recording import NOISE, TARGET
from fusion.results.page import GREEN, GREY, RED, Section, legend_below, svg
from netsim.report import summary_text
from netsim.score.states import agreeing
from netsim.simulation import Simulation


def found_and_true(run: Simulation, summary: dict[str, Any]) -> Section | None:
    if not run.scores.states or not run.scores.states.counted:
        return None
    edges, counts = run.scores.states.over_time()
    shares = counts / counts.sum(axis=(1, 2), keepdims=True)
    labelled = run.signals.labelled
    figure = Figure((9, 2.9 if labelled else 1.6))
    panels = figure.subplots(3 if labelled else 1, sharex=True, squeeze=False)[:, 0]
    _strip(panels[0], edges, shares.sum(axis=2), "found")
    text = f"{summary_text.states(summary).capitalize()}. "
    if labelled:
        _strip(panels[1], edges, shares.sum(axis=1), "labels" if run.scenario.recording else "true")
        agree, compared = agreeing(shares)
        panels[2].stairs(compared - agree, edges, fill=True, color=RED, label="they disagree")
        panels[2].set_ylabel("wrong", rotation=0, ha="right", va="center")
        text += "The center never saw the second row, which serves only to score. "
    if (first := summary["states_first_found_s"]) is not None:
        edge: dict[str, Any] = {"transform": panels[0].get_xaxis_transform(), "clip_on": False}
        panels[0].plot(first, 1.1, "kv", label="first found", **edge)
    for axes in panels:
        axes.set(xlim=(0, edges[-1]), ylim=(0, 1), yticks=[])
        axes.grid(False)
    panels[-1].set_xlabel("time (s)")
    legend_below(figure)
    text += (
        "Blank is no state. Once the center has found the states, it also labels the samples that "
        "it searched. Where changes are too close to draw, the height shows each state's share."
    )
    return Section("States", text, svg(figure))


def _strip(axes: Axes, edges: Array, shares: Array, name: str) -> None:
    """shares: `(bins, states)`."""
    floor = np.zeros(len(shares))
    for code, colour, label in ((TARGET, GREEN, "target state"), (NOISE, GREY, "noise state")):
        top = floor + shares[:, code]
        alpha = 1 if code == TARGET else 0.45
        axes.stairs(top, edges, baseline=floor, fill=True, color=colour, alpha=alpha, label=label)
        floor = top
    axes.set_ylabel(name, rotation=0, ha="right", va="center")
