"""A view of the center in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fusion.center.verdict import Kind
from fusion.live import drops
from fusion.live.dashboard.view import View
from fusion.protocol.messages import LABELS, NodeState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metrics(Collector):
    def __init__(self, view: View) -> None:
        self.view = view

    def collect(self) -> list[Metric]:
        parts = _gauges, _level, _found, _counters, _nodes
        return [metric for part in parts for metric in part(self.view)]


def _gauges(view: View) -> Iterator[Metric]:
    info = GaugeMetricFamily(
        "wakeset_info", "The network and its broker.", labels=["network", "broker"]
    )
    info.add_metric([view.network, view.broker], 1)
    yield info
    verdict = GaugeMetricFamily("wakeset_verdict", "1 for the present verdict.", labels=["verdict"])
    for kind in get_args(Kind):
        verdict.add_metric([kind], kind == view.verdict)
    yield verdict
    link = view.link_kbit_per_s
    for name, meaning, value in (
        ("expected_grq_db", "GRQ expected on new samples; 0 if unsure.", view.expected_db),
        ("measured_db", "GRQ of the output in its last episodes.", view.measured_db),
        ("warning", "1 while the verdict comes with a warning.", bool(view.warning)),
        ("alarm", "1 while an alarm is raised.", bool(view.alarm) if view.watches else None),
        ("level_excess_db", "The level over the usual one for its state.", view.excess_db),
        ("uptime_seconds", "Time since the center started.", view.time),
        ("broker_connected", "1 while the broker is connected.", view.connected),
        ("waiting", "1 while the center cannot make output yet.", bool(view.waiting_for)),
        ("budget", "The budget in force.", view.budget),
        ("snr_db", "SNR of the output, measured lately.", view.snr_db),
        ("estimated_snr_db", "In-sample GRQ of the filter, which flatters.", view.estimated_db),
        ("traffic_bytes_per_second", "Traffic received lately.", view.kbit_per_s * 125),
        ("mean_streams", "Mean number of nodes that are sending.", view.mean_streams),
        ("latency_seconds", "Delay of the output.", view.latency_s),
        ("busy_ratio", "Share of the time in which the center is computing.", view.busy),
        ("overloaded", "1 while the center cannot keep up with the messages.", bool(view.overload)),
        ("stream_limit", "The most nodes that an overloaded center reads.", view.stream_limit),
        ("link_limited", "1 while the link limits how many nodes stream.", bool(view.link)),
        ("link_capacity_bytes_per_second", "What a full link carries.", link and link * 125),
        ("bitrate_bytes_per_second", "The bitrate in force.", view.bitrate and view.bitrate / 8),
    ):
        # An unknown value has no sample: a zero would pass for a measurement.
        if value is not None:
            yield GaugeMetricFamily(f"wakeset_{name}", meaning, value)


def _level(view: View) -> Iterator[Metric]:
    if view.level_db is not None:
        meaning = "Power of the output in the last second; 0 is that of the noise state."
        level = GaugeMetricFamily("wakeset_level_db", meaning, labels=["state"])
        level.add_metric([view.level_state or "unknown"], view.level_db)
        yield level


def _found(view: View) -> Iterator[Metric]:
    if not view.finds_states:
        return
    found = GaugeMetricFamily("wakeset_found_state", "1 for the state found.", labels=["state"])
    for state in (*LABELS, None):
        found.add_metric([state or "unknown"], state == view.found)
    yield found
    yield GaugeMetricFamily("wakeset_searching", "1 during a search for states.", view.searching)


def _counters(view: View) -> Iterator[Metric]:
    for name, meaning, value in (
        ("received_messages", "Messages received.", view.messages),
        ("received_bytes", "Bytes received.", view.bytes),
        ("output_samples", "Samples of output made.", view.output_samples),
        ("selections", "Selections made.", view.selections),
        ("switches", "Selections that changed the set.", view.switches),
    ):
        yield CounterMetricFamily(f"wakeset_{name}", meaning, value)
    for unit in ("messages", "samples", "blocks"):
        meaning = f"{unit.capitalize()} lost or not used."
        dropped = CounterMetricFamily(f"wakeset_dropped_{unit}", meaning, labels=["cause"])
        for cause, count in view.dropped.items():
            if drops.unit(cause) == unit:
                dropped.add_metric([cause], count)
        yield dropped


def _nodes(view: View) -> Iterator[Metric]:
    counts = Counter(node.state for node in view.nodes)
    nodes = GaugeMetricFamily("wakeset_nodes", "Nodes in each state.", labels=["state"])
    for state in get_args(NodeState):
        nodes.add_metric([state], counts[state])
    rates = GaugeMetricFamily("wakeset_node_rate_hertz", "Samples a second.", labels=["node"])
    feeding = GaugeMetricFamily("wakeset_node_feeding", "1 if the node is in use.", labels=["node"])
    faults = GaugeMetricFamily(
        "wakeset_node_fault", "1 while the node has this fault.", labels=["node", "fault"]
    )
    states = GaugeMetricFamily(
        "wakeset_node_state", "1 for the state that the node is in.", labels=["node", "state"]
    )
    for node in view.nodes:
        states.add_metric([node.name, node.state], 1)
        if node.fault:
            faults.add_metric([node.name, node.fault.value], 1)
        rates.add_metric([node.name], node.rate)
        feeding.add_metric([node.name], node.state == "feeding")
    yield from (nodes, rates, feeding, faults, states)
    for name, meaning, values in (
        ("offset_seconds", "How far the node's clock is ahead.", [n.offset_s for n in view.nodes]),
        ("drift_ppm", "How fast the node's clock gains.", [n.drift_ppm for n in view.nodes]),
    ):
        clocks = GaugeMetricFamily(f"wakeset_node_clock_{name}", meaning, labels=["node"])
        for node, value in zip(view.nodes, values, strict=True):
            if value is not None:
                clocks.add_metric([node.name], value)
        yield clocks
