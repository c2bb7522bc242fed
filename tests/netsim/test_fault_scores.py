"""The scores of a fixed filter under faults, whatever a center would do about them."""

import json

import numpy as np
import pytest
from helpers import call, everything, scenario

from fusion.center import Center
from fusion.recordings.recording import STATES
from fusion.results.history import History
from fusion.signals.layout import Layout
from fusion.signals.models import model_for
from fusion.signals.models.interface import Filtered
from fusion.signals.segment import Segment
from netsim.score.scores import Scores
from netsim.simulation import Simulation
from netsim.world.network import Network
from netsim.world.time import ticks

STEP = 100  # samples, all of one state


def scored(*events, repaired=False, **tables):
    """The figures of the plain sum of the first two nodes. `repaired` takes the faults out."""
    run = Simulation(scenario(event=list(events), baselines=False, **tables))
    signals, tuning, model = run.signals, run.tuning, model_for(run.tuning)
    network = Network(run.scenario, signals, tuning, run.wire, History(1))
    scores = Scores(run.scenario, signals, tuning, network, Center(tuning))
    network.env.run(ticks(signals.duration))
    samples, states = everything(signals)
    for node in () if repaired else network.nodes.values():
        for fault in node.faults:
            fault.apply(0, samples[node.rows])
    layout = Layout((*signals.channels,)[:2], (1, 1), 1)
    r2 = np.tile(np.eye(2) + 0j, (model.hop + 1, 1, 1)) if tuning.frame else np.eye(2)
    used, synthesis, analysis = model.solve(layout, r2 + 1, r2), model.synthesis(), model.analysis()
    for start in range(0, signals.length, STEP):
        whole = Segment(start, layout, samples[:2, start : start + STEP], STATES[states[start]])
        for part in analysis.take(whole) if analysis else [whole]:
            y, energy = model.apply(used, part)
            scores.output(synthesis(Filtered(part.index, part.state, y, used, {}, energy)), 0)
        scores.catch_up(whole.stop)
    return scores.figures(signals.duration)


FIELD = {"duration": 500, "field": {"sensors": 3}, "fusion": {"budget": 2}}


@pytest.mark.parametrize("kind", ["rattle", "offset"])
def test_in_a_field_a_fault_adds_to_the_true_noise(kind):
    signals = Simulation(scenario(**FIELD)).signals
    target, noise = (r[:2, :2].sum() for r in signals.truth.timeline.first.covariances(1))
    power = (10 * everything(signals)[0][1, :1000].std()) ** 2
    fault = {"at": 0, "kind": kind, "node": "n01"}
    figures = scored(fault, **FIELD)
    assert figures["snr_db"] == pytest.approx(10 * np.log10(target / (noise + power)), abs=0.2)
    assert figures["optimum_db"] == scored(fault | {"kind": "fail"}, **FIELD)["optimum_db"]


def test_a_fault_that_does_not_reach_the_output_costs_nothing():
    fault, usual = {"at": 0, "kind": "error", "node": "n01"}, scored(**FIELD)["snr_db"]
    assert scored(fault, repaired=True, **FIELD)["snr_db"] == pytest.approx(usual)
    assert scored(fault | {"node": "n02"}, **FIELD)["snr_db"] == usual


@pytest.mark.parametrize("model", [{}, {"frame": 0.2}], ids=["lags", "frames"])
@pytest.mark.parametrize("at", [21, 61], ids=["target", "noise"])
def test_a_measured_fault_is_noise_in_either_state(tmp_path, at, model):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((2, 10_000))
    values[:, :5000] += 3 * rng.standard_normal(5000)
    np.save(file := tmp_path / "x.npy", values)
    recording = {"files": str(file), "rate": 100, "target": "0..50", "noise": "50..100"}
    tables = {"recording": recording, "fusion": {"budget": 2, "clean": False} | model}
    node = next(iter(Simulation(scenario(**tables)).signals.channels))
    fault = {"at": at, "kind": "rattle", "node": node, "duration": 20}
    power = 0.2 * 10**2 * 10  # a fifth of the time, at ten times a level of √10
    expected = 10 * np.log10((38 + power) / (2 + power))
    assert scored(fault, **tables)["snr_db"] == pytest.approx(expected, abs=0.15)
    usual = scored(**tables)["snr_db"]
    assert usual == pytest.approx(10 * np.log10(38 / 2), abs=0.3)
    assert scored(fault, repaired=True, **tables)["snr_db"] == pytest.approx(usual)


def test_a_run_lists_its_faults_and_has_no_output_for_an_outage(tmp_path):
    (tmp_path / "faults.toml").write_text(
        """
        duration = 200
        event = [
            { at = 50, kind = "rattle", node = "n00", duration = 10 },
            { at = 70, kind = "error", node = "n01" },
            { at = 100, kind = "outage", duration = 60 },
        ]
        field = { sensors = 4 }
        fusion = { budget = 2 }
        """
    )
    result = call("netsim", "run", "faults.toml", "--broker", "memory", "--out", "a", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert [(event["at"], event["event"]) for event in summary["events"]] == [
        (50, "rattle n00"),
        (60, "rattle n00 ends"),
        (70, "error n01"),
        (100, "outage"),
        (160, "outage ends"),
    ]
    assert summary["losses"]["broker away"] > 0
    y = np.genfromtxt(tmp_path / "a" / "output.csv", delimiter=",", names=True)["y1"]
    assert np.isnan(y[20 * 101 : 20 * 140]).all() and np.isfinite(y[20 * 40 : 20 * 50]).all()
