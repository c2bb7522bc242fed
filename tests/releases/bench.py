"""Drives wakeset from outside, so that the same code records a release and tests a later one."""

import base64
import csv
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import trustme

import netsim

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/release.toml"))
PASSWORD = "only for this test"
RATE = 50  # of machine.csv, whose state changes each second
SLACK_DB = 3  # short runs scatter, and other defaults draw other samples
STUDIES = ("sweep", "compare")


def read(path):
    return (tomllib.loads if path.suffix == ".toml" else json.loads)(path.read_text("utf-8"))


def having(key):
    """The releases with this key in their release.toml."""
    return [release for release in RELEASES if key in read(release / "release.toml")]


def rows(path, encoding="utf-8"):
    return list(csv.DictReader(path.read_text(encoding).splitlines()))


def assert_in_force(given, used, key=""):
    if isinstance(given, dict):
        for name, value in given.items():
            assert_in_force(value, used[name], f"{key}.{name}")
    elif isinstance(given, list):
        for one, other in zip(given, used, strict=True):
            assert_in_force(one, other, key)
    elif given == float("inf"):
        assert used > 1e20, key
    else:
        assert used in (given, [given]), key


def assert_has_fields(old, new, key=""):
    if isinstance(old, dict):
        for name, value in old.items():
            assert name in new, f"{key}.{name}"
            assert_has_fields(value, new[name], f"{key}.{name}")
    elif old is not None:
        assert type(new) is type(old) or {type(new), type(old)} == {int, float}, key


def machine(release, channels):
    """Samples (channels, count) of the release's recording, and where the target is on."""
    table = rows(release / "scenarios" / "machine.csv", "latin-1")
    samples = np.array([[float(row[name]) for row in table] for name in channels])
    return samples, np.array([row["mode"] == "on" for row in table])


def copy(release, folder):
    return shutil.copytree(release, folder / release.name)


def program(name, *arguments):
    return [str(Path(sys.executable).with_name(name)), *map(str, arguments)]


def run(folder, *line):
    result = subprocess.run(program(*line), cwd=folder, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def repeat(folder, subcommand, *more):
    """Run a subcommand with the arguments in release.toml."""
    arguments = read(folder / "release.toml")[subcommand].split()
    name = "fusion" if subcommand == "select" else "netsim"
    return run(folder, name, subcommand, *arguments, *more)


def shortened(path):
    """A scenario's tables, cut short, at the middle point of its sweep."""
    scenario = netsim.load(path)
    for key, values in scenario.pop("sweep", {}).items():
        table, _, name = key.rpartition(".")
        (scenario.setdefault(table, {}) if table else scenario)[name] = values[len(values) // 2]
    if duration := read(path.parent.parent / "release.toml")["durations"].get(path.stem):
        scenario |= {"duration": duration, "baselines": False}
    return scenario


def find_recordings(scenario, shared):
    files = scenario["recording"]["files"]
    files[:] = [str(min((shared / "data").rglob(Path(file).name))) for file in files]


def until(condition, seconds=180):
    """The limit is only there to end a test that has failed."""
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "timed out"
        time.sleep(0.05)
    return result


def secure(broker, folder):
    """Start the broker with two more ports: one for TLS, and one that also wants credentials."""
    authority, keys = trustme.CA(), folder / "configs"
    authority.cert_pem.write_to_path(keys / "ca.pem")
    for name in ("server", "client"):
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(keys / f"{name}.pem")
        issued.private_key_pem.write_to_path(keys / f"{name}.key")
    (keys / "password").write_text(PASSWORD + "\n")
    subprocess.run(["mosquitto_passwd", "-b", "-c", keys / "users", "me", PASSWORD], check=True)
    tls = f"cafile {keys}/ca.pem", f"certfile {keys}/server.pem", f"keyfile {keys}/server.key"
    ports = (
        broker.listen(*tls, "allow_anonymous true"),
        broker.listen(*tls, "require_certificate true", f"password_file {keys}/users"),
    )
    broker.start()
    return ports


class Client:
    """Publishes, and keeps every message on the broker as (topic, payload)."""

    def __init__(self, port):
        self.heard, self.react, subscribed = [], lambda topic, payload: None, []
        self._paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = self._hear
        client.connect_async("127.0.0.1", port)  # an embedded broker may not be up yet
        client.reconnect_delay_set(0.1, 0.2)
        client.loop_start()
        self.port, self.publish = port, client.publish
        until(lambda: subscribed)

    def _hear(self, _, __, message):
        self.heard.append((message.topic, message.payload))
        self.react(message.topic, message.payload)

    def of(self, kind):
        return [json.loads(p) for topic, p in self.heard[:] if topic.endswith(f"/{kind}") and p]

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()
        self._paho._reset_sockets()


@contextmanager
def started(folder, *line, **options):
    with subprocess.Popen(program(*line), cwd=folder, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serving(folder, name, broker, free_port, *arguments):
    """`fusion serve` on a config of which only the ports are changed. Gives a `Client`."""
    path = folder / "configs" / f"{name}.toml"
    text, config = path.read_text("utf-8"), read(path)
    port = theirs = free_port
    if url := config["mqtt"].get("url"):
        _, guarded = secure(broker, folder)
        port, theirs = broker.port, guarded if url.startswith("mqtts") else broker.port
    text, changed = re.subn(r"\b(18830?|8883)\b", str(theirs), text)
    assert changed
    path.write_text(text + "\n[dashboard]\nport = 0\n" * ("dashboard" not in config), "utf-8")
    environment = os.environ | {config["mqtt"].get("password_env", "UNUSED"): PASSWORD}
    with started(folder, "fusion", "serve", path, *arguments, env=environment) as center:
        client = Client(port)
        try:
            assert until(lambda: client.of("center"))[0]["online"]
            yield client
            if not url:  # the embedded broker goes with the center
                client.close()
            center.terminate()
            assert center.wait(180) == 0
            if url:
                until(lambda: not client.of("center")[-1]["online"])
        finally:
            client.close()


def stream(client, release, name, enough):
    """Play machine.csv in a loop as the foreign devices of a config, which ignore commands.

    It ends when `enough`, given the time of the first sample, is true. Gives that time.
    """
    device = runpy.run_path(release / "devices.py")["DEVICES"][name]
    nodes, batch = ("a", "b1", "b2", "c", "d"), 5
    (samples, on), began = machine(release, nodes), time.time()
    for start in range(0, 180 * RATE, batch):
        index = np.arange(start, start + batch)
        time.sleep(max(began + (start + batch) / RATE - time.time(), 0))
        times, coming = (began + index / RATE).tolist(), on[(start + batch) % len(on)]
        for node, values in zip(nodes, samples[:, index % len(on)].tolist(), strict=True):
            for message in device(node, times, values, coming):
                client.publish(*message)
        if enough(began):
            return began
    raise AssertionError("timed out")


def messages(release):
    """The stored messages as (seconds, topic, payload)."""
    lines = map(json.loads, (release / "messages.jsonl").read_text().splitlines())
    return [
        (m["at"], m["topic"], m["text"].encode() if "text" in m else base64.b64decode(m["base64"]))
        for m in lines
    ]


def output(client, state):
    """The first filter's samples so far, in one state."""
    return np.array([y for o in client.of("output") if o["state"] == state for y in o["y"][0]])


def snr_db(target, noise):
    return 10 * np.log10(np.mean(np.square(target)) / np.mean(np.square(noise)))
