"""The parts of a report that say what a run's SNR cost, and what else could have been had."""

from typing import Any

from matplotlib.figure import Figure

from fusion.results.page import BLUE, GREY, Section, legend_below, svg
from fusion.results.sections import LISTED
from netsim.score.recovery import NEAR

BASELINES = {
    "all_awake": "all nodes awake",
    "first_set": "the first set, kept",
    "random_set": "a random set",
}


def _db(figures: dict[str, Any], key: str) -> str:
    return "" if figures.get(key) is None else f"{figures[key]:.2f}"


def baselines(summary: dict[str, Any], labelled: bool) -> Section | None:
    if not summary["baselines"]:
        return None
    policies = {"this run": summary} | {BASELINES[k]: v for k, v in summary["baselines"].items()}
    columns = {"SNR (dB)": "snr_db", "regret (dB)": "regret_db"}
    columns = {title: key for title, key in columns.items() if key in summary}
    told = ""
    if "states_decided" in summary:
        told = " They are told the states that this run found."
        if labelled:
            told = " They are told the true states, which this run had to find."
    return Section(
        "Beside simpler policies",
        "Each has the center's adaptive filter on the same samples, over a perfect link. "
        f"All nodes awake is over the budget, so it can beat the optimum.{told}",
        header=["policy", *columns],
        rows=[[name, *(_db(of, key) for key in columns.values())] for name, of in policies.items()],
    )


def events(summary: dict[str, Any]) -> Section | None:
    if not summary["events"]:
        return None
    header, text = ["time (s)", "event"], ""
    rows = [[f"{event['at']:g}", event["event"]] for event in summary["events"]]
    if "regret_db" in summary:
        header.append("recovery (s)")
        text = f"Recovery is the time until the regret is back under {NEAR:g} dB."
        for row, event in zip(rows, summary["events"], strict=True):
            seconds = event["recovery_s"]
            row.append(
                "not before the next event or the end" if seconds is None else f"{seconds:.3g}"
            )
    return Section("Events", text, header=header, rows=rows)


def clock_steps(summary: dict[str, Any]) -> Section | None:
    if not (steps := summary["clock_steps"]):
        return None
    text = "When a node's signal came earlier or later than before, and by how much."
    text += " Its clock had jumped, or a source had moved."
    if len(steps) > LISTED:
        text += f" These are the last {LISTED}; summary.json has all."
    rows = [[f"{s['at']:g}", s["node"], f"{s['step_s'] * 1e3:+.3f}"] for s in steps[-LISTED:]]
    return Section("Jumps of offsets", text, header=["time (s)", "node", "jump (ms)"], rows=rows)


def lifetime(hours: float) -> str:
    return f"{hours / 24:,.0f} days" if hours > 240 else f"{hours:.3g} h"


def energy(summary: dict[str, Any]) -> Section:
    names, node = list(summary["energy"]), summary["scenario"]["node"]
    figure = Figure((9, 2.6))
    axes = figure.subplots()
    for chosen, colour, label in ((True, BLUE, "chosen at the end"), (False, GREY, "not chosen")):
        places = [c for c, name in enumerate(names) if (name in summary["sensors"]) == chosen]
        joules = [summary["energy"][names[c]]["joules"] for c in places]
        axes.bar(places, joules, color=colour, label=label)
    step = -(-len(names) // 64)
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90, fontsize=7.5)
    axes.set(ylabel="energy (J)", xlim=(-0.8, len(names) - 0.2))
    axes.grid(False, axis="x")
    legend_below(figure)
    changed = " as [radio] changes it," * bool(summary["scenario"].get("radio"))
    text = f"With the {node['radio']} radio{changed} and {node['battery']:g} mAh"
    if hours := summary["battery_life_h"]:
        text += f", the first battery is empty after {lifetime(hours)}"
    return Section("Energy", f"{text}.", svg(figure))
