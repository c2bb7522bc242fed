"""A sweep's report.html, and its figures as files."""

import math
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from fusion.results.page import Page, Section, pdf, styled, svg
from netsim.report.costs import lifetime
from netsim.report.summary_text import BASES
from netsim.study.estimate import plus_minus
from netsim.study.sweep.figures import BUDGET, SOUND, Figures
from netsim.study.sweep.grid import Grid, described, shown
from netsim.study.sweep.settings import SAME_DB, Setting, answers, gather, pareto, sound_figures

FRONT = (
    "Traffic includes all overhead. Full markers are the Pareto front: the working settings that "
    f"gain over {SAME_DB} dB on every cheaper one of the front."
)
DODGED = "Points that would hide each other are moved a little sideways."
REFERENCES = (
    "The optimum, the first set (kept for the whole run) and a random set are drawn above or "
    "below the setting whose budget they have."
)
BATTERY = (
    "The time until the first node's battery is empty, at the power that it drew in the run. "
    "A node that is always chosen lasts no longer with a smaller budget."
)
HEARD = (
    "Over the end of each run. Where the best microphone or all awake differs between settings, "
    "grey shows its range."
)
LISTED = 1000  # rows of a table


def report(
    grid: Grid, rows: list[dict[str, Any]], title: str, printed: bool = False
) -> dict[str, str | bytes]:
    """By file name. If `printed`, each figure is also a PDF for a journal's column."""
    settings = gather(grid, rows)
    page = Page(title, [*answers(settings), f"{grid}."])
    files: dict[str, str | bytes] = {}
    if failed := [row for row in rows if row["error"]]:
        page.lead.append(f"{len(failed)} of them failed, and are left out of the figures.")
    if chance := sum(row["verdict"] == "no target" for row in rows):
        page.warning = f"in {chance} of {len(rows)} points, no target was found"
    if settings:
        with styled():
            for name, heading, text, figure in _figures(grid, settings):
                files[f"figure-{name}.svg"] = picture = svg(figure)
                page.sections.append(Section(heading, text, picture))
        if printed:
            with styled(column=True):
                for name, *_, figure in _figures(grid, settings):
                    files[f"figure-{name}.pdf"] = pdf(figure)
        page.sections.append(_table(settings))
    if failed:
        causes = [[described({k: row[k] for k in grid.axes}), row["error"]] for row in failed]
        page.sections.append(Section("Failed", header=["point", "cause"], rows=causes[:LISTED]))
    return files | {"report.html": page.html()}


def _figures(grid: Grid, settings: list[Setting]) -> Iterator[tuple[str, str, str, Figure]]:
    """The name, heading and text of each, and the figure in the style in force."""
    figures = Figures(grid, settings)
    for name in sound_figures(settings):
        yield name, f"{SOUND[name]} against traffic", HEARD, figures.against_traffic(name)
    yield "traffic", "SNR against traffic", _reading(settings), figures.against_traffic()
    if all(setting.budget for setting in settings):
        yield "budget", "SNR against the budget", "", figures.against_budget()
    yield "battery", "SNR against battery life", BATTERY, figures.against_battery()
    key, has_truth = figures.along, not any(math.isnan(s.mean("regret_db")) for s in settings)
    if key and has_truth:
        text = "Regret is the dB under the optimum for the same budget, with plain 95% intervals."
        yield "regret", f"Regret against {key}", text, figures.against_key("regret_db")
    if key and key != BUDGET:
        yield "key", f"SNR against {key}", "", figures.against_key("snr_db")
    text = "The share of time in the chosen set, averaged over seeds and the other keys."
    yield "sensors", "How often each sensor is chosen", text, figures.chosen()


def _reading(settings: list[Setting]) -> str:
    """How to read the figures of the SNR."""
    seeds = max(len(setting.rows) for setting in settings)
    row = next(iter(settings[0].rows.values()))
    bars = "There is one seed, so there are no error bars."
    if seeds > 1:
        bars = (
            f"Bars are 95% intervals over {seeds} seeds. They are for comparing settings: all "
            "see the same signals, so each seed's own level is left out."
        )
    text = f"SNR is {BASES[row['snr_basis']]}. {bars} {DODGED} {FRONT}"
    return text if row["random_set_snr_db"] is None else f"{text} {REFERENCES}"


def _table(settings: list[Setting]) -> Section:
    front, keys = pareto(settings), list(settings[0].values)
    sound = {name: 3 if name == "stoi" else 1 for name in sound_figures(settings)}  # decimals
    rows = [
        [
            *(shown(setting.values[key]) for key in keys),
            "" if math.isnan(expected := setting.mean("expected_db")) else f"{expected:.1f}",
            plus_minus(setting.mean("snr_db"), setting.margin("snr_db")),
            plus_minus(gap.mean, gap.margin) if (gap := setting.shortfall) else "",
            *(
                plus_minus(setting.mean(n), setting.margin(n), digits)
                for n, digits in sound.items()
            ),
            f"{setting.traffic:,.2f}",
            f"{setting.mean('mean_streams'):.1f}",
            lifetime(setting.mean("battery_life_h")),
            "yes" if setting in front else "",
        ]
        for setting in sorted(settings, key=lambda setting: setting.traffic)[:LISTED]
    ]
    header = [*keys, "GRQ expected (dB)", "SNR (dB)", "under all awake"]
    header += [*(SOUND[name] for name in sound), "kbit/s", "streams", "first battery", "Pareto"]
    return Section("The settings, cheapest first", header=header, rows=rows)
