"""`fusion serve` and Mosquitto, with the nodes behind a slow relay on loopback."""

import json
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest
from helpers import program
from plant import Served, until

import netsim

FIELD = "[field]\nsensors = 16\nrate = 400\nswitch_every = 0.5\n"
FUSION = "[fusion]\nlags = 3\nblock = 0.25\nsurvey = 1\nwait = 1\n"
STREAM = 8 * 4 * (20 + 4 * 102 + 34)  # bit/s of one node's floats


@contextmanager
def relay(port, bit_per_s):
    """Carries so much toward the broker. What waits stays in the sockets, as on a real link."""

    def pump(source, sink, pace):
        free_at = 0
        with suppress(OSError):
            while data := source.recv(200):
                free_at = max(free_at, time.monotonic() - 0.02) + pace * len(data)
                time.sleep(max(free_at - time.monotonic(), 0))
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        with suppress(OSError):
            while True:
                near = stack.enter_context(server.accept()[0])
                far = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
                for ends in ((near, far, 8 / bit_per_s), (far, near, 0)):
                    ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        threading.Thread(target=serve, daemon=True).start()
        yield server.getsockname()[1]
        server.shutdown(socket.SHUT_RDWR)


@contextmanager
def network(folder, broker, capacity, fusion):
    scenario = folder / "nodes.toml"
    scenario.write_text(f"seed = 2\nduration = 600\n{FIELD}{FUSION}{fusion}\n[link]\nloss = 0.02\n")
    free = netsim.simulate(netsim.load(scenario) | {"duration": 30, "baselines": False}).summary
    config = f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\n{FUSION}{fusion}\nclock_error = 0\n'
    with Served(folder, config, "--out", folder / "run") as center, relay(broker, capacity) as port:
        line = program("netsim", "play", scenario, "--broker", f"mqtt://127.0.0.1:{port}")
        with subprocess.Popen(line) as nodes:
            try:
                yield center, lambda: json.loads(center.get("/api/view")), free["measured_db"]
                assert center.stop() == 0
            finally:
                nodes.kill()


def summary_in(folder):
    return json.loads((folder / "run" / "summary.json").read_text())


def test_it_finds_the_relays_capacity_and_comes_near_a_free_link(tmp_path, mosquitto):
    capacity = 1.8 * 6 * STREAM
    with network(tmp_path, mosquitto, capacity, "budget = 6") as (center, view, free_db):
        until(lambda: (view()["measured_db"] or 0) > free_db - 1.5 and not view()["warning"])
        until(lambda: view()["time"] > 25)
        assert view()["link_kbit_per_s"] == pytest.approx(capacity / 1000, 0.3)
        assert "wakeset_link_limited 1.0" in center.get("/metrics")
    summary = summary_in(tmp_path)
    sizes = summary["bytes_by_kind"]
    assert sizes["command"] + sizes["status"] < 0.15 * summary["bytes"]
    assert len(summary["sensors"]) == 6 and "Link:     the link is the limit" in center.log


def test_compact_blocks_keep_a_bitrate_on_a_real_broker(tmp_path, mosquitto):
    with network(tmp_path, mosquitto, 1e7, "bitrate = 40000") as (_, view, free_db):
        chosen = until(lambda: view()["decisions"])[-1]["time"]
        until(lambda: view()["time"] > chosen + 15 and (view()["measured_db"] or 0) > free_db - 2)
    summary = summary_in(tmp_path)
    assert 25 < summary["running_kbit_per_s"] < 40.8
    assert all(3 < summary["bits_per_sample"][node]["coded"] < 16 for node in summary["sensors"])
