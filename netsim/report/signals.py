"""The figures that show how good the output is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion.arrays import Array, true_runs
from fusion.gevd import decibels
from fusion.recordings.recording import NOISE, TARGET
from fusion.results.page import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    Section,
    legend_below,
    svg,
)
from fusion.results.sections import MEASURED, draw_expected
from fusion.results.wording import BY_FREQUENCY
from netsim.report.costs import BASELINES
from netsim.simulation import Simulation

MOST_POINTS = 3000
DEEPEST = 80  # dB that a figure shows: a set that does not hear the target at all has -300


def snr_over_time(run: Simulation, summary: dict[str, Any]) -> Section:
    score, truth, end = run.scores.score, run.scores.truth, run.time
    figure = Figure((9, 5 if truth else 3.2))
    panels = figure.subplots(2 if truth else 1, sharex=True, squeeze=False)[:, 0]
    axes = panels[0]
    draw_expected(axes, run.history, end)
    others = run.scores.baselines.all if run.scores.baselines else {}
    for (name, baseline), colour in zip(others.items(), (GREEN, PINK, GREY), strict=False):
        series = baseline.score.snr.means(end) if truth else baseline.score.power.measured(end)
        axes.plot(*series, color=colour, lw=1, label=BASELINES[name])
    if truth:
        best = "optimum for this budget" if truth.proved else "best set known"
        best = "as many nodes at best, unquantised" if run.tuning.bitrate else best
        (times, optimum), (_, snr) = score.optimum.means(end), score.snr.means(end)
        axes.plot(times, optimum, color=INK, ls="--", lw=1, label=best, zorder=3)
        axes.plot(times, snr, color=BLUE, label="filter in use")
        panels[1].plot(times, optimum - snr, color=BLUE)
        panels[1].set_yscale("symlog", linthresh=1, linscale=0.6)
        panels[1].set_yticks(ticks := [0, 1, 3, 10, 30], map(str, ticks))
        panels[1].set_ylabel("regret (dB)")
        text = (
            "What each filter achieves on the true target and noise covariances. The regret is "
            "how far the filter in use is under the dashed line."
        )
        if not run.scenario.field or run.scenario.field.form == "on-off":
            text += " The GRQ counts the target state's noise too, so it lies above a low SNR."
    else:
        axes.plot(*score.power.measured(end), "o-", color=BLUE, label="filter in use")
        text = f"The true covariances, and so the optimum, are not known here. {MEASURED}"
        if run.tuning.frame:
            text += (
                f" It is taken {BY_FREQUENCY}. A short stretch of speech leaves some frequencies "
                "empty, so it scores lower than the whole run."
            )
        if not run.signals.labelled:
            text += " The states are those that the center found in these samples, which flatters."
    low, high = axes.get_ylim()
    if high - low > DEEPEST:
        high = max(np.nanmax(line.get_ydata(), initial=low) for line in axes.lines) + 3
        low = high - DEEPEST
    axes.set(xlim=(0, end), ylim=(min(low, high - 3), high + 0.3), ylabel="SNR (dB)")
    switches = [selection.time for selection in run.history.selections if selection.switched]
    marks = (
        (switches, "|", ORANGE, "new set"),
        ([e["at"] for e in summary["events"]], "v", RED, "event"),
    )
    for moments, marker, colour, label in marks:
        if moments:
            edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(moments, np.ones(len(moments)), marker, color=colour, label=label, **edge)
    panels[-1].set_xlabel("time (s)")
    legend_below(figure, columns=4)
    return Section("SNR over time", text, svg(figure))


def before_and_after(run: Simulation) -> Section | None:
    scores = run.scores
    if not scores.score.power.samples:
        return None
    target, noise = scores.inputs.powers()
    if scores.truth:
        target, noise = (r.diagonal() for r in scores.truth.scene(run.index - 1).covariances(1))
    ratios = np.divide(target, noise, out=np.zeros_like(noise), where=noise > 0)
    channel = int(ratios.argmax())
    if ratios[channel] <= 0:
        return None
    name = [node for node, count in run.signals.channels.items() for _ in range(count)][channel]
    indices, states, samples, y = scores.inputs.excerpt(channel)
    times = indices / run.tuning.rate
    unit = np.sqrt(noise[channel])
    scale = "each in units of its own noise level"
    if run.tuning.frame:  # the output is in its reference's units
        y, scale = y / unit, "both in units of that input's noise level"
    figure = Figure((9, 3.8))
    top, bottom = figure.subplots(2, sharex=True)
    _waveform(top, times, states, (samples - np.nanmean(samples)) / unit, INK)
    _waveform(bottom, times, states, y, BLUE)
    top.set_ylabel(f"input {name}")
    bottom.set(ylabel="output y1", xlabel="time (s)", xlim=(times[0], times[-1] + 1e-9))
    legend_below(figure)
    if run.tuning.states:
        scale += f", over the {'true' if run.signals.labelled else 'found'} states"
    return Section(
        "The best single input beside the output",
        f"The end of the run, {scale}. Alone, {name} has an SNR "
        f"of {decibels(ratios[channel]):.1f} dB over its whole band.",
        svg(figure),
    )


def _waveform(axes: Axes, times: Array, states: Array, values: Array, colour: str) -> None:
    for state, shade, label in ((TARGET, GREEN, "target state"), (NOISE, GREY, "noise state")):
        for start, stop in true_runs(states == state):
            axes.axvspan(times[start], times[stop - 1], color=shade, alpha=0.15, lw=0, label=label)
    axes.grid(False)
    if len(values) <= MOST_POINTS:
        axes.plot(times, values, color=colour, lw=0.7)
        return
    starts = np.arange(0, len(values), -(-len(values) // (MOST_POINTS // 3)))
    low, high = (extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax))
    axes.fill_between(times[starts], low, high, color=colour, lw=0.4)
