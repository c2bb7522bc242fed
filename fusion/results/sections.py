"""The parts of a report that simulated and live runs share."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion.protocol.messages import Selection
from fusion.results.history import History
from fusion.results.page import BLUE, COLOURS, GREY, INK, ORANGE, RED, Section, legend_below, svg
from fusion.results.wording import REASONS

KINDS = dict(zip(("data", "resent", "command", "status", "state"), COLOURS, strict=False))
MEASURED = (
    "Each point is the output's power in the target state over that in the noise state, on "
    "samples that the filter had not seen."
)
TIME = "time (s)"
LISTED = 500  # rows of a table that grows with the run
CLOCK_COLUMNS = {  # key: heading, the factor to its unit, and decimals
    "offset_s": ("offset (ms)", 1e3, 3),
    "drift_ppm": ("drift (ppm)", 1, 1),
    "true_offset_s": ("true offset (ms)", 1e3, 3),
    "true_drift_ppm": ("true drift (ppm)", 1, 1),
}

Spells = Mapping[str, list[tuple[float, float]]]  # each node's, from start to stop


def awake(history: History, nodes: Sequence[str], end: float) -> Section:
    spells, chosen = defaultdict(list), defaultdict(list)
    for node, woke, slept in history.spells(end):
        spells[node].append((woke, slept))
    switches = [s for n, s in enumerate(history.selections) if s.switched or not n]
    for selection, (start, stop) in zip(
        switches, pairwise([*(s.time for s in switches), end]), strict=True
    ):
        for node in selection.sensors:
            chosen[node].append((start, stop))
    feeding = {
        node: [(max(a, c), min(b, d)) for a, b in spells[node] for c, d in chosen[node]]
        for node in nodes
    }
    return who_was_awake(spells, feeding, nodes, lambda axes: axes.set(xlim=(0, end), xlabel=TIME))


def who_was_awake(
    spells: Spells, feeding: Spells, nodes: Sequence[str], time_axis: Callable[[Axes], object]
) -> Section:
    figure = Figure((9, min(1.6 + 0.13 * len(nodes), 9)))
    axes = figure.subplots()
    for row, node in enumerate(nodes):
        for spans, colour in ((spells, ORANGE), (feeding, BLUE)):
            bars = [(start, stop - start) for start, stop in spans.get(node, ()) if stop > start]
            axes.broken_barh(bars, (row - 0.4, 0.8), color=colour, linewidth=0)
    for colour, label in ((BLUE, "feeds the filter"), (ORANGE, "awake for a survey")):
        axes.fill([], [], color=colour, label=label)
    step = -(-len(nodes) // 64) or 1
    axes.set_yticks(range(0, len(nodes), step), nodes[::step], fontsize=7.5)
    axes.set(ylim=(len(nodes) - 0.4, -0.6))
    time_axis(axes)
    axes.grid(False, axis="y")
    legend_below(figure)
    return Section(
        "Who was awake when", "A node sends no data where its row is blank.", svg(figure)
    )


def traffic(history: History, summary: Mapping[str, Any], bitrate: float | None) -> Section:
    end = summary["seconds"]
    figure = Figure((9, 2.8))
    axes = figure.subplots()
    kinds = [kind for kind in KINDS if kind in history.traffic]
    longest = max((trace.width for trace in history.traffic.values()), default=1)
    floor = np.zeros(1)
    for kind in kinds:
        history.traffic[kind].add(max(end - longest / 2, 0), 0)  # the same bins for every kind
        edges, rates = history.traffic[kind].rates(end, points=200)
        top = floor + rates * 8e-3
        baseline = np.broadcast_to(floor, top.shape)
        axes.stairs(top, edges, baseline=baseline, fill=True, color=KINDS[kind], label=kind)
        floor = top
    draw_limits(axes, summary, bitrate)
    axes.set(xlim=(0, end), xlabel=TIME, ylabel="traffic (kbit/s)")
    legend_below(figure, columns=7)
    return replace(messages(summary), svg=svg(figure))


def draw_limits(axes: Axes, summary: Mapping[str, Any], bitrate: float | None) -> None:
    if bitrate:
        axes.axhline(bitrate / 1000, color=INK, ls="--", label="bitrate")
    elif all_awake_bytes := summary.get("all_awake_bytes"):
        kbit_per_s = all_awake_bytes * 8e-3 / summary["seconds"]
        axes.axhline(kbit_per_s, color=GREY, ls="--", label="all nodes awake")
    if link := summary["link"]:
        axes.axhline(link["kbit_per_s"], color=INK, ls=":", label="the link, as found")


def messages(summary: Mapping[str, Any]) -> Section:
    counts, sizes = summary["messages"], summary["bytes_by_kind"]
    rows = [[kind, f"{counts[kind]:,}", f"{sizes[kind]:,}"] for kind in KINDS if kind in sizes]
    text = "Every transmission to and from the nodes, with its headers."
    return Section("Traffic", text, header=["kind", "messages", "bytes"], rows=rows)


def bits(summary: Mapping[str, Any]) -> Section | None:
    text = (
        "What one sample of one channel has taken since the set-up, in the blocks that arrived. "
        "Each block also carries the L − 1 samples before it, and their bits are included."
    )
    rows = [
        [
            node,
            f"{of['coded']:.1f}",
            f"{of['with_headers']:.1f}",
            "yes" * (node in summary["sensors"]),
        ]
        for node, of in summary["bits_per_sample"].items()
    ]
    header = ["node", "bits a sample", "with headers", "chosen at the end"]
    rows.sort(key=lambda row: not row[-1])
    return Section("Bits a sample", text, header=header, rows=rows[:LISTED]) if rows else None


def draw_expected(axes: Axes, history: History, end: float) -> None:
    """Each selection's expectation, until the next selection."""
    values = np.array([s.expected_db for s in history.selections], float)
    if not np.isnan(values).all():
        times = [*(s.time for s in history.selections), end]
        axes.step(times, [*values, values[-1]], where="post", color=RED, label="GRQ expected")


