"""The phrases that simulated and live runs share."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

from fusion.health.judgement import Fault

BY_FREQUENCY = "as a weighted mean of each frequency's dB"
FAULTS = {
    Fault.SILENT: "is lost (silent)",
    Fault.FROZEN: "is frozen at one value",
    Fault.CLIPPED: "is clipped",
    Fault.ERRORS: "sends error values",
    Fault.RUNAWAY: "is far over its usual level",
    Fault.RATE: "samples at another rate",
    Fault.CHANNELS: "has another number of channels than before",
}
REASONS = {  # by a selection's `why`
    "start": "first survey",
    "calibration": "calibration",
    "clock": "a node's offset jumped",
    "shortfall": "poor output",
    "change": "the signals changed",
    "failure": "a node failed",
    "budget": "new budget",
    "period": "scheduled survey",
    "return": "a node came online",
    "search": "follow-up survey",
    "routine": "routine survey",
}
BASES = {"measured": "measured", "estimated": "in-sample"}
MOST_NAMED = 8  # faulty nodes in a closing line


def in_db(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1f} dB"


def duration(seconds: float) -> str:
    for length, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


def fault_of(node: str, fault: str) -> str:
    return f"{node} {FAULTS[Fault(fault)]}"


def faults(summary: Mapping[str, Any]) -> str:
    named = [fault_of(*each) for each in summary["faults"].items()]
    more = [f"and {len(named) - MOST_NAMED} more"] if len(named) > MOST_NAMED else []
    return "; ".join(named[:MOST_NAMED] + more)


def expected(summary: Mapping[str, Any]) -> str:
    if summary["expected_db"] is None:
        return "unknown: no selection has been scored on held-out samples"
    fitted = summary["in_sample_db"]
    basis = "from the saved state" if fitted is None else f"{fitted:.1f} dB in-sample"
    return f"{summary['expected_db']:.1f} dB GRQ on new samples ({basis})"


def set_up(summary: Mapping[str, Any]) -> str:
    if not summary["setup_seconds"]:
        return "none"
    cost = (
        f"{summary['setup_seconds']:,.1f} s at {summary['setup_streams']:.1f} streams, "
        f"{summary['setup_bytes'] / 1000:,.1f} kB"
    )
    if summary["running_streams"] is None:
        return f"{cost}, which is the whole run"
    return (
        f"{cost}; then {summary['running_streams']:.1f} streams and "
        f"{summary['running_kbit_per_s']:,.2f} kbit/s"
    )


def link(kbit_per_s: float, streams: int, budget_fits: bool) -> str:
    at_once = f"{streams} nodes stream" if streams > 1 else "one node streams"
    words = (
        f"the link is the limit: it carries about {kbit_per_s:,.{int(kbit_per_s < 100)}f} kbit/s"
    )
    if budget_fits:
        return f"{words}, so at most {at_once} at once, and surveys take longer"
    return f"{words}, which is less than was asked for, so at most {at_once}"


def closing_lines(
    summary: Mapping[str, Any], snr: str, traffic: str, scores: Sequence[str] = ()
) -> list[str]:
    return [
        f"Expected: {expected(summary)}",
        *([f"Warning:  {summary['warning']}"] if summary["warning"] else []),
        *([f"Alarm:    {summary['alarm']}"] if summary.get("alarm") else []),
        f"Sensors:  {', '.join(summary['sensors']) or 'none chosen yet'}",
        *([f"Faults:   {faults(summary)}"] if summary["faults"] else []),
        f"SNR:      {snr}",
        *scores,
        f"Traffic:  {traffic}",
        *([f"Link:     {link(**summary['link'])}"] if summary["link"] else []),
        f"Set-up:   {set_up(summary)}",
    ]


def live_closing_lines(figures: Mapping[str, Any]) -> list[str]:
    snr = "none: there was no output"
    if figures["snr_db"] is not None:
        snr = f"{figures['snr_db']:.1f} dB, {BASES[figures['snr_basis']]}"
    if (typical := figures.get("typical_snr_db")) is not None:
        snr += f" since the start, and typically {typical:.1f} dB"
    traffic = (
        f"{figures['kbit_per_s']:,.2f} kbit/s "
        f"({figures['mean_streams']:.1f} of {figures['nodes']} streams on average)"
    )
    states = [f"States:   {_found_in_words(figures['found'])}"] if "found" in figures else []
    return closing_lines(figures, snr, traffic, states)


def _found_in_words(found: dict[str, float]) -> str:
    if not found["target_seconds"] + found["noise_seconds"]:
        return "none found, since nothing came and went"
    return (
        f"target for {found['target_seconds']:,.1f} s in {found['target_episodes']:,} episodes, "
        f"noise for {found['noise_seconds']:,.1f} s, "
        f"doubtful for {found['doubtful_seconds']:,.1f} s"
    )


def sentences(lines: list[str]) -> list[str]:
    """Closing lines for the top of a page, which shows warnings apart."""
    return [f"{line}." for line in lines if not line.startswith(("Warning:", "Alarm:"))]


def expected_tile(summary: Mapping[str, Any]) -> tuple[str, str]:
    return in_db(summary["expected_db"]), "GRQ expected"


def set_up_tile(summary: Mapping[str, Any]) -> tuple[str, str]:
    return f"{summary['setup_seconds']:,.0f} s", "set-up"


def one_state(seen: Set[str | None]) -> str:
    """Empty unless just one of the two states is among those seen."""
    if len(states := seen - {None}) != 1:
        return ""
    return f"only the {next(iter(states))} state has occurred, and choosing sensors needs both"
