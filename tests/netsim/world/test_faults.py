"""What nodes send under faults and outages. No center takes part."""

import numpy as np
import pytest
from helpers import scenario

from fusion.errors import InputError
from fusion.protocol.messages import Block, Command, State, Status
from fusion.results.history import History
from netsim.scenario import FAULTS
from netsim.simulation import Simulation
from netsim.world.network import Network
from netsim.world.time import now, ticks

FIELD = {"duration": 600, "field": {"sensors": 2}, "fusion": {"budget": 1, "lags": 3}}
ERROR = np.float32(2147483647)


class World:
    def __init__(self, *events, **tables):
        self.run = run = Simulation(scenario(event=list(events), **(tables or FIELD)))
        self.network = Network(run.scenario, run.signals, run.tuning, run.wire, History(1))
        self.heard = []

    def until(self, time):
        env = self.network.env
        env.timeout(ticks(time) - env.now)
        while True:
            self.heard += [(now(env), self.run.wire.decode(*p)) for p in self.network.collect()]
            if env.now == ticks(time):
                return self
            env.step()

    def messages(self, kind):
        return [(time, message) for time, message in self.heard if isinstance(message, kind)]


def sent(*events, **tables):
    """(channels, count). A sample that two blocks hold must be the same in both."""
    world = World(*events, **tables)
    signals = world.run.signals
    samples = np.full((sum(signals.channels.values()), signals.length), np.nan)
    for _, block in world.until(signals.duration + 2).messages(Block):
        place = samples[
            world.network.nodes[block.node].rows, block.index - block.history : block.stop
        ]
        assert (place == block.samples)[~np.isnan(place)].all()
        place[:] = block.samples
    return samples


@pytest.fixture(scope="module")
def sound():
    return sent()


def fault(kind, **keys):
    return {"at": 100, "kind": kind, "node": "n01"} | keys


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_changes_its_own_node_for_its_duration_or_for_good(sound, kind):
    changed = sent(fault(kind, duration=50)) != sound
    assert changed[1, 2000] and not changed[0].any()
    assert not changed[1, :2000].any() and not changed[1, 3000:].any()
    assert (sent(fault(kind)) != sound)[1, 11_000:].any()


def test_a_frozen_node_repeats_its_last_value(sound):
    assert (sent(fault("freeze", duration=50))[1, 2000:3000] == sound[1, 1999]).all()
    assert (sent(fault("freeze", at=0))[1] == sound[1, 0]).all()
    both = sent(fault("freeze"), fault("offset", at=10))
    assert (both[1, 2000:] == both[1, 1999]).all() and both[1, 1999] != sound[1, 1999]


@pytest.mark.parametrize(("keys", "size"), [({}, 10), ({"size": 3}, 3)])
def test_a_rattle_is_white_noise_of_its_size(sound, keys, size):
    noise = (sent(fault("rattle", **keys)) - sound)[1, 2000:] / sound[1, :1000].std()
    assert noise.std() == pytest.approx(size, rel=0.03)
    for other in (np.roll(noise, 1), np.roll(noise, 4096), sound[1, 2000:]):
        assert abs(np.corrcoef(noise, other)[0, 1]) < 0.04


@pytest.mark.parametrize(("keys", "size"), [({}, 10), ({"size": -2}, -2)])
def test_an_offset_is_a_step_of_its_size(sound, keys, size):
    step = (sent(fault("offset", **keys)) - sound)[1, 2000:]
    assert step == pytest.approx(size * sound[1, :1000].std(), rel=1e-5)


def test_a_runaway_grows_evenly_in_db_and_then_stays(sound):
    def gains(**keys):
        mean = sound[1, :1000].mean()
        return (sent(fault("runaway", **keys))[1] - mean) / (sound[1] - mean)

    assert gains()[[2099, 2199, 9000]] == pytest.approx([1000**0.5, 1000, 1000], rel=1e-4)
    assert gains(size=9, duration=1)[[2009, 2019, 2020]] == pytest.approx([3, 9, 1], rel=1e-4)


@pytest.mark.parametrize(("keys", "value"), [({}, ERROR), ({"value": 0}, 0)])
def test_an_error_value_replaces_one_sample_in_a_hundred(sound, keys, value):
    samples = sent(fault("error", **keys))
    wrong = samples[samples != sound]
    assert (wrong == value).all() and len(wrong) == pytest.approx(100, abs=25)


