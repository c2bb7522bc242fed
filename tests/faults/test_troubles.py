"""Ordinary troubles, one at a time, each with what the center must do about it."""

import json
import logging
import math

import numpy as np
import pytest
from helpers import Spy, call
from hub_bench import Bench
from plant import FEED, PLANTED

from faults import run as running
from faults.nodes import START, Device
from faults.plan import Plan, Trouble
from fusion.live import overview
from fusion.live.dashboard.metrics import Metrics
from fusion.protocol.messages import Block, State, Status
from fusion.results.wording import live_closing_lines

both_kinds = pytest.mark.parametrize("devices", [False, True])


@pytest.fixture
def play(tmp_path, caplog):
    runs = []

    def play(seconds, *troubles, **plan):
        runs.append(run := running.Run(Plan(troubles=troubles, **plan), tmp_path))
        run.run(seconds)
        return run

    caplog.set_level(logging.INFO, "wakeset")
    yield play
    for run in runs:
        run.close()


def faults(run):
    return {node.name: node.fault for node in run.view().nodes if node.fault}


def closing_lines(run):
    return "\n".join(live_closing_lines(overview.summary(run.hub, run.now, True)))


@pytest.mark.long
def test_a_sensor_that_rattles_and_dies_is_replaced(play):
    run = play(1000, Trouble("rattle", 400, size=10), Trouble("die", 402), varies=4)
    assert run.regret_db() < 3 and list(faults(run).values()) == ["silent"]
    assert run.view().verdict == "target found" and run.hub.dump()


@pytest.mark.long
@both_kinds
def test_free_running_crystals_have_no_lifetime(play, devices, caplog):
    """They are poor ones, so that they leave the aligner's reach within the hour."""
    run = play(200, devices=devices, ppm=80, nodes=2, model="lags = 2")
    first = run.regret_db(8)
    run.run(3400)
    assert run.regret_db(8) < max(first + 1, 2) and "jumped" not in caplog.text
    fast, slow = (node.offset_s for node in run.view().nodes)
    assert fast - slow == pytest.approx(160e-6 * run.time, abs=0.05)


@pytest.mark.long
def test_an_outage_in_a_survey_is_not_billed(play, caplog):
    run = play(300)
    while run.view().phase != "look":
        run.run(1)
    run.run(2)
    credit, selections = run.hub.center.credit(run.now), len(run.selections)
    run.strike(Trouble("outage", run.time, 3600))
    run.run(60)
    assert run.view().verdict == "no output" and run.view().measured_db is None
    run.run(3541)
    assert run.hub.center.credit(run.now) == pytest.approx(credit, abs=10)
    run.run(120)
    assert len(run.selections) > selections and run.view().verdict == "target found"
    assert caplog.text.count("no output") == 1


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(("budget", "frozen"), [(1, 1), (3, 2), (3, 3)])
def test_sensors_that_freeze_are_replaced_even_if_most_do(play, budget, frozen):
    run = play(400, budget=budget)
    names = run.chosen[:frozen]
    for name in names:
        run.strike(Trouble("freeze", run.time, node=name))
    run.run(30)
    assert faults(run) == dict.fromkeys(names, "frozen") and run.output_at > run.time - 3
    assert len(run.chosen) == budget and not set(run.chosen) & set(names)
    assert f"{names[0]} is frozen" in closing_lines(run)


@pytest.mark.long
def test_a_faulty_sensor_is_tried_ever_less_often_and_taken_back_when_it_is_sound(play, caplog):
    run = play(1500, Trouble("freeze", 100, 1400))
    (name,) = faults(run)
    woke = [start for node, start, _ in run.hub.monitor.history.spells(1500) if node == name]
    assert 4 < len(woke) < 12 and caplog.text.count(f"{name} is frozen") == 1
    run.run(700)
    assert name in run.chosen and not faults(run) and f"{name} can be used again" in caplog.text


