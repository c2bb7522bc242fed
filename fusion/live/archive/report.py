"""The page of a live run, made from its folder alone, so it can be had at any time."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binned_statistic

from fusion.errors import InputError, listing
from fusion.live.archive.folder import read_origin
from fusion.live.archive.journal import PULSE, Pulse, clock_time, event_of, pulse_of
from fusion.live.archive.series import Files, plain
from fusion.protocol.messages import Selection
from fusion.results import sections, wording
from fusion.results.folder import write_atomically
from fusion.results.page import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    Page,
    Section,
    legend_below,
    styled,
    svg,
)

SPAN = 3 * 86400.0  # seconds in the plots: a long weekend
POINTS = 600  # in a plot: about one for each pixel
GAP = 3 * PULSE  # seconds between two rows of the trend which show that the center was down


def write_report(folder: Path) -> Path:
    write_atomically(path := folder / "report.html", report(folder))
    return path


def report(folder: Path) -> str:
    if not (origin := read_origin(folder)):
        raise InputError(
            f"{folder} is not the folder of a live run: name the one given to fusion serve --out"
        )
    if not (folder / "origin.json").exists() and (folder / "report.html").exists():
        raise InputError(f"{folder} is from an earlier wakeset, and has its report.html: open that")
    tables = trend, events, selections = [
        Files(folder / f"{name}.csv") for name in ("trend", "events", "selections")
    ]
    pulses = trend.last_rows(round(SPAN / PULSE), pulse_of)
    pulses = sorted((p for p in pulses if 0 <= pulses[-1].time - p.time < SPAN), key=itemgetter(0))
    page, figures = Page(f"Network {origin.network}"), _summary(folder)
    with styled():
        parts = [*_plots(pulses, figures), _events(events)]
    if figures:
        try:
            parts += _from_summary(page, figures)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"the summary in {folder} has been changed: delete it") from None
    else:
        page.lead = ["There is no summary: no node has been heard yet, or its file is damaged."]
    if chosen := selections.last_rows(sections.LISTED + 1, partial(_selection, origin.started)):
        parts.append(sections.selections(chosen, "time", clock_time))
    if spoiled := [name for table in tables for name in table.spoiled]:
        page.lead.append(
            f"Rows of {listing(spoiled)} cannot be read, and are left out. A power cut does that, "
            "and so does a spreadsheet that saves the file."
        )
    page.sections = list(filter(None, parts))
    return page.html()


def _summary(folder: Path) -> dict[str, Any]:
    """The newest that can be read."""
    files = Files(folder / "summary.json")
    for path in (files.first, *reversed(files.all())):
        with suppress(OSError, ValueError):
            if isinstance(figures := json.loads(path.read_bytes()), dict):
                return figures
    return {}


def _from_summary(page: Page, figures: dict[str, Any]) -> list[Section | None]:
    began = figures.get("resumed", figures["started"])
    end = "its stop" if figures["complete"] else "its last summary"
    page.lead = [
        f"These figures are from the center's last start, at {clock_time(began)}, "
        f"to {end} at {clock_time(began + figures['seconds'])}.",
        *wording.sentences(wording.live_closing_lines(figures)),
    ]
    alarm = figures.get("alarm") and f"alarm: {figures['alarm']}"
    page.warning = "; ".join(filter(None, (alarm, figures["warning"])))
    if figures["snr_db"] is not None:
        basis = wording.BASES[figures["snr_basis"]]
        page.tiles.append((f"{figures['snr_db']:.1f} dB", f"output SNR, {basis}"))
    if (typical := figures.get("typical_snr_db")) is not None:
        page.tiles.append((f"{typical:.1f} dB", "typical output SNR"))
    page.tiles += [
        wording.expected_tile(figures),
        (f"{figures['mean_streams']:.1f} of {figures['nodes']}", "streams on average"),
        (f"{figures['kbit_per_s']:.1f} kbit/s", "traffic"),
        wording.set_up_tile(figures),
    ]
    return [
        sections.messages(figures),
        sections.bits(figures),
        sections.clocks(figures["clocks"]),
        sections.losses(figures["losses"]),
    ]


def _events(files: Files) -> Section | None:
    events = files.last_rows(sections.LISTED, event_of)[::-1]
    rows = [[clock_time(e.time), e.severity * (e.severity != "info"), e.text] for e in events]
    text = "The newest first. The files events*.csv have the earlier ones too."
    return Section("Events", text, header=["time", "", "event"], rows=rows) if rows else None


def _selection(started: float, row: dict[str, str]) -> Selection:
    return Selection(
        time=datetime.fromtimestamp(started + float(row["time"])).timestamp(),  # if it is a date
        why=row["why"],
        sensors=tuple(plain(row["sensors"]).split(";")),
        grq_db=float(row["grq_db"]),
        optimal=row["optimal"] == "true",
        switched=row["switched"] == "true",
        note=plain(row["note"]),
        expected_db=float(row["expected_db"]) if row["expected_db"] else None,
    )


def _plots(pulses: Sequence[Pulse], figures: dict[str, Any]) -> list[Section]:
    if not pulses:
        return []
    times = np.array([pulse.time for pulse in pulses])
    span = times[0] - PULSE, times[-1]
    edges = np.linspace(*span, max(min(POINTS, int((span[1] - span[0]) / GAP)), 1) + 1)

    def draw(axes: Axes, column: str, label: str, colour: str) -> None:
        values = np.array([getattr(pulse, column) for pulse in pulses], float)
        if (known := ~np.isnan(values)).any():
            means = binned_statistic(times[known], values[known], bins=edges).statistic
            axes.stairs(means, edges / 86400, baseline=None, color=colour, lw=1.5, label=label)

    figure = Figure((9, 6.4))
    level, snr, traffic = figure.subplots(3, sharex=True)
    draw(level, "target_db", "level in the target state", GREEN)
    draw(level, "noise_db", "level in the noise state", GREY)
    draw(level, "unknown_db", "level in neither", PINK)
    draw(snr, "expected_db", "GRQ expected", RED)
    draw(snr, "measured_db", "SNR measured", BLUE)
    draw(traffic, "kbit_per_s", "", BLUE)
    with suppress(KeyError):
        sections.draw_limits(traffic, figures, figures["config"]["fusion"].get("bitrate"))
    level.set(ylabel="level (dB)")
    snr.set(ylabel="SNR (dB)")
    traffic.set(ylabel="traffic (kbit/s)", ylim=(0, None))
    _clock_axis(traffic, *span)
    legend_below(figure, columns=4)
    text = (
        "The level is the output's power, and 0 dB is that of the noise state. The SNR is measured "
        "on the last episodes of both states. All lines break where the center was down."
    )
    return [Section("Level, SNR and traffic", text, svg(figure)), _awake(pulses, span)]


def _awake(pulses: Sequence[Pulse], span: tuple[float, float]) -> Section:
    feeding: dict[str, list[tuple[float, float]]] = {}
    others: dict[str, list[tuple[float, float]]] = {}
    for before, pulse in pairwise([pulses[0]._replace(time=span[0]), *pulses]):
        start = before.time if pulse.time - before.time < GAP else pulse.time - PULSE
        for spells, nodes in ((feeding, pulse.feeding), (others, pulse.also_awake)):
            for node in nodes:
                own = spells.setdefault(node, [])
                began = own.pop()[0] if own and own[-1][1] == start / 86400 else start / 86400
                own.append((began, pulse.time / 86400))
    names = sorted(feeding.keys() | others.keys())
    return sections.who_was_awake(others, feeding, names, lambda axes: _clock_axis(axes, *span))


def _clock_axis(axes: Axes, start: float, stop: float) -> None:
    """For times in days since 1970, as matplotlib counts them."""
    zone = datetime.fromtimestamp(stop).astimezone().tzinfo
    ticks = dates.AutoDateLocator(zone, minticks=3)
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone))
    axes.set(xlim=(start / 86400, stop / 86400), xlabel=f"time ({zone})")
