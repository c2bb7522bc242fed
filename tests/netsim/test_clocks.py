import json

import numpy as np
import pytest

import netsim

FIELD = {"sensors": 6, "rate": 200, "targets": 1, "interferers": 1, "delays": "fractional"}
# One broadband interferer, equally far from all sensors, so that no travel time is in the offsets.
RING = [[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * np.pi / 3]
SOURCE = {"kind": "interferer", "position": [0, 0], "band": [5, 70]}


def simulate(node, out=None, duration=30):
    field = FIELD | {"positions": RING, "source": [SOURCE]}
    tables = {"duration": duration, "baselines": False, "field": field, "node": node}
    return netsim.simulate(tables | {"fusion": {"budget": 6, "lags": 2}}, out).summary


def test_found_clocks_are_reported_beside_the_true_ones(tmp_path):
    clocks = simulate({"clock_offset": 0.03, "clock_drift": 100}, tmp_path)["clocks"]
    assert list(clocks) == [f"n{c:02}" for c in range(6)]
    for key, spread, error in (("offset_s", 0.02, 2e-4), ("drift_ppm", 60, 10)):
        true = [clock[f"true_{key}"] for clock in clocks.values()]
        assert np.ptp(true) > spread
        assert [clock[key] for clock in clocks.values()] == pytest.approx(true, abs=error)
    assert json.loads((tmp_path / "summary.json").read_text())["clocks"] == clocks
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "true offset (ms)" in page and f"{clocks['n03']['offset_s'] * 1e3:+z.3f}" in page


def test_a_clock_that_is_set_back_is_noted_with_its_node(tmp_path):
    summary = simulate({"clock_drift": 100, "sync_every": 200}, tmp_path, duration=210)
    steps = summary["clock_steps"]
    assert all(200 < step["at"] < 206 for step in steps)
    # A synchronisation takes back what each clock has gained. The median one keeps the common time.
    gained = {node: clock["true_drift_ppm"] * 200e-6 for node, clock in summary["clocks"].items()}
    # A step of under half a sample is followed without a word.
    quiet = gained.keys() - {step["node"] for step in steps}
    assert len(steps) >= 4 and np.ptp([gained[node] for node in quiet]) < 0.5 / 200
    for step in steps:
        expected = [gained[still] - gained[step["node"]] for still in quiet]
        assert np.abs(np.subtract(expected, step["step_s"])).min() < 5e-4
    assert "Jumps of offsets" in (tmp_path / "report.html").read_text("utf-8")


def test_exact_clocks_are_left_alone():
    summary = simulate({}, duration=15)
    assert (summary["clocks"], summary["clock_steps"]) == ({}, [])