def test_a_sensor_that_runs_away_is_named(play, caplog):
    run = play(300, Trouble("runaway", 100, size=3))
    ((name, fault),) = faults(run).items()
    assert fault == "runaway level" and name not in run.chosen and "far over its" in caplog.text
    metrics = {metric.name: metric.samples for metric in Metrics(run.view()).collect()}
    assert [s.labels for s in metrics["wakeset_node_fault"]] == [{"node": name, "fault": fault}]
    assert metrics["wakeset_measured_db"][0].value == pytest.approx(run.view().snr_db, abs=2)


@pytest.mark.long
def test_the_bridges_runaway_sensor_is_not_taken_for_the_target(shared):
    files = sorted(map(str, (shared / "data" / "bridge").glob("*.npz")))
    recording = {"files": files, "target": "target", "noise": "noise"}
    run = Spy(recording=recording, fusion={"budget": 3, "lags": 3}, baselines=False)
    assert max(selection.expected_db or 0 for selection in run.selections) < 35
    assert "c22" not in run.center.chosen
    assert run.summary()["snr_db"] > 20 and run.summary()["measured_db"] > 6


@pytest.mark.long(quick=1)
@both_kinds
@pytest.mark.parametrize("size", [0.5, 20])
def test_error_values_never_reach_the_output(play, devices, size):
    run = play(900, Trouble("error", 0, node="n0", size=size), devices=devices, nodes=4)
    assert max(run.level(episode) for episode in range(10, 110)) < 40
    assert faults(run) == ({"n0": "error values"} if size > 1 else {}) and run.regret_db() < 3


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("length", [1, 6, 40])
@pytest.mark.parametrize("sensor", [1, 4, 5])
def test_error_values_in_a_recording_do_not_change_the_pair(tmp_path, sensor, length):
    rng, on = np.random.default_rng(0), np.arange(6000) // 100 % 2 == 0
    x, hum = rng.standard_normal((6, 6000)), 10 * rng.standard_normal(6000)
    x[0] += hum + 8 * rng.standard_normal(6000) * on
    x[1] += hum
    x[5] = np.rint(0.3 * x[5])
    x[sensor, (np.arange(6000) - 30) % 1000 < length] = 2147483647
    np.savez(tmp_path / "x.npz", data=x, rate=50, labels=2 - on)
    options = "--target", 1, "--noise", 2, "--budget", 2, "--json"
    found = json.loads(call("fusion", "select", tmp_path / "x.npz", *options).stdout)
    assert found["sensors"] == ["ch1", "ch2"]
    assert found["expected_db"] == pytest.approx(10 * np.log10(33), abs=1)


def test_a_new_scene_with_a_lower_optimum_is_no_lasting_collapse():
    bench = Bench()
    bench.run(30)
    before = bench.view.expected_db
    bench.spoil = lambda values: values + 3 * bench.chance.standard_normal(8)
    bench.run(60)
    assert (bench.view.verdict, bench.view.warning) == ("target found", "")
    assert bench.view.expected_db == pytest.approx(bench.snr_db(20), abs=2)
    assert bench.view.expected_db < before - 6


@pytest.mark.long
@both_kinds
def test_there_is_always_room_for_a_new_name(play, devices):
    run = play(100, devices=devices, nodes=3)
    kind = type(run.nodes[0])
    for wave in range(6 if devices else 22):
        visitors = [kind(0, run.plan, run.scene, run.send, f"v{wave}-{n}") for n in range(50)]
        for visitor in visitors:
            visitor.boot(run.time)
            for _ in range(3 * (kind is Device)):
                visitor.emit()
        run.run(70 if devices else 30)
    late = kind(2, run.plan, run.scene, run.send, "late")
    run.nodes.append(late)
    late.boot(run.time)
    run.run(10)
    assert "late" in run.hub.center.peers and "late" not in faults(run)