def test_an_inexact_clock_does_not_smear_a_fault():
    tables = FIELD | {"node": {"clock_offset": 0.9}}
    samples = sent(fault("error", node="n00"), fault("freeze"), **tables)
    assert set(samples[0, np.abs(samples[0]) > 1000]) == {ERROR}
    assert (samples[1, 2000:] == samples[1, 1999]).all()


def test_each_channel_of_a_recording_has_its_own_level(tmp_path):
    values = np.random.default_rng(0).standard_normal((4, 2000)) * [[1], [100], [0], [1]] + 5
    np.save(file := tmp_path / "x.npy", values)
    recording = {"files": str(file), "rate": 100, "target": "0..5", "noise": "5..10"}
    names = list(Simulation(scenario(recording=recording, fusion={"budget": 1})).signals.channels)
    recording["nodes"] = {"a": names[:3], "b": names[3:]}
    samples = sent(fault("offset", at=15, node="a"), recording=recording, fusion={"budget": 1})
    assert (samples - values)[:, -1] == pytest.approx([10, 1000, 10, 0], rel=0.05, abs=1e-5)


def test_a_microphone_sends_about_one_error_value_a_second():
    room = {"microphones": 2, "rate": 8000, "reverberation": 0}
    tables = {"duration": 20, "room": room, "fusion": {"budget": 1, "frame": 0.128}}
    samples = sent(fault("error", at=0, node="m01"), **tables)
    assert (samples == ERROR).sum(axis=1) == pytest.approx([0, 20], rel=0.5)


def test_a_node_counts_as_lost_until_its_last_trouble_ends():
    events = [fault("rattle", duration=20), fault("offset", at=110, duration=20)]
    events += [fault("fail", at=125), fault("recover", at=140)]
    deaths = World(*events).until(200).network.deaths
    assert [each for each in deaths if each[0]] == [(2000, {"n01"}), (2800, set())]


def test_nothing_passes_in_an_outage_and_then_nodes_and_states_catch_up():
    outages = [{"at": at, "kind": "outage", "duration": 10} for at in (12, 17)]
    world = World(*outages)
    network, offline = world.network, []
    boot = next(s.boot for _, s in world.until(1).messages(Status) if s.node == "n00")
    sleep = Command(node="n00", boot=boot, version=1, awake=False, block=20, history=2)
    for time in (11.9, 12, 22, 26.9, 27):
        offline.append(world.until(time).network.offline)
        if network.offline:
            network.deliver(sleep, 50)
    assert offline == [False, True, True, True, False]
    assert not [time for time, _ in world.heard if 12 <= time < 27]
    assert {(s.node, s.awake) for t, s in world.messages(Status) if t == 27} == {
        ("n00", True),
        ("n01", True),
    }
    assert [s.index for time, s in world.messages(State) if time == 27] == [300, 400, 500]
    assert network.channel.dropped["broker away"] >= 3 + 2 * 15 / world.run.tuning.block - 2
    network.deliver(sleep, 50)
    assert not network.nodes["n00"].awake


def test_the_resolved_scenario_has_the_defaults_and_loads_again():
    run = World(fault("rattle"), fault("error"), fault("freeze")).run
    events = run.resolved()["event"]
    assert events == [fault("rattle", size=10), fault("error", value=2147483647), fault("freeze")]
    assert scenario(**run.resolved()).event == run.scenario.event


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (fault("freeze", size=2), r"takes at, node, duration \(optional\)$"),
        (fault("freeze", node="n7"), "no node 'n7'"),
        (fault("freeze", duration=0), "duration is 0, but should be greater than 0"),
        (fault("fail", duration=5), "takes at, node$"),
        (fault("rattle", size=0), "give one above 0"),
        (fault("rattle", value=1), r"size \(optional\)"),
        (fault("runaway", size=1), "give one above 1"),
        (fault("error", value=1e39), "32-bit floats: give at most"),
        (fault("error", value=float("nan")), "should be a finite number"),
        (fault("outage", duration=5), "takes at, duration$"),
        ({"at": 1, "kind": "outage"}, "takes at, duration$"),
        ({"at": 1, "kind": "offset"}, "takes at, node"),
    ],
)
def test_a_wrong_fault_is_refused_before_the_run(event, message):
    with pytest.raises(InputError, match=message):
        World(event)
