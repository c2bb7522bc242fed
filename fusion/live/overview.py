"""A live center at one moment: as the dashboard's view, and as a run folder's summary."""

from itertools import islice
from typing import Any

from fusion import bandpass
from fusion.center import Center
from fusion.center.planning import phases
from fusion.center.planning.search import FREE_SEARCH
from fusion.center.verdict import Verdict
from fusion.errors import InputError
from fusion.health.cleaning import offset_settling
from fusion.live import drops
from fusion.live.dashboard.view import NodeView, View
from fusion.live.hub import Hub
from fusion.protocol.messages import LABELS
from fusion.results import wording
from fusion.results.folder import common_summary

SLOW = 60.0  # seconds to the first output, from which on the wait is announced
PHASES = {  # as /api/view names them
    phases.Resting: "rest",
    phases.Surveying: "look",
    phases.Paused: "pause",
    phases.Selecting: "select",
    phases.Awaiting: "select",
    phases.Deciding: "select",
    phases.Switching: "handover",
}


def waiting_for(hub: Hub, connected: bool, now: float) -> str:
    """Empty while there is output."""
    reason = _obstacle(hub, connected, now)
    if not connected or hub.wrong_rate or (hub.center and hub.center.filter):
        return reason
    return reason and reason + _expected_wait(hub)


def _expected_wait(hub: Hub) -> str:
    """Empty unless the feed is slow."""
    tuning, feed = hub.feed.tuning, hub.config.feed
    if not tuning and feed:
        try:
            channels = {"any": len(feed.value or "x")}
            tuning = hub.config.fusion.resolved(feed.rate, channels, clean=True)
        except InputError:  # told once the channels are known
            return ""
    if not tuning:
        return ""
    settling = offset_settling(tuning.rate) * tuning.clean
    if tuning.band:
        settling = bandpass.settling(bandpass.design(tuning.band, tuning.rate))
    seconds = len(LABELS) * tuning.survey + settling / tuning.rate
    if seconds < SLOW:
        return ""
    return (
        f"; at {tuning.rate:.3g} samples a second, expect the first output about "
        f"{seconds / 60:.0f} min after the start, or later if one state is rare "
        f"(fusion.survey asks for {tuning.survey:.0f} s of each)"
    )


def _obstacle(hub: Hub, connected: bool, now: float) -> str:
    if not connected:
        return "the broker"
    wrong_rate = hub.wrong_rate and f"data at the stated rate; {hub.wrong_rate}"
    if not hub.center and hub.feed.refusal:
        return f"nodes that suit the config; {hub.feed.refusal}"
    if not (center := hub.center):
        return wrong_rate or f"data on {hub.topics[0][0]}"
    if now - hub.monitor.output_at < center.tuning.silence:
        return ""
    if wrong_rate:
        return wrong_rate
    if center.filter:
        return "data from the chosen nodes"
    kind, reason = center.waiting
    if kind == "search":
        return f"{reason}; {_search_cost(hub, center)}"
    if kind != "states":
        return reason
    if center.tuning.states:
        if hub.state:
            return f"{reason}; the state is set to {hub.state}: press Auto to have it found"
        return reason
    if only := wording.one_state(hub.states_seen):
        return f"{reason}; {only}: publish the other on {hub.topics[-1][0]} or press its button"
    if hub.state is None:
        return (
            f"{reason}; no state is set, so publish one on {hub.topics[-1][0]}, press a button, "
            'or set states = "auto" in [fusion] to have it found'
        )
    return reason


def _search_cost(hub: Hub, center: Center) -> str:
    if not hub.feed.can_sleep:
        return "the search adds no traffic, since the devices never sleep"
    tuning = center.tuning
    at_first = "all nodes" if tuning.peak is None else f"up to {tuning.peak:g} streams"
    later = f"{(1 + tuning.overhead) * hub.allowed:g} {'bit/s' if tuning.bitrate else 'streams'}"
    return (
        f"the search takes {at_first} for its first {FREE_SEARCH * tuning.horizon:g} s, "
        f"then at most {later} on average"
    )


def _dropped(hub: Hub) -> dict[str, int]:
    counts = hub.drop.counts + hub.center.counts if hub.center else hub.drop.counts
    return dict(sorted(counts.items()))


def _clocks(hub: Hub, center: Center, now: float) -> dict[str, dict[str, float]]:
    return {
        node: {
            "offset_s": float(clock.offset) + hub.feed.delays.handed_over(node),
            "drift_ppm": float(clock.drift),
        }
        for node, clock in sorted(center.clocks(now).items())
    }