@pytest.mark.parametrize("kind", ["fail", "lose"])
def test_a_selection_that_fails_or_is_lost_is_asked_for_again(play, kind):
    run = play(95, Trouble(kind, 0, 100))
    assert not run.selections and "flat" not in run.view().waiting_for
    assert "the selection, which has failed" in run.view().waiting_for
    run.run(200)
    assert run.regret_db() < 1.5 and sum(node.awake for node in run.nodes) == 2


@both_kinds
def test_a_node_that_is_unplugged_is_lost_and_no_clock_is_blamed(play, devices, caplog):
    run = play(160, Trouble("die", 100), devices=devices, ppm=40)
    (name,) = faults(run)
    assert f"{name} is lost (silent)" in caplog.text and f"{name} is lost" in closing_lines(run)
    assert f"lost {name}" in run.selections[-1]["note"] and "clock" not in caplog.text


@pytest.mark.parametrize("stamps", ['time = "ts"\n', ""])
@pytest.mark.parametrize("still", [2, 8])
def test_a_busy_machine_blames_no_device(play, monkeypatch, stamps, still, caplog):
    monkeypatch.setattr(running, "DEVICES", running.DEVICES.replace('time = "ts"\n', stamps))
    run = play(200, Trouble("busy", 60, 100, size=still), devices=True)
    for blame in ("jumped", "backlog", "samples a second", "is lost"):
        assert blame not in caplog.text
    assert "overloaded" in caplog.text and run.output_at > run.time - 3


@pytest.mark.parametrize(("target", "noise", "kept"), [("off", "on", 0), ("ON", "idle", 1)])
def test_a_filter_is_not_restored_for_states_that_are_swapped(tmp_path, target, noise, kept):
    bench = Bench(save=tmp_path / "state")
    bench.run(20)
    bench.save.write_bytes(bench.hub.dump())
    table = FEED.replace('"on"\nnoise = "off"', f'"{target}"\nnoise = "{noise}"')
    assert Bench(rest=table, save=bench.save).hub.center.chosen == (PLANTED if kept else set())
    assert [path.name for path in tmp_path.iterdir()] == ["state" if kept else "state.old"]


def test_devices_that_sleep_before_the_first_filter_are_woken_after_a_crash(play):
    run = play(400, Trouble("fail", 0, 100), Trouble("restart", 95, 10), devices=True)
    assert len(run.view().nodes) == 6 and run.regret_db() < 1.5


@pytest.mark.parametrize("status_first", [True, False])
def test_a_node_at_another_rate_stays_out_until_it_has_the_right_one(play, status_first, caplog):
    run = play(5)

    def send(boot, rate):
        block = Block("x", boot, round(20 * (START + run.time)) - 20, 0, np.ones((1, 20)))
        messages = [Status(node="x", boot=boot, awake=True, rate=rate), block]
        for message in messages[:: 1 if status_first else -1]:
            run.hub.receive(*run.hub.wire.encode(message), False, run.now)
        run.run(1)

    send(1, 40)
    assert faults(run) == {"x": "other rate"} and "x samples at another rate" in caplog.text
    send(2, 20)
    assert not faults(run)


@pytest.mark.long(quick=1)
@both_kinds
@pytest.mark.parametrize("seconds", [0.08, -0.5, 0.9, 40])
def test_a_clock_that_jumps_by_any_amount_is_lined_up_again(play, devices, seconds):
    run = play(1100, Trouble("jump", 400, math.inf, size=seconds), devices=devices, nodes=4)
    assert run.regret_db() < 1.5


@pytest.mark.long
def test_a_restart_keeps_the_delays_that_drift_has_built_up(play):
    run = play(2300, Trouble("restart", 2200, 5), ppm=150, nodes=3, model="lags = 2")
    assert any(map(run.hub.feed.delays.shift, run.chosen)) and run.regret_db(4) < 2


