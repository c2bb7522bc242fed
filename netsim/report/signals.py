"""The figures that show how good the output is."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion.arrays import Array
from fusion.gevd import decibels
from fusion.recordings.recording import NOISE, TARGET
from fusion.results.page import BLUE, GREEN, GREY, INK, ORANGE, Section, legend_below, svg
from netsim.run import Run

MOST_POINTS = 3000


def snr_over_time(run: Run) -> Section:
    figure = Figure((9, 3.2))
    axes = figure.subplots()
    if truth := run.truth:
        best = "optimum for this budget" if truth.proved else "best set known"
        axes.plot(*truth.optimum.means(run.time), color=INK, ls="--", lw=1, label=best, zorder=3)
        axes.plot(*truth.snr.means(run.time), color=BLUE, label="filter in use")
        text = "What the filter in use achieves on the true target and noise covariances."
    else:
        (times, target), (_, noise) = (t.means(run.time, 12) for t in run.power.traces.values())
        with np.errstate(divide="ignore", invalid="ignore"):
            measured = 10 * np.log10(target / noise)
        estimate = run.power.estimate.means(run.time)
        axes.plot(*estimate, color=GREY, lw=1, label="the center's estimate")
        axes.plot(times, measured, "o-", color=BLUE, label="measured")
        text = (
            "A recording has no known truth or optimum. Each point is the output's power in the "
            "target state over that in the noise state, on samples that the filter had not seen."
        )
    for selection in run.history.selections:
        if selection.switched:
            axes.axvline(selection.time, color=ORANGE, lw=0.8, zorder=1, label="new set")
    low, high = axes.get_ylim()
    axes.set(xlim=(0, run.time), ylim=(min(low, high - 3), high + 0.3))
    axes.set(xlabel="time (s)", ylabel="SNR (dB)")
    legend_below(figure)
    return Section("SNR over time", text, svg(figure))


def before_and_after(run: Run) -> Section | None:
    target, noise = (run.truth or run.inputs).powers()
    ratios = np.divide(target, noise, out=np.zeros_like(noise), where=noise > 0)
    channel = int(ratios.argmax())
    if ratios[channel] <= 0 or not run.power.samples:
        return None
    name = [node for node, count in run.signals.channels.items() for _ in range(count)][channel]
    indices, states, samples, y = run.inputs.excerpt(channel)
    times = indices / run.tuning.rate
    figure = Figure((9, 3.8))
    top, bottom = figure.subplots(2, sharex=True)
    _waveform(top, times, states, (samples - np.nanmean(samples)) / np.sqrt(noise[channel]), INK)
    _waveform(bottom, times, states, y, BLUE)
    top.set_ylabel(f"input {name}")
    bottom.set(ylabel="output y1", xlabel="time (s)", xlim=(times[0], times[-1] + 1e-9))
    legend_below(figure)
    return Section(
        "The best single input beside the output",
        f"The end of the run, each in units of its own noise level. Alone, {name} has an SNR "
        f"of {decibels(ratios[channel]):.1f} dB.",
        svg(figure),
    )


def _waveform(axes: Axes, times: Array, states: Array, values: Array, colour: str) -> None:
    for state, shade, label in ((TARGET, GREEN, "target state"), (NOISE, GREY, "noise state")):
        edges = np.flatnonzero(np.diff(states == state, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            axes.axvspan(times[start], times[stop - 1], color=shade, alpha=0.15, lw=0, label=label)
    axes.grid(False)
    if len(values) <= MOST_POINTS:
        axes.plot(times, values, color=colour, lw=0.7)
        return
    starts = np.arange(0, len(values), -(-len(values) // (MOST_POINTS // 3)))
    low, high = (extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax))
    axes.fill_between(times[starts], low, high, color=colour, lw=0.4)
