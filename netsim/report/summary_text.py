"""A summary in a few sentences, for the terminal and for the top of the report."""

from typing import Any

from fusion.results import wording

BASES = {
    "truth": "on the true covariances",
    "measured": "measured as output power in the target state over that in the noise state",
    "found": "measured between the states that the center found itself (which flatters)",
    "estimated": "the center's in-sample figure, since the output covers only one state",
}


def snr(summary: dict[str, Any]) -> str:
    if summary["snr_db"] is None:
        return "none yet: there was no output"
    words = f"{summary['snr_db']:.1f} dB, {BASES[summary['snr_basis']]}"
    if summary["scenario"]["fusion"].get("frame"):
        words += f", {wording.BY_FREQUENCY}"
    if "optimum_db" in summary:
        best = "the optimum" if summary["optimum_proved"] else "the best set known"
        if summary["scenario"]["fusion"].get("bitrate"):
            best += " for as many nodes, unquantised,"
        words += f"; {best} gives {summary['optimum_db']:.1f} dB"
    return words


def saved(summary: dict[str, Any]) -> float:
    return 1 - summary["bytes"] / max(summary["all_awake_bytes"], 1)


def traffic(summary: dict[str, Any]) -> str:
    share = saved(summary)
    against = f"{share:.0%} saved against" if share >= 0 else f"{-share:.0%} more than"
    rate = summary["kbit_per_s"]
    return (
        f"{rate:,.{2 if rate < 100 else 0}f} kbit/s, {against} all {summary['nodes']} nodes awake "
        f"({summary['mean_streams']:.1f} streams on average)"
    )


def sound_scores(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Whatever has `stoi` and `si_sdr_db`, by its name."""
    if not (best := summary.get("best_microphone")):
        return {}
    scored = {"the output": summary, f"the best microphone ({best['node']})": best}
    if "stoi" in (awake := summary["baselines"].get("all_awake", {})):
        scored["all nodes awake"] = awake
    return scored


def sound_lines(summary: dict[str, Any]) -> list[str]:
    lines, scored = [], sound_scores(summary).items()
    for label, key, form in (("STOI:", "stoi", "{:.2f}"), ("SI-SDR:", "si_sdr_db", "{:.1f} dB")):
        parts = [f"{form.format(of[key])} for {name}" for name, of in scored if of[key] is not None]
        if parts:
            seconds = f"{summary['sound_seconds']:.3g}"
            lines.append(f"{label:<10}{', '.join(parts)}, over the last {seconds} s")
    return lines


def states(summary: dict[str, Any]) -> str:
    if (first := summary["states_first_found_s"]) is None:
        return "none found yet"
    words = f"first found at {first:,.1f} s; {summary['states_decided']:.0%} of the samples decided"
    if (agreement := summary["states_agreement"]) is None:
        return f"{words}, with no labels to compare"
    truth = "the labels" if "recording" in summary["scenario"] else "the truth"
    return f"{words}, and {agreement:.1%} of those agree with {truth}"


def closing_lines(summary: dict[str, Any]) -> list[str]:
    found = [f"States:   {states(summary)}"] if "states_decided" in summary else []
    scores = [*sound_lines(summary), *found]
    return wording.closing_lines(summary, snr(summary), traffic(summary), scores)