def losses(counts: Mapping[str, int]) -> Section | None:
    text = (
        "Only a missing block leaves a gap, and the filter then uses the nodes that are present. "
        "Glitches, “too fast” and causes that name samples count in samples, “missing” in blocks, "
        "and the rest in messages."
    )
    rows = [[cause, f"{count:,}"] for cause, count in counts.items()]
    return Section("Losses", text, header=["cause", "count"], rows=rows) if rows else None


def clocks(clocks: Mapping[str, Mapping[str, float]]) -> Section | None:
    """Each node's `offset_s` and `drift_ppm`, and the true ones if a simulation gives them."""
    if not clocks:
        return None
    text = (
        "How far each node's clock was ahead of the nodes' common time at the end, and how fast it "
        "gained, as found from the signals that they share. A found offset includes the time that "
        "those signals take to reach the node. Nodes that were never measured are not listed."
    )
    shown = {k: c for k, c in CLOCK_COLUMNS.items() if all(k in each for each in clocks.values())}
    rows = [
        [node, *(f"{each[k] * factor:+z.{digits}f}" for k, (_, factor, digits) in shown.items())]
        for node, each in clocks.items()
    ]
    header = ["node", *(heading for heading, *_ in shown.values())]
    return Section("Clocks", text, header=header, rows=rows)


def selections(
    made: Sequence[Selection], heading: str = TIME, when: Callable[[float], str] = "{:.6g}".format
) -> Section:
    text = (
        "Expected is the GRQ on samples that the set and its filter were not made from; 0 means "
        "that chance could give it. In-sample is the GRQ on those that they were made from, "
        "which flatters. Proved means only that no other set is better on the surveyed "
        "samples."
    )
    if len(made) > LISTED:
        text += f" These are the last {LISTED}; selections.csv has all."
    rows = [
        [
            when(s.time),
            REASONS.get(s.why, s.why),
            ", ".join(s.sensors),
            "unknown" if s.expected_db is None else f"{s.expected_db:.1f}",
            f"{s.grq_db:.1f}",
            "yes" if s.optimal else "no",
            s.note,
        ]
        for s in list(made)[-LISTED:]
    ]
    header = [
        heading,
        "reason",
        "sensors",
        "expected (dB)",
        "in-sample (dB)",
        "proved in-sample",
        "outcome",
    ]
    return Section("Selections", text, header=header, rows=rows)
