"""A plan's world and the real hub, joined by a broker in simulated time.

`Run` does for the hub what `fusion serve` does, but with no event loop, socket or second process.
"""

import heapq
import json
import math
import tomllib
from collections import defaultdict
from itertools import count
from pathlib import Path

import numpy as np
import scipy.signal

from faults.nodes import FLUSH, ROOT, START, Device, Door, Node
from faults.plan import SENSOR_FAULTS
from faults.scene import Scene
from fusion import tomlfile
from fusion.center.planning.request import Request
from fusion.live import overview
from fusion.live.archive.folder import Archive
from fusion.live.config import Config
from fusion.live.hub import Hub
from fusion.live.monitor import Monitor

TICK = 2.5  # samples between two turns of the center's loop
LONGEST_TICK = 0.4  # seconds; with more, the center would rightly find that it stands still
EDGE = 15  # samples on either side of a change of state that are not scored
SAMPLE_BYTES = 25  # as JSON, with its share of a message's other fields
LONE_SAMPLE_BYTES = 65  # in a message of its own
QUEUES = (2, 20)  # seconds that a narrow link holds: a radio's, and TCP's
DEVICES = """
[feed]
topic = "plant/{node}/vibration"
rate = %g
value = "x"
time = "ts"

[command]
topic = "cmnd/{node}/POWER"
sleep = "OFF"
wake = "ON"
"""
STATES = '[state]\ntopic = "plant/state"\ntarget = "on"\nnoise = "off"\n'
LATEST_STATE = 1.8  # seconds
KEYS = {  # that a habit calls for
    "last": ("[feed]", 'stamped = "last"'),
    "held": ("[feed]", 'on_change = ["door"]'),
    "flush": ("[fusion]", f"wait = {1.5 * FLUSH}"),
    "late state": ("[state]", 'value = "state"\ntime = "ts"'),
}


