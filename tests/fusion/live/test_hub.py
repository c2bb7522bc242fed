"""The live center without a network or a clock: a month's troubles in a moment."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from faulty_stamps import CASES, Case, messages
from hub_bench import START, Bench
from plant import FEED, NAMES, PLANTED

from fusion.errors import InputError
from fusion.live import overview
from fusion.live.config import CommandTable
from fusion.live.dashboard.metrics import Metrics
from fusion.live.feeds.devices import order
from fusion.protocol.messages import Block, State, Status
from fusion.results.wording import live_closing_lines


@pytest.mark.parametrize("phase", [0, 13, 40, 75, 90, 99])
def test_the_planted_pair_is_alone_awake_within_15_seconds(phase):
    bench = Bench()
    bench.tick = phase
    bench.run(14)
    assert bench.streaming == PLANTED
    bench.run(10)
    assert bench.snr_db(8) > 13


CLOCKS = {
    "seconds": lambda name, now: now,
    "nanoseconds": lambda name, now: round(now * 1e3) * 10**6,
    "uptime that wraps": lambda name, now: round(1e3 * (now - START) - 30_000) % 2**32,
    "uptime that restarts": lambda name, now: round(1e3 * ((now - START) % 30)),
    "1970, then NTP": lambda name, now: round(1e3 * (now if now > START + 30 else now - START)),
    "a step back": lambda name, now: round(1e3 * (now - 3600 * (now > START + 30))),
    "a fast clock": lambda name, now: round(1e3 * (START + (now - START) * 1.002)),
}


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("fault", [*CLOCKS, "no timestamp"])
def test_the_stream_outlives_each_clock_fault(fault):
    bench = Bench(rest=FEED if fault in CLOCKS else FEED.replace('time = "ts"', ""))
    bench.stamp = CLOCKS.get(fault, bench.stamp)
    bench.run(55)
    assert bench.streaming == PLANTED and bench.snr_db(12) > 12
    indices = [output["index"] for output in bench.outputs]
    assert indices == sorted(set(indices))


def test_glitches_between_grid_points_win_nothing():
    bench = Bench()
    bench.stamp = lambda name, now: round(1000 * now) - 9
    bench.spoil = lambda values: values + 1e5 * (np.arange(8) < 3) * (bench.tick % 200 == 50)
    bench.run(30)
    assert bench.streaming == PLANTED and bench.snr_db(12) > 12
    assert bench.view.dropped["glitches"] >= 7


class Batches(Bench):
    """The same signals, `slow` times slower, and `size` samples to a message."""

    def __init__(self, slow, size):
        self.slow, self.size, self.held = slow, size, {name: [] for name in NAMES}
        super().__init__(rest=FEED.replace("rate = 50", f"rate = {50 / slow}"), survey=4 * slow)

    @property
    def now(self):
        return START + self.slow * self.tick / 50

    def send(self, on, values):
        if self.tick % 25 == 0:
            self.hub.receive("plant/state", b"on" if on else b"off", False, self.now)
        for number, (name, held) in enumerate(self.held.items()):
            held += [{"ts": 1000 * self.now, "x": values[name]}] * self.awake[name]
            if held and (self.tick + 7 * number) % self.size == 0:
                self.hub.receive(
                    f"plant/{name}/vibration", json.dumps(held).encode(), False, self.now
                )
                held.clear()


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(("slow", "size"), [(1, 50), (50, 1), (500, 1), (10, 5)])
def test_slow_devices_and_batches(slow, size):
    bench = Batches(slow, size)
    bench.run(40)
    assert bench.streaming == PLANTED
    recent = [o for o in bench.outputs if o["index"] > bench.outputs[-1]["index"] - 800]
    on, off = (
        np.hstack([o["y"][0] for o in recent if o["state"] == s]) for s in ("target", "noise")
    )
    assert len(on) + len(off) > 750 and 10 * np.log10(on.var() / off.var()) > 12


class Stamped(Bench):
    """The eight devices of `faulty_stamps`."""

    def __init__(self, case, seed=0, out=None):
        super().__init__(case.fusion, case.feed, out=out)
        self.coming, self.sent = messages(case, START, 60, seed)[::-1], set()

    def send(self, *_):
        """A device sends what it took while it was awake, however late that arrives."""
        while self.coming and self.coming[-1].time <= self.now + 0.01:
            time, arrives, node, serial, topic, payload = self.coming.pop()
            if not arrives and self.awake.get(node, True):
                self.sent.add(serial)
            elif arrives and serial in self.sent:
                self.hub.receive(topic, payload, False, time)


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("case", CASES)
def test_stamps_as_devices_send_them(case):
    bench = Stamped(CASES[case])
    bench.run(45)
    assert bench.hub.center.chosen == PLANTED
    bench.outputs = [o for o in bench.outputs if o["index"] < 50 * (bench.now - 4)]
    assert bench.snr_db(24) > 10


@pytest.mark.parametrize("time", ["date", "counter", None])
def test_devices_at_a_quarter_of_the_rate_are_named_with_their_rate(time, caplog):
    bench = Stamped(Case(rates=(12.5, 12.5), time=time))
    bench.run(8)
    said = re.search(r"m. sends (\S+) samples a second, but feed.rate is 50", caplog.text)
    assert float(said[1]) == pytest.approx(12.5, abs=0.15) and caplog.text.count(" sends ") == 1
    assert "samples a second, but feed.rate is 50" in bench.view.waiting_for
    assert bench.view.dropped["other rate"]


def test_offsets_are_shown_and_a_step_is_logged_with_its_node(caplog, tmp_path):
    caplog.set_level("INFO")
    bench = Stamped(CASES["a step of 30 ms"], out=tmp_path)
    bench.run(40)
    nodes = {node.name: node for node in bench.view.nodes}
    assert nodes["m5"].offset_s - nodes["m2"].offset_s == pytest.approx(0.03, abs=0.001)
    said = r"(m5 now comes 0.0[23]. s later|m2 now comes 0.0[23]. s earlier): its clock jumped, or"
    assert re.search(said, caplog.text) and "the clock of" not in caplog.text
    figures = overview.summary(bench.hub, bench.now, True)
    m5 = nodes["m5"]
    assert figures["clocks"]["m5"] == {"offset_s": m5.offset_s, "drift_ppm": m5.drift_ppm}
    assert "Clocks" in bench.stop()


def test_a_moving_source_does_not_silence_the_warning_of_a_clocks_jump(caplog):
    narrator = Bench().hub.narrator
    narrator.new_delay("m2", 0.004, 100)
    for now in (130, 140):
        narrator.clock_jump("m2", 3600, now)
    assert caplog.text.count("the clock of m2 jumped forward") == 1


@pytest.mark.parametrize("seconds", [-3600, -1.5, -0.5, 0.5, 3600])
def test_a_clock_that_jumps_is_logged_with_its_node_and_not_as_missing(seconds, caplog):
    bench = Bench()
    bench.stamp = lambda name, now: 1000 * (now + seconds * (name == "m2" and now > START + 16))
    bench.run(21)
    way, size = re.search(r"the clock of m2 jumped (\w+) by (\S+) s", caplog.text).groups()
    assert {"forward": 1, "back": -1}[way] * float(size) == pytest.approx(seconds, abs=0.005)
    assert "missing" not in caplog.text


def test_it_says_what_it_waits_for():
    bench = Bench()
    assert bench.view.waiting_for == "data on plant/+/vibration" and bench.view.phase == "start"
    bench.dead = set(NAMES[1:])
    bench.run(2, states=False)
    assert bench.view.waiting_for == "more nodes: 1 found, for a budget of 2"
    bench.dead = set()
    bench.run(3, states=False)
    assert "no state is set" in bench.view.waiting_for
    bench.hub.set_state("noise", bench.now)
    bench.run(6, states=False)
    assert bench.view.waiting_for.startswith("4 s more of the target state; only the noise state")
    assert bench.view.phase == "look"
    bench.run(12)
    assert bench.view.waiting_for == "" and bench.view.phase == "rest"
    assert {node.name for node in bench.view.nodes if node.state == "feeding"} == PLANTED


@pytest.mark.long
def test_a_device_may_join_late_die_and_return():
    bench = Bench("overhead = 1")
    bench.dead = {"m5"}
    bench.run(30)
    assert "m5" not in bench.hub.center.chosen
    for _ in range(2):
        bench.dead = set()
        bench.run(120)
        assert bench.hub.center.chosen == PLANTED
        bench.dead = {"m5"}
        bench.run(60)
        states = {node.name: node.state for node in bench.view.nodes}
        assert states["m5"] == "lost" and list(states.values()).count("feeding") == 2


def test_the_cap_holds_once_devices_are_discovered_and_after_a_stop():
    bench = Bench("peak = 4\noverhead = 1")
    bench.run(1)
    bench.run(150)
    assert bench.most == 4 and "m2" in bench.hub.center.chosen
    before = bench.streaming
    bench.act(farewell := bench.hub.farewell())
    assert bench.streaming == before and not json.loads(farewell[0].payload)["wake"]


def test_without_commands_the_others_are_only_ignored():
    bench = Bench(rest=FEED.split("[command]")[0])
    bench.run(25)
    assert len(bench.streaming) == 8 and bench.snr_db(8) > 13
    assert [node.state for node in bench.view.nodes].count("ignored") == 6


def test_the_budget_can_be_changed_while_it_runs():
    bench = Bench()
    bench.run(16)
    for wrong in (9, 0, 2.5, float("nan")):
        with pytest.raises(InputError):
            bench.hub.set_budget(wrong, bench.now)
    bench.hub.set_budget(3, bench.now)
    bench.run(5)
    assert len(bench.streaming) == 3 and bench.streaming > PLANTED


def test_a_flood_on_one_topic_is_counted_and_spares_the_rest(caplog):
    bench = Bench()
    bench.run(16)
    for _ in range(8):
        for _ in range(5000):
            bench.hub.receive("plant/m0/vibration", b"{", False, bench.now)
        bench.run(1)
    assert bench.snr_db(8) > 13 and bench.view.dropped["flood"] > 20_000
    assert caplog.text.count("flood") == 1


@pytest.mark.parametrize("damage", [lambda raw: b"", lambda raw: raw[:-40], lambda raw: raw[::-1]])
def test_a_damaged_state_is_set_aside(tmp_path, damage):
    bench = Bench(save=tmp_path / "state")
    bench.run(16)
    for name in ("state.damaged", "state.damaged1"):
        bench.save.write_bytes(spoilt := damage(bench.hub.dump() or b"x" * 50))
        bench.restart()
        assert (tmp_path / name).read_bytes() == spoilt and not bench.save.exists()


def test_a_restart_filters_at_once_unless_the_settings_differ(tmp_path):
    bench = Bench(save=tmp_path / "state")
    bench.run(20)
    bench.save.write_bytes(bench.hub.dump())
    before = bench.hub.center.filter.weights
    bench.restart()
    assert bench.hub.center.filter.weights == pytest.approx(before, rel=0.1)
    bench.run(1.1)
    assert bench.outputs[-1]["index"] > 50 * (bench.now - 1.1)
    bench.run(8)
    assert bench.snr_db(8) > 12 and bench.most == 2 and len(bench.view.nodes) == 8

    other = Bench("lags = 2", save=bench.save)
    assert [path.name for path in tmp_path.iterdir()] == ["state.old"]
    other.awake = dict.fromkeys(NAMES, False)
    other.act(other.hub.connected(other.now))
    assert other.streaming == set(NAMES)


def test_a_restart_with_frames_keeps_the_filter_and_its_reference(tmp_path):
    bench = Bench("frame = 0.32", save=tmp_path / "state", survey=8)
    bench.run(40)
    bank = bench.hub.center._planner.adaptive.bank
    (other,) = PLANTED - {bank.whole.reference}
    before = bank.whole = replace(bank.whole, reference=other)  # not what a new filter would take
    bench.save.write_bytes(bench.hub.dump())
    bench.restart()
    after = bench.hub.center.filter
    assert after.reference == other
    assert np.linalg.norm(after.wiener - before.wiener) < 0.2 * np.linalg.norm(before.wiener)
    bench.run(2)
    assert bench.outputs[-1]["index"] > 50 * (bench.now - 2) and bench.most == 2

    Bench("frame = 0.64", save=bench.save, survey=8)
    assert [path.name for path in tmp_path.iterdir()] == ["state.old"]


def test_a_forced_period_goes_on_after_a_restart(tmp_path):
    bench = Bench("reselect_every = 30", save=tmp_path / "state")
    bench.run(16)
    bench.save.write_bytes(bench.hub.dump())
    bench.restart()
    bench.run(50)
    assert [selection.why for selection in bench.view.decisions] == ["period"]


def test_a_name_stays_text_in_a_command():
    table = CommandTable(topic="cmnd/{node}/set", sleep='{"id":"{node}"}', wake="ON")
    topic, payload, *_ = order(table, 'a/#"', awake=False)
    assert (topic, json.loads(payload)) == ('cmnd/a%2F%23"/set', {"id": 'a/#"'})


class OwnNodes(Bench):
    """Nodes of our own protocol that never sleep, and count samples from `origin`."""

    def __init__(self, origin, drift):
        self.origin, self.drift, self.held = origin, drift, []
        super().__init__(rest="")

    @property
    def now(self):
        return START + self.tick / 50 * self.drift

    def send(self, on, values):
        index = self.origin + self.tick
        messages = [Status(node=n, boot=1, awake=True, rate=50) for n in PLANTED if self.tick == 1]
        if self.tick % 100 in (0, 1):
            messages.append(State(state="target" if on else "noise", index=index))
        self.held.append(values)
        if (index + 1) % 25 == 0:
            for name in sorted(PLANTED):
                samples = np.array([[row[name] for row in self.held]])
                messages.append(Block(name, 1, index + 1 - len(self.held), 0, samples))
            self.held = []
        for message in messages:
            late = self.chance.uniform(0, 0.1)
            self.hub.receive(*self.hub.wire.encode(message), False, self.now + late)


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(("origin", "drift"), [(50 * int(START), 1), (7, 1), (0, 0.97), (0, 1.03)])
def test_our_own_nodes_may_count_from_anywhere_and_drift(origin, drift):
    bench = OwnNodes(origin, drift)
    bench.run(300)
    assert bench.snr_db(40) > 12
    if drift == 1:  # else the SNR dips at each new shift, and the two windows differ
        assert bench.view.snr_db == pytest.approx(bench.snr_db(40), abs=1.5)
    assert [node.rate for node in bench.view.nodes] == pytest.approx([50 / drift] * 2, rel=0.02)


@pytest.mark.parametrize("rate", [1e-300, 1e300])
def test_a_status_with_an_absurd_rate_starts_nothing(rate):
    hub = Bench(rest="").hub
    hub.receive(*hub.wire.encode(Status(node="a", boot=1, rate=rate)), False, START)
    assert hub.center is None and hub.drop.counts.total() == 1


def test_a_node_is_not_expected_before_its_first_sample():
    feed, first = Bench(rest="").hub.feed, 50 * int(START) + 1
    woke = feed.wire.encode(Status(node="a", boot=1, awake=True, since=first, rate=50))
    assert feed.receive(*woke, False, START)[0].since >= first
    block = feed.wire.encode(Block("a", 1, first - 100, 0, np.zeros((1, 25))))
    feed.receive(*block, False, START - 1.48)
    assert feed.receive(*woke, False, START)[0].since == first


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(
    "word, seen, other", [(b"on", "target", "noise"), (b"off", "noise", "target")]
)
def test_a_feed_with_one_state_says_that_it_waits_for_the_other(word, seen, other):
    bench = Bench()
    bench.hub.receive("plant/state", word, False, bench.now)
    bench.run(70, states=False)
    said = bench.view.waiting_for
    assert said.startswith(f"4 s more of the {other} state; only the {seen} state has occurred")
    assert "plant/state" in said


def test_a_collapse_is_shown_until_the_center_has_announced_what_is_left(caplog):
    bench = Bench()
    bench.run(30)
    assert (bench.view.verdict, bench.view.warning) == ("target found", "")
    assert bench.view.expected_db == pytest.approx(bench.snr_db(16), abs=2)
    closing = "\n".join(live_closing_lines(overview.summary(bench.hub, bench.now, True)))
    typical = re.search(r"measured since the start, and typically (\S+) dB", closing)[1]
    assert float(typical) == pytest.approx(bench.snr_db(16), abs=1)
    bench.spoil = lambda values: bench.chance.normal(size=len(values))
    bench.run(10)
    assert bench.view.verdict == "collapsed" and bench.view.measured_db < 3
    lines = live_closing_lines(overview.summary(bench.hub, bench.now, True))
    assert lines[0].startswith("Expected:") and "collapsed" in lines[1]
    bench.run(60)
    assert (bench.view.verdict, bench.view.expected_db) == ("no target", 0)
    assert caplog.text.count("the measured SNR has collapsed") == 1


def test_a_run_that_only_went_on_with_a_saved_filter_closes_with_its_figure(tmp_path):
    bench = Bench(save=tmp_path / "state")
    bench.run(20)
    expected_db = bench.view.expected_db
    bench.save.write_bytes(bench.hub.dump())
    bench.restart()
    bench.run(2)
    lines = live_closing_lines(overview.summary(bench.hub, bench.now, True))
    assert lines[0] == f"Expected: {expected_db:.1f} dB GRQ on new samples (from the saved state)"


def test_on_pure_noise_the_log_and_the_metrics_say_that_no_target_was_found(caplog):
    bench = Bench()
    bench.spoil = lambda values: bench.chance.normal(size=len(values))
    bench.run(25)
    assert caplog.text.count("no target found: the choice is no better than chance") == 1
    metrics = {metric.name: metric.samples for metric in Metrics(bench.view).collect()}
    assert metrics["wakeset_expected_grq_db"][0].value == 0
    assert [s.labels["verdict"] for s in metrics["wakeset_verdict"] if s.value] == ["no target"]
