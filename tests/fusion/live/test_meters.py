"""Power meters, which are constant while their machine is off, and the plugs that they sit in."""

import json
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pytest
from helpers import ROOT
from hub_bench import START, Bench
from plant import FEED, UNLABELLED

from fusion import tomlfile
from fusion.center.planning.request import Request
from fusion.live import overview
from fusion.live.config import Config
from fusion.live.hub import Hub
from fusion.live.monitor import Monitor
from fusion.protocol.messages import LABELS


def with_meter(auto, standby, running=860):
    """m6 is the meter, m0 is dead, and the others are noise with an offset."""
    bench = Bench('states = "auto"' * auto, UNLABELLED if auto else FEED)

    def spoil(_):
        values = 981 + bench.chance.standard_normal(8)
        on = bench.tick / 50 % 4 < 2
        values[0], values[6] = 5, running + 20 * bench.chance.standard_normal() if on else standby
        return values

    bench.spoil = spoil
    return bench


@pytest.mark.parametrize(
    ("auto", "standby", "running"), [(0, 0, 860), (0, 3.5, 860), (0, 0, 0), (1, 3.5, 860)]
)
def test_a_meter_that_rests_is_chosen_and_a_dead_one_is_not(auto, standby, running):
    bench = with_meter(auto, standby, running)
    bench.run(60 if auto else 30, states=not auto)
    states = {node.name: node.state for node in bench.view.nodes}
    assert states["m6"] == "feeding" and states["m0"] != "feeding"
    assert auto or states["m0"] == "faulty"
    recent = [o for o in bench.outputs if o["index"] > 50 * (bench.now - 8)]
    y = np.abs(np.hstack([o["y"][0] for o in recent]))
    time = np.hstack([o["index"] + np.arange(len(o["y"][0])) for o in recent]) / 50 % 4
    assert np.median(y[time < 1.8]) > 100 * y[(time > 2.2) & (time < 3.8)].max()


@pytest.mark.parametrize("auto", [0, 1])
def test_a_meter_that_stays_at_rest_while_its_machine_runs_is_stuck(auto):
    bench = with_meter(False, 0) if not auto else Bench('states = "auto"', UNLABELLED)
    bench.run(40, states=not auto)
    node, before = (5 if auto else 6), bench.spoil
    assert f"m{node}" in bench.hub.center.chosen
    bench.spoil = lambda values: np.where(np.arange(8) == node, 0, before(values))
    bench.run(2 if auto else 10, states=not auto)
    assert bench.view.nodes[node].state == "faulty"


class Plugs:
    """Five Tasmota plugs, in steps of a second. Each answers any TelePeriod with one report."""

    def __init__(self):
        tables = tomlfile.read(ROOT / "configs" / "tasmota.toml")
        tables["fusion"]["overhead"] = 0
        self.hub = Hub(tomlfile.check(Config, tables, "test"), Monitor(START, None), None, START)
        self.period = {f"p{n}": 10 for n in range(5)}
        self.due = {name: 2 * n for n, name in enumerate(self.period)}
        self.chance, self.second = np.random.default_rng(0), 0
        self.commands, self.outputs, self.deaf = Counter(), [], 0

    def run(self, seconds):
        for second in range(self.second, self.second + seconds):
            now, on = START + second, second % 600 < 300
            if second % 300 == 0:
                self.hub.receive("stat/machine/POWER", b"ON" if on else b"OFF", False, now)
            for name in [name for name, due in self.due.items() if due == second]:
                self.due[name] += self.period[name]
                power = round(self.chance.normal(860, 20)) * (on or name != "p3")
                time = datetime.fromtimestamp(now, UTC).strftime("%Y-%m-%dT%H:%M:%S")
                report = json.dumps({"Time": time, "ENERGY": {"Power": power}}).encode()
                self.hub.receive(f"tele/{name}/SENSOR", report, False, now + 0.05)
            for event in self.hub.poll(now + 0.1):
                self.act(event, second)
        self.second += seconds

    def act(self, event, second):
        if isinstance(event, Request):
            self.hub.center.decide(event, event.solve())
        elif event.topic.endswith("/output"):
            self.outputs.append(second)
        elif event.topic.endswith("/TelePeriod"):
            self.commands[name := event.topic.split("/")[1]] += 1
            if self.commands[name] > self.deaf:
                self.period[name], self.due[name] = int(event.payload), second + 1


@pytest.mark.parametrize("lost", [0, 1])
def test_tasmota_plugs_are_told_to_sleep_once_and_the_wait_is_announced(lost):
    plugs = Plugs()
    plugs.deaf = lost
    assert "first output about 21 min" in overview.waiting_for(plugs.hub, True, START)
    plugs.run(2700)
    assert 20 * 60 < plugs.outputs[0] < 30 * 60
    awake = {name for name, period in plugs.period.items() if period}
    assert len(awake) == 2 and "p3" in awake
    assert [plugs.commands[name] for name in plugs.period.keys() - awake] == [1 + lost] * 3
    view = overview.view(plugs.hub, "", True, START + 2700)
    assert Counter(node.state for node in view.nodes) == {"feeding": 2, "asleep": 3}
    assert not view.waiting_for


@pytest.mark.parametrize(("once", "later"), [(0, 5), (8, 8)])
def test_the_rest_level_follows_a_meter_up_as_well_as_down(once, later):
    bench = with_meter(False, 5)
    plain = bench.spoil
    for standby, seconds in ((5, 32), (once, 4), (later, 24)):
        bench.spoil = lambda values, rest=standby: np.where(
            (values := plain(values)) == 5, rest, values
        )
        bench.run(seconds)
    recent = [o for o in bench.outputs if o["index"] > 50 * (bench.now - 8)]
    on, off = (np.hstack([o["y"][0] for o in recent if o["state"] == s]) for s in LABELS)
    assert np.median(np.abs(on)) > 1000 * np.median(np.abs(off))