def _stream_limit(hub: Hub) -> float | None:
    if not (limit := hub.shedder.limit).active:
        return None
    return hub.center.traffic.streams_within(limit.streams) if hub.center else limit.streams // 1


def view(hub: Hub, broker: str, connected: bool, now: float) -> View:
    center, monitor, history = hub.center, hub.monitor, hub.monitor.history
    nodes, verdict = [], center.verdict(now) if center else Verdict()
    narrow = center.traffic.narrow if center else None
    if center:
        clocks = _clocks(hub, center, now)
        for name, state in hub.bulletin.node_states(center).items():
            sending = name in center.streaming or not hub.feed.can_sleep
            rate = hub.feed.rate_of(name, now) if sending else 0.0
            fault, clock = center.peers[name].health, clocks.get(name, {})
            nodes.append(NodeView(name=name, state=state, fault=fault, rate=rate, **clock))
    flowing = center and now - monitor.output_at < max(center.tuning.silence, 2)
    level, alarm = monitor.last_level if flowing else None, hub.bulletin.alarm
    return View(
        network=hub.config.network,
        broker=broker,
        connected=connected,
        time=now - monitor.start,
        phase=PHASES[type(center.phase)] if center else "start",
        waiting_for=waiting_for(hub, connected, now),
        state=hub.state,
        finds_states=bool(hub.config.fusion.states),
        found=hub.announcer.last.state if hub.announcer and hub.announcer.last else None,
        searching=center.searching if center else False,
        budget=hub.budget,
        bitrate=hub.config.fusion.bitrate,
        whole_budget=not hub.config.fusion.costs,
        nodes=nodes,
        expected_db=verdict.expected_db,
        measured_db=verdict.measured_db,
        verdict=verdict.kind,
        warning=verdict.warning,
        level_db=level.level_db if level else None,
        level_state=level.state if level else None,
        watches=hub.config.alarm is not None,
        alarm=hub.bulletin.raised,
        excess_db=alarm.excess_db if alarm and level else None,
        has_report=monitor.archive is not None,
        overload=hub.shedder.warning,
        stream_limit=_stream_limit(hub),
        link=wording.link(*narrow) if narrow else "",
        link_kbit_per_s=narrow.kbit_per_s if narrow else None,
        busy=hub.shedder.busy,
        snr_db=monitor.snr_db,
        estimated_db=center.filter.grq_db if center and center.filter else None,
        kbit_per_s=monitor.points[-1][2] if monitor.points else 0.0,
        mean_streams=history.mean_streams(now - monitor.start),
        latency_s=monitor.latency,
        messages=history.messages.total() - history.messages["command"],
        bytes=sum(history.bytes().values()),
        output_samples=monitor.power.samples if monitor.power else 0,
        selections=history.selection_count,
        switches=history.switches,
        dropped=_dropped(hub),
        dropped_units=drops.UNITS,
        decisions=list(islice(reversed(history.selections), 50))[::-1],
        reasons=wording.REASONS,
        trace=list(monitor.trace),
        history=list(monitor.points),
    )


def summary(hub: Hub, now: float, complete: bool) -> dict[str, Any]:
    center, monitor = hub.center, hub.monitor
    assert center and monitor.power
    figures = common_summary(
        monitor.history, center, now, now - monitor.start, complete, len(center.peers)
    )
    figures["sensors"] = sorted(center.chosen)
    figures["snr_db"], figures["snr_basis"] = monitor.power.snr()
    figures["typical_snr_db"] = monitor.power.typical_snr()
    figures["clocks"] = _clocks(hub, center, now)
    if center.tuning.states:
        figures["found"] = {
            f"{state or 'doubtful'}_seconds": monitor.decided.samples[state] / center.tuning.rate
            for state in (*LABELS, None)
        } | {"target_episodes": monitor.target_episodes}
    # [mqtt] stays out: its URL may hold a password.
    config = hub.config.model_dump(exclude_none=True, exclude={"mqtt"})
    config["fusion"] = center.tuning.model_dump(exclude_none=True)
    return figures | {
        "alarm": hub.bulletin.raised,
        "started": monitor.archive.started if monitor.archive else monitor.start,
        "resumed": monitor.start,
        "losses": _dropped(hub),
        "config": config,
    }