@pytest.mark.long
def test_a_restart_does_not_bring_back_a_drift_that_was_set_right(play):
    run = play(1500, ppm=150, nodes=2, model="lags = 2")
    for node in run.nodes:
        node.jump((1 - node.pace) * run.time, run.time)
    run.run(300)
    run.strike(Trouble("restart", run.time, 5))
    run.run(45)
    assert run.regret_db(2) < 3


@pytest.mark.long
def test_a_state_on_unix_time_is_not_moved_by_the_nodes_drift(play):
    run = play(1500, ppm=150, nodes=2)
    state = State(state="target", index=round(20 * run.now) - 10)
    assert any(map(run.hub.feed.delays.shift, run.chosen))
    assert run.hub.feed.index_of(state, run.now) == state.index


def test_there_is_a_warning_until_a_chosen_node_is_replaced(play):
    run = play(110, Trouble("fail", 100, 60), Trouble("die", 101))
    assert "a chosen node cannot be used" in run.view().warning
    run.run(300)
    assert not run.view().warning and run.regret_db() < 1.5


def test_chosen_nodes_that_make_way_under_peak_are_no_collapse(play, caplog):
    run = play(400, model="lags = 1\npeak = 2")
    assert "must make way" in caplog.text and "collapsed" not in caplog.text
    view = run.view()
    assert not view.warning and view.expected_db == pytest.approx(view.measured_db, abs=3)
    assert len(run.hub.center._meter._waiting) < 10


@both_kinds
def test_a_lost_node_is_forgotten_after_a_day_unless_it_has_to_be_woken(play, devices):
    run = play(100, devices=devices, nodes=3)
    gone = run.chosen[0]
    run.strike(Trouble("die", run.time, node=gone))
    run.run(100)
    run.hub.center.peers[gone].ordered_at -= 86400 - 200
    run.run(10)
    assert gone in run.hub.center.peers
    run.hub.center.peers[gone].ordered_at -= 200
    run.run(10)
    assert (gone in run.hub.center.peers) == devices


def test_a_trial_in_an_outage_does_not_clear_a_fault(play, caplog):
    run = play(100, Trouble("freeze", 60))
    ((name, _),) = faults(run).items()
    while not run.hub.center.peers[name].on_trial:
        run.run(0.25)
    run.strike(Trouble("outage", run.time, 60))
    run.run(120)
    assert faults(run) == {name: "frozen"} and "can be used again" not in caplog.text


def test_a_node_that_returns_with_other_channels_is_not_called_silent(play, caplog):
    run = play(100)
    (node := run.node(run.chosen[0])).stop(run.time)
    for _ in range(30):
        block = Block(node.name, 7, round(20 * run.now) - 20, 0, np.ones((2, 20)))
        run.hub.receive(*run.hub.wire.encode(block), False, run.now)
        run.run(1)
    assert faults(run) == {node.name: "other channels"} and "silent" not in caplog.text
    run.run(20)
    run.strike(Trouble("restart", run.time, 2))
    run.run(3)
    assert run.chosen and node.name not in run.hub.center.peers


def test_a_required_node_at_another_rate_holds_the_start(play):
    run = play(1, model='lags = 1\nrequire = ["x"]')
    status = Status(node="x", boot=1, awake=False, rate=40)
    run.hub.receive(*run.hub.wire.encode(status), False, run.now)
    run.run(60)
    assert not run.chosen and "the required node 'x'" in run.view().waiting_for


@pytest.mark.parametrize("late", [0, 1.5])
@pytest.mark.parametrize("seconds", [0, 2, 3.5, -2.5, 10])
def test_a_state_on_the_nodes_own_counter_moves_with_their_samples(play, seconds, late):
    jumps = [Trouble("jump", 0, node=f"n{n}", size=seconds) for n in range(3)]
    run = play(10, *jumps, nodes=3)
    state = State(state="target", index=round(20 * (run.now + seconds - late)))
    assert run.hub.feed.index_of(state, run.now) == pytest.approx(20 * (run.now - late), abs=2)
