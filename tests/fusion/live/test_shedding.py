"""The hub under more than it can take, with a stated cost for each message, in simulated time."""

import json
import logging
import tomllib
from collections import deque

import numpy as np
import pytest
from plant import FEED

from fusion import tomlfile
from fusion.center.planning.request import Request
from fusion.live import overview
from fusion.live.config import Config
from fusion.live.dashboard.metrics import Metrics
from fusion.live.hub import Hub
from fusion.live.monitor import Monitor

START, RATE, STEP = 1.8e9, 20, 0.05
NAMES = [f"m{n:02}" for n in range(16)]
PLANTED = {"m09", "m14"}
SLEEPERS = FEED.replace("rate = 50", f"rate = {RATE}")
DEAF = SLEEPERS.partition("[command]")[0]


class Crowd:
    """Sixteen devices. The center has time for `capacity` streams, and the rest queues."""

    def __init__(self, feed=DEAF, capacity=8, epoch=0.0):
        text = f"[fusion]\nbudget = 2\nsurvey = 2\nclock_error = 0\n{feed}"
        config = tomlfile.check(Config, tomllib.loads(text), "test")
        self.hub = Hub(config, Monitor(START, None), None, START)
        self.capacity, self.epoch, self.now = capacity, epoch, START
        self.awake, self.queue = dict.fromkeys(NAMES, True), deque()
        self.chance, self.idle, self.work = np.random.default_rng(0), 0.0, 0.0

    @property
    def view(self):
        return overview.view(self.hub, "", True, self.now)

    def run(self, seconds):
        """Gives the share of the samples that came out."""
        before = self.view.output_samples
        for _ in range(round(seconds / STEP)):
            self.now = START + round(self.now + STEP - START, 2)
            self.send()
            self.read()
            self.hub.measure_load(self.idle, self.work, self.now)
            for event in self.hub.poll(self.now):
                if isinstance(event, Request):
                    self.hub.center.decide(event, event.solve())
                elif event.topic.startswith("cmnd/"):
                    self.awake[event.topic.split("/")[1]] = event.payload == b"ON"
        return (self.view.output_samples - before) / seconds / RATE

    def send(self):
        on, stamp = self.now % 4 < 2, round(1000 * (self.now - self.epoch))
        self.queue.append(("plant/state", b"on" if on else b"off"))
        target = 5 * on * self.chance.standard_normal()
        for name, awake in self.awake.items():
            x = self.chance.standard_normal() + target * (name in PLANTED)
            if awake:
                payload = json.dumps({"ts": stamp, "x": x}).encode()
                self.queue.append((f"plant/{name}/vibration", payload))

    def read(self):
        left = STEP
        while self.queue and left > 1e-9:
            (topic, payload), shed = self.queue.popleft(), self.hub.shedder.messages
            self.hub.receive(topic, payload, False, self.now)
            parsed = shed == self.hub.shedder.messages and topic != "plant/state"
            cost = (1 if parsed else 0.05) / RATE / self.capacity
            left, self.work = left - cost, self.work + cost
        self.idle += max(left, 0)


@pytest.mark.parametrize("feed, epoch", [(DEAF, 0), (DEAF, START - 5000), (SLEEPERS, 0)])
def test_twice_the_capacity_from_the_start_still_gives_the_planted_pair(feed, epoch, caplog):
    caplog.set_level("INFO")
    crowd = Crowd(feed, epoch=epoch)
    crowd.run(70)
    assert len(crowd.view.nodes) == len(NAMES)
    assert crowd.hub.center.chosen == PLANTED
    assert crowd.run(20) > 0.95
    assert 3 <= crowd.view.stream_limit < 8 and not crowd.queue
    assert "jumped" not in caplog.text


def test_shedding_is_told_and_ends_when_the_load_falls(caplog):
    caplog.set_level(logging.INFO, "wakeset")
    crowd = Crowd(capacity=18)
    crowd.run(20)
    assert not crowd.view.overload and "overload" not in crowd.view.dropped
    crowd.capacity = 8
    assert crowd.run(20) > 0.95
    view = crowd.view
    metrics = {m.name: m.samples[0].value for m in Metrics(view).collect() if m.samples}
    assert metrics["wakeset_overloaded"] == 1
    assert metrics["wakeset_stream_limit"] == view.stream_limit < 8
    assert view.dropped["overload"] > 10 * 18 * RATE
    assert view.messages == pytest.approx(17 * 40 * RATE, rel=0.01)
    crowd.capacity = 40
    crowd.run(5)
    dropped = crowd.view.dropped["overload"]
    assert crowd.run(5) > 0.9 and crowd.view.dropped["overload"] == dropped
    assert crowd.view.stream_limit is None and not crowd.view.overload
    assert (
        caplog.text.count("overloaded: messages") == caplog.text.count("no longer overloaded") == 1
    )


def test_a_sleeper_that_wakes_by_itself_is_put_back_to_sleep_though_unread():
    crowd = Crowd(SLEEPERS)
    crowd.run(60)
    while sum(crowd.awake.values()) > 2:
        crowd.run(1)
    crowd.run(2)
    sleepers = [name for name in NAMES if not crowd.awake[name]]
    shed = crowd.view.dropped["overload"]
    crowd.awake = dict.fromkeys(NAMES, True)
    crowd.run(1)
    assert crowd.view.dropped["overload"] > shed
    assert not any(crowd.awake[name] for name in sleepers)


def test_it_says_when_even_the_fewest_streams_are_too_many():
    crowd = Crowd(capacity=1)
    crowd.run(20)
    assert "even with the fewest streams" in crowd.view.overload
