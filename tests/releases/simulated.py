"""Drives the hub of `fusion serve` in simulated time, to record a release and test a later one."""

import json
import runpy

import numpy as np
from releases import bench

from fusion.live.config import load
from fusion.live.hub import Hub
from fusion.live.monitor import Monitor

START = 1.8e9  # Unix time
AFTER_RESTART = 40  # seconds
LONGEST = 4000  # messages of each device, until the first selection


def start(config, save, now):
    return Hub(load(config), Monitor(now, None), save, now)


def feeds(release):
    return runpy.run_path(release / "devices.py").get("SIMULATED", {})


class Served:
    """A config's hub, and its devices from sample `index` on. They obey commands."""

    def __init__(self, release, name, save=None, since=0):
        self.path = release / "configs" / f"{name}.toml"
        self.tables, self.feed = bench.read(self.path), feeds(release)[name]
        self.rate = self.tables["feed"]["rate"]
        self.index, self.published, self.asleep = round(since * self.rate), [], set()
        self.values, self.on = self.feed["signals"](LONGEST * self.feed["batch"])
        self.hub, self._told = start(self.path, save, self.now), None
        self._act(self.hub.connected(self.now))

    @property
    def now(self):
        return START + self.index / self.rate

    def of(self, kind):
        return [json.loads(m.payload) for m in self.published if m.topic.endswith(f"/{kind}")]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.step()

    def first_selection(self):
        while not any(m.topic.endswith("/selection") for m in self.step()):
            pass
        return self.of("selection")[0]

    def step(self):
        """Send one batch. Gives what the hub then publishes."""
        first, stop = self.index, self.index + self.feed["batch"]
        assert stop <= len(self.on), "the signals have run out"
        if "state" in self.tables and self.on[first] != self._told:
            self._told = self.on[first]
            self._send(self.tables["state"]["topic"], self.feed["states"][not self._told])
        stamps = [round(1000 * (START + index / self.rate)) for index in range(first, stop)]
        self.index = stop
        for topic, payload in self.feed["device"](stamps, self.values[:, first:stop]):
            if not self.asleep & {*topic.split("/")}:
                self._send(topic, payload)
        before = len(self.published)
        self._act(self.hub.poll(self.now))
        return self.published[before:]

    def output(self):
        """The first filter's samples, and their places in `values`."""
        origin = round(START * self.rate)
        pairs = [p for o in self.of("output") for p in enumerate(o["y"][0], o["index"] - origin)]
        index, y = zip(*pairs, strict=True)
        return np.array(y), np.array(index)

    def _send(self, topic, payload):
        payload = payload.encode() if isinstance(payload, str) else payload
        self.hub.receive(topic, payload, False, self.now)

    def _decide(self, request):
        if hasattr(self.hub, "decide"):
            self.hub.decide(request, request.solve())
        else:  # while release 08fadfb is recorded
            self.hub.center.decide(request.solve())

    def _act(self, events):
        command = self.tables.get("command")
        for event in events:
            if hasattr(event, "solve"):
                self._decide(event)
                continue
            self.published.append(event)
            if command and event.topic.startswith("cmnd/"):
                node = event.topic.split("/")[1]
                sleeps = event.payload.decode() == command["sleep"]
                (self.asleep.add if sleeps else self.asleep.discard)(node)


def restarted(release, name):
    """The hub on its stored state, a few seconds after that was saved."""
    since = bench.read(release / "release.toml")["saved"][name] + 4
    return Served(release, name, release / "configs" / f"{name}.state", since)


def write_recording(release, folder):
    """hall.npz: 60 s at 100 Hz, in which b is two samples late. Gives its samples and states."""
    values, on = runpy.run_path(release / "devices.py")["signals"](6000, 300, late=2)
    labels = np.where(on, "on", "off")
    np.savez(folder / "hall.npz", data=values, rate=100, names=[*"abcd"], labels=labels)
    return values, on


def select_arguments(release, name, stem):
    """For a file in filters/. The results go to files whose names begin with `stem`."""
    arguments = bench.read(release / "release.toml")["filters"][name].split()
    events = ["--save-events", f"{stem}.tsv"] * ("--states" in arguments)
    return ["select", "hall.npz", *arguments, "--json", "--save-filters", f"{stem}.npz", *events]
