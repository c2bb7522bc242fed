"""`fusion serve` left to itself on Mosquitto: late brokers, crashes and its own faults."""

import asyncio
import json
import signal
import time
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import rows
from hub_bench import Bench
from plant import FEED, NAMES, PLANTED, Plant, Served, client, until

from fusion.live import config, loop, overview, service
from fusion.live.hub import Hub
from fusion.live.storage import Storage


def settings(port, top="", rest=FEED):
    return (
        f'{top}\n[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n[fusion]\nbudget = 2\nsurvey = 4\n{rest}'
    )


def test_through_a_late_broker_a_kill_a_restart_and_a_rotation(tmp_path, broker):
    run, text = tmp_path / "run", settings(broker.port, "disk_mb = 0.1")
    with ExitStack() as stack:
        center = stack.enter_context(Served(tmp_path, text, "--out", run, ready="waiting for it"))
        broker.start()
        plant = Plant(stack, broker.port)
        until(lambda: plant.streaming == PLANTED and len(list(run.glob("output*"))) > 1)
        until(lambda: "chose m2, m5" in (run / "events.csv").read_text())
        until((tmp_path / "center.state").exists)
        assert "chose m2, m5" in center.get("/report")
        center.process.kill()
        center.process.wait()
        killed, before = time.time(), {path: path.read_bytes() for path in run.glob("*.csv")}

        # If the tests run under nohup, the center would ignore the hangup too.
        stack.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_DFL))
        again = stack.enter_context(Served(tmp_path, text, "--out", run))
        until(lambda: sum(len(o["y"][0]) for t, o in plant.outputs[:] if t > killed + 1) > 200)
        again.process.send_signal(signal.SIGHUP)
        assert again.process.wait(180) == 0
        until(lambda: plant.streaming == set(NAMES))

    assert all(path.read_bytes().startswith(old) for path, old in before.items())
    origin = int(50 * json.loads((run / "origin.json").read_text())["started"])
    table = [row for path in sorted(run.glob("output*.csv")) for row in rows(path)]
    kept = {origin + round(50 * float(row["time"])): float(row["y1"]) for row in table}
    assert len(kept) == len(table) and list(kept) == sorted(kept)
    for heard, output in plant.outputs:
        if not killed - 4 < heard < killed + 1:
            indices = range(output["index"], output["index"] + len(output["y"][0]))
            assert [kept[index] for index in indices] == pytest.approx(output["y"][0], rel=1e-4)
    events = "\n".join(row["event"] for row in rows(run / "events.csv"))
    story = ["waiting for it", "connected to", "chose m2, m5", "was cut off", "going on", "stopped"]
    places = [events.index(words) for words in story]
    assert places == sorted(places) and "was cut off" in (run / "report.html").read_text()


def test_under_nohup_a_hangup_is_no_stop():
    usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert loop.stop_signals() == [signal.SIGINT, signal.SIGTERM]
    finally:
        signal.signal(signal.SIGHUP, usual)


@pytest.fixture
def in_process(tmp_path, mosquitto, monkeypatch, caplog):
    """A service with no selection process, whose start would take seconds."""

    class Selections:
        def __init__(self, settings):
            self.close = lambda: None

    caplog.set_level("INFO", "wakeset")
    monkeypatch.setattr(service, "SelectionProcess", Selections)

    def make(rest=FEED):
        (path := tmp_path / "center.toml").write_text(
            settings(mosquitto, rest=f"{rest}\n[dashboard]\nport = 0")
        )
        return service.Service(config.load(path), path, tmp_path / "run")

    return make


async def soon(condition):
    async with asyncio.timeout(180):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    ("part", "name"),
    [
        (Hub, "receive"),
        (Hub, "poll"),
        (Hub, "measure_load"),
        (Hub, "set_state"),
        (Storage, "store"),
    ],
    ids=["a message", "a poll", "the tick", "a control", "the thread that saves"],
)
async def test_a_fault_anywhere_wakes_the_devices_is_logged_and_ends_the_center(
    tmp_path, mosquitto, monkeypatch, in_process, part, name
):
    def broken(*arguments):
        raise ZeroDivisionError(name)

    monkeypatch.setattr("fusion.live.hub.SAVE_EVERY", 0)
    center = in_process(f"{FEED}\n".replace("[feed]", 'forbid = ["m0"]\n[feed]'))
    with ExitStack() as stack:
        plant, running = Plant(stack, mosquitto), asyncio.create_task(center.run(asyncio.Event()))
        await soon(lambda: "m0" not in plant.streaming)
        monkeypatch.setattr(part, name, broken)
        center.set_state("noise")
        with pytest.raises(ZeroDivisionError, match=name):
            await asyncio.wait_for(running, 180)
        await soon(lambda: plant.streaming == set(NAMES))
    last = rows(tmp_path / "run" / "events.csv")[-1]
    assert (
        last["severity"] == "error" and f"reporting: ZeroDivisionError('{name}')" in last["event"]
    )


async def test_home_assistant_hears_of_the_center_again_when_it_has_restarted(
    mosquitto, in_process
):
    def count(ending):
        return sum(message.topic.endswith(ending) for message in heard[:])

    center, stop, heard = in_process(f"{FEED}\n[home_assistant]"), asyncio.Event(), []
    with client(mosquitto, "#", heard.append) as assistant:
        running = asyncio.create_task(center.run(stop))
        await soon(lambda: count("/config") and count("/health"))
        assistant.publish("homeassistant/status", "offline")
        await soon(lambda: count("/status"))
        first = count("/config")
        assistant.publish("homeassistant/status", "online")
        await soon(lambda: count("/config") >= 2 * first)
        stop.set()
        await running
    assert count("/config") == 2 * first


def test_the_clock_is_fine_where_the_monotonic_one_is_coarse(monkeypatch):
    """As on Windows before Python 3.13. Devices without stamps are timed by this clock."""
    for name in ("time", "monotonic"):
        fine = getattr(time, name)
        monkeypatch.setattr(time, name, lambda fine=fine: fine() // (1 / 64) / 64)
    clock = loop.steady_clock()
    times = [time.sleep(0.001) or clock() for _ in range(10)]
    assert np.diff(times).min() > 0 and times[0] == pytest.approx(time.time(), abs=60)


def test_a_start_that_never_reaches_the_broker_leaves_the_last_report(tmp_path, broker):
    """Or a supervisor would fill the folder with the reports of empty runs."""
    bench = Bench(out=(run := tmp_path / "run"), save=tmp_path / "center.state")
    bench.run(20)
    (tmp_path / "center.state").write_bytes(bench.hub.dump())
    bench.hub.monitor.archive.close(overview.summary(bench.hub, bench.now, True))
    (run / "report.html").write_text("the last run")
    with Served(tmp_path, settings(broker.port), "--out", run, ready="waiting for it") as center:
        center.process.terminate()
        assert center.process.wait(180) == 0
    assert "going on with m2, m5" in (run / "events.csv").read_text()
    assert (run / "report.html").read_text() == "the last run" and not [*run.glob("*_2*")]
