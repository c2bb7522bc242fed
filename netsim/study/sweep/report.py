"""A sweep's report.html, and its figures as files."""

import math
from typing import Any

from fusion.results.page import Page, Section, styled
from netsim.report.costs import lifetime
from netsim.report.summary_text import BASES
from netsim.study.estimate import plus_minus
from netsim.study.sweep.figures import BUDGET, SOUND, Figures
from netsim.study.sweep.grid import Grid, described, shown
from netsim.study.sweep.settings import Setting, answers, gather, pareto, sound_figures

FRONT = "The optimum is drawn at the traffic of the first curve that has it."
SHARED = (
    "This is the life if the nodes shared the load. A node that is always chosen empties sooner: "
    "see battery_life_h in results.csv."
)
HEARD = (
    "Over the end of each run. Where the best microphone or all awake differs between settings, "
    "grey shows its range."
)
LISTED = 1000  # rows of a table


def report(grid: Grid, rows: list[dict[str, Any]], title: str) -> dict[str, str | bytes]:
    """By file name."""
    settings = gather(grid, rows)
    page = Page(title, [*answers(settings), f"{grid}."])
    files: dict[str, str | bytes] = {}
    if failed := [row for row in rows if row["error"]]:
        page.lead.append(f"{len(failed)} of them failed, and are left out of the figures.")
    if chance := sum(row["verdict"] == "no target" for row in rows):
        page.warning = f"in {chance} of {len(rows)} points, no target was found"
    if settings:
        with styled():
            for name, heading, text, svg in _figures(grid, settings):
                files[f"figure-{name}.svg"] = svg
                page.sections.append(Section(heading, text, svg))
        page.sections.append(_table(settings))
    if failed:
        causes = [[described({k: row[k] for k in grid.axes}), row["error"]] for row in failed]
        page.sections.append(Section("Failed", header=["point", "cause"], rows=causes[:LISTED]))
    return files | {"report.html": page.html()}


def _figures(grid: Grid, settings: list[Setting]) -> list[tuple[str, str, str, bytes]]:
    figures = Figures(grid, settings)
    seeds = max(len(setting.rows) for setting in settings)
    row = next(iter(settings[0].rows.values()))
    text = f"SNR is {BASES[row['snr_basis']]}. "
    if seeds == 1:
        text += "There is one seed, so there are no confidence bands."
    else:
        text += (
            f"Bands are 95% intervals over {seeds} seeds. They are for comparing settings: all "
            "see the same signals, so each seed's own level is left out."
        )
    made = [
        (name, f"{SOUND[name]} against traffic", HEARD, figures.sound_against_traffic(name))
        for name in sound_figures(settings)
    ]
    text += "" if settings[0].running else f" {FRONT}"
    made.append(("traffic", "SNR against traffic", text, figures.against_traffic()))
    if all(setting.budget for setting in settings):
        made.append(("budget", "SNR against the budget", "", figures.against_budget()))
    made.append(("battery", "SNR against battery life", SHARED, figures.against_battery()))
    key, has_truth = figures.along, not any(math.isnan(s.mean("regret_db")) for s in settings)
    if key and has_truth:
        text = "Regret is the dB under the optimum for the same budget, with plain 95% intervals."
        made.append(("regret", f"Regret against {key}", text, figures.against_key(regret=True)))
    if key and key != BUDGET:
        made.append(("key", f"SNR against {key}", "", figures.against_key(regret=False)))
    text = "The share of time in the chosen set, averaged over seeds and the other keys."
    return [*made, ("sensors", "How often each sensor is chosen", text, figures.chosen())]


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
            lifetime(setting.mean("mean_battery_life_h")),
            "yes" if setting in front else "",
        ]
        for setting in sorted(settings, key=lambda setting: setting.traffic)[:LISTED]
    ]
    header = [*keys, "GRQ expected (dB)", "SNR (dB)", "under all awake"]
    header += [*(SOUND[name] for name in sound), "kbit/s", "streams", "battery", "Pareto"]
    return Section("The settings, cheapest first", header=header, rows=rows)