class Run:
    def __init__(self, plan, folder):
        self.plan, self._folder = plan, Path(folder)
        self._rng, self._order = np.random.default_rng([plan.seed, 3]), count()
        late = sum(trouble.kind == "join" for trouble in plan.troubles)
        self.scene = Scene(plan, plan.nodes + late)
        kind = Device if plan.devices else Node
        self.nodes = [kind(n, plan, self.scene, self.send) for n in range(plan.nodes + late)]
        self._late = self.nodes[plan.nodes :]
        self._doors = [Door(plan, self.send)] if {"changes", "held"} & {*plan.habits} else []
        self._arrived = {}  # the newest message of each topic
        self.time, self.budget, self.chosen = 0.0, plan.budget, []
        self.energy = defaultdict(lambda: [0.0, 0])  # of the output, and its samples, by episode
        self._output = defaultdict(list)  # with frames: the output itself
        self.output_at, self.stream_seconds, self.commands = 0.0, 0.0, 0
        self.started_at, self.selections = 0.0, []
        self.active = []  # the troubles of the broker and the center that go on
        self._inbox, self._answers, self._timers = [], [], []
        self._episode, self._idle, self._turns = -1, 0.0, 0
        self._stalled, self._free_at = False, 0.0
        self._start()
        for trouble in plan.troubles:
            self.at(trouble.at, self.strike, trouble)
        for node in self.nodes[: plan.nodes] + self._doors:
            node.boot(0.0)

    @property
    def now(self):
        return START + self.time

    @property
    def connected(self):
        return not self.going_on("outage")

    def view(self):
        """None while no center runs."""
        return self.hub and overview.view(self.hub, "", self.connected, self.now)

    def going_on(self, kind):
        return next((trouble for trouble in self.active if trouble.kind == kind), None)

    def node(self, name):
        return next(node for node in self.nodes if node.name == name)

    def at(self, time, action, *arguments):
        heapq.heappush(self._timers, (time, next(self._order), action, arguments))

    def run(self, seconds):
        end, tick = self.time + seconds - 1e-9, min(TICK / self.plan.rate, LONGEST_TICK)
        while self.time < end:
            self.time += tick
            for node in self.nodes + self._doors:
                while node.due <= self.time:
                    node.emit()
            while self._timers and self._timers[0][0] <= self.time:
                *_, action, arguments = heapq.heappop(self._timers)
                action(*arguments)
            if (episode := int(self.time // self.plan.episode)) != self._episode:
                self._episode = episode
                self._tell_state(episode * self.plan.episode)
            if self.hub:
                self._turn(tick)

    def send(self, topic, payload, time, sure=False):
        """`sure`: at QoS 1."""
        if not sure and (time := self._across(topic, payload, time)) is None:
            return
        if self.hub and self.connected and (sure or not self._is_lost()):
            arrival = time + 0.005 + self._rng.exponential(0.003)
            if "flush" in self.plan.habits:  # a burst keeps its order
                arrival = self._arrived[topic] = max(arrival, self._arrived.get(topic, 0))
            heapq.heappush(self._inbox, (arrival, next(self._order), topic, payload))

    def strike(self, trouble):
        kind, node = trouble.kind, self._victim(trouble.node)
        if kind in SENSOR_FAULTS:
            node.faults.append(trouble)
        elif kind in ("die", "leave"):
            node.stop(self.time, will=kind == "leave")
        elif kind == "reboot":
            node.stop(self.time)
            self.at(self.time + 2, node.boot, self.time + 2)
        elif kind == "jump":
            node.jump(trouble.size, self.time)
        elif kind == "join":
            self._late.pop().boot(self.time)
        elif kind == "scene":
            self.scene.change(self.time)
        elif kind == "budget":
            self._set_budget(int(trouble.size))
        else:
            self.active.append(trouble)
            if kind == "restart":
                self._crash()
        if trouble.over < math.inf:
            self.at(self.time + trouble.over, self._end, trouble, node)

    def close(self):
        if self.hub:
            self.hub.monitor.archive.close()

    def _end(self, trouble, node):
        if trouble.kind in SENSOR_FAULTS:
            node.faults.remove(trouble)
        elif trouble.kind in ("die", "leave"):
            node.boot(self.time)
        else:
            self.active.remove(trouble)
        if trouble.kind == "restart" and not self.going_on("restart"):
            self._start()
        elif trouble.kind == "outage":
            self._connect()

    def _victim(self, which):
        if isinstance(which, str):
            return self.node(which)
        alive = [node for node in self.nodes if node.alive] or self.nodes
        return sorted(alive, key=lambda node: node.name not in self.chosen)[which % len(alive)]

    def _across(self, topic, payload, time):
        """When a message has crossed the link; None if its queue is full."""
        if not (narrow := self.going_on("narrow")):
            return time
        if self._free_at > time + QUEUES[self.plan.seed % 2]:
            return None
        size = LONE_SAMPLE_BYTES if "flush" in self.plan.habits else SAMPLE_BYTES
        capacity = narrow.size * self.plan.budget * size * self.plan.rate
        self._free_at = max(self._free_at, time) + (len(topic) + len(payload)) / capacity
        return self._free_at

    def _is_lost(self):
        return (loss := self.going_on("loss")) and self._rng.random() < loss.size

    def _tell_state(self, time):
        word, habits = "on" if self._episode % 2 else "off", self.plan.habits
        if "late state" in habits:
            word = json.dumps({"state": word, "ts": START + time})
            time += self._rng.uniform(0.5, LATEST_STATE)
        if not self.plan.found:
            self.send("plant/state", word.encode() + b"\0" * ("nul" in habits), time, sure=True)

    def _config(self):
        plan = self.plan
        text = "output_csv = false\n" + ("" if plan.devices else f"rate = {plan.rate}\n")
        text += f"[fusion]\nbudget = {self.budget}\n{plan.model}\n"
        text += 'states = "auto"\n' if plan.found else STATES
        text += DEVICES % plan.rate if plan.devices else ""
        for table, keys in (KEYS[habit] for habit in plan.habits if habit in KEYS):
            text = text.replace(table, f"{table}\n{keys}")
        text += "\n[alarm]\nlearn = 60\n"
        return tomlfile.check(Config, tomllib.loads(text), "faults")

    def _start(self):
        out = Archive(self._folder / "run", "default", 1000, self.now)
        self.hub = Hub(self._config(), Monitor(self.now, out), self._folder / "state", self.now)
        self.started_at, self._idle = self.time, 0.0
        self._connect()

    def _crash(self):
        self.close()
        self.hub, self._inbox, self._answers = None, [], []
        for node in self.nodes if self.connected else ():  # the broker publishes the will
            node.orphaned(self.time)

    def _connect(self):
        if self.hub and self.connected:
            self._act(self.hub.connected(self.now))
            self._tell_state(self.time)  # retained
            for node in self.nodes:
                node.report(self.time)

    def _store(self):
        archive, learned = self.hub.monitor.archive, self.hub.dump()
        if self.going_on("disk"):  # no write succeeds
            away = archive.path.rename(self._folder / "away")
            archive.flush()
            away.rename(archive.path)
            return
        archive.flush()
        if learned:
            (self._folder / "state").write_bytes(learned)

    def _set_budget(self, budget):
        view = self.view()
        if not view or budget <= len(view.nodes):
            self.budget = budget
            if view:
                self.hub.set_budget(budget, self.now)

    def _turn(self, tick):
        hub, busy = self.hub, self.going_on("busy")
        if self.connected:
            self.stream_seconds += tick * sum(node.alive and node.awake for node in self.nodes)
        if busy and (self.time - busy.at) % (busy.size + 1) < busy.size:
            self._stalled = True
            return
        stalled, self._stalled = self._stalled, False
        self._idle += 0 if busy else 0.9 * tick
        while self._inbox and self._inbox[0][0] <= self.time:
            arrival, _, topic, payload = heapq.heappop(self._inbox)
            hub.receive(topic, payload, False, self.now if stalled else START + arrival)
        while self._answers and self._answers[0][0] <= self.time:
            self._answer(self._answers.pop(0)[1])
        self._turns += 1
        hub.measure_load(self._idle, 0.05 * (self.time - self.started_at), self.now)
        hub.monitor.pulse(self.now, self.now)
        due = hub.dirty or self._turns % 4 == 0 or (hub.center and hub.center.deadline <= self.now)
        if due:
            self._poll()
        if hub.is_worth_saving(self.now):
            self._store()

    def _poll(self):
        if self.connected:
            self._act(self.hub.poll(self.now))
        else:
            self.hub.offline(self.now)

    def _answer(self, request):
        if self.going_on("fail"):
            self.hub.selection_failed(request)
        elif not self.going_on("lose"):
            self.hub.decide(request, request.solve())

    def _act(self, events):
        for event in events:
            if isinstance(event, Request):
                self._answers.append((self.time + 0.5, event))
            elif event.topic == f"{ROOT}output":
                self._score(json.loads(event.payload))
            elif event.topic == f"{ROOT}selection":
                self.selections.append(json.loads(event.payload))
                self.chosen = self.selections[-1]["sensors"]
            elif event.topic.endswith(("/command", "/POWER")):
                self.commands += 1
                name = event.topic.split("/")[-2]
                for node in self.nodes + self._doors:
                    if node.name == name and not self._is_lost():
                        node.hear(event.payload, self.time + 0.005)

    def _score(self, output):
        y, length = np.array(output["y"][0]), round(self.plan.episode * self.plan.rate)
        first = output["index"] - round(START * self.plan.rate)
        episodes, places = np.divmod(first + np.arange(len(y)), length)
        for episode in {episodes[0], episodes[-1]}:
            own = y[(episodes == episode) & (places >= EDGE) & (places < length - EDGE)]
            self.energy[episode][0] += own @ own
            self.energy[episode][1] += len(own)
            if self.plan.frames:
                self._output[episode] += own.tolist()
        self.output_at = self.time

    def level(self, episode):
        """The output's dB in an episode; None if over half of it is missing."""
        energy, samples = self.energy.get(episode, (0.0, 0))
        enough = 2 * samples >= self.plan.episode * self.plan.rate - 2 * EDGE
        return 10 * math.log10(max(energy / samples, 1e-30)) if enough else None

    def snr_db(self, target, noise=None):
        """In an episode of the target, against the episode before it or another."""
        levels = self.level(target), self.level(target - 1 if noise is None else noise)
        return None if None in levels else levels[0] - levels[1]

    def grq_db(self, target, noise):
        """As it is announced. With frames, that is a mean of dB in which octaves count alike."""
        if (snr := self.snr_db(target, noise)) is None or not self.plan.frames:
            return snr
        powers = [
            scipy.signal.welch(np.array(self._output[e]), nperseg=16, detrend=False)[1][1:-1]
            for e in (target, noise)
        ]
        return np.average(
            10 * np.log10(np.divide(*np.maximum(powers, 1e-30))), weights=1 / np.arange(1, 8)
        )

    @property
    def last_target(self):
        """The newest episode of the target whose output has all come."""
        episode = int((self.time - 100 / self.plan.rate) // self.plan.episode) - 1
        return episode - (episode + 1) % 2

    def regret_db(self, cycles=4):
        """The newest output against the best set of the sound nodes; infinite if it is missing."""
        sound = [node.number for node in self.nodes if node.sound]
        regrets = []
        for episode in range(self.last_target, self.last_target - 2 * cycles, -2):
            if (snr := self.snr_db(episode)) is None:
                return math.inf
            best = self.scene.best_db(sound, self.budget, self.scene.loudness(episode))
            regrets.append(best - snr)
        return float(np.mean(regrets))
