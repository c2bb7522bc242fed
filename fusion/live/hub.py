"""Between MQTT messages and the center, with no I/O: what `fusion serve` does with each byte."""

import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from fusion.center import Center
from fusion.center.planning.request import Answer, Request
from fusion.center.verdict import Verdict
from fusion.clocks.aligner import ClockStep
from fusion.clocks.delays import Retimed
from fusion.errors import InputError
from fusion.health.judgement import Health
from fusion.live import saved
from fusion.live.bulletin import Bulletin
from fusion.live.config import Config
from fusion.live.drops import LATE, Drops, FloodGate
from fusion.live.feeds.devices import DeviceFeed
from fusion.live.feeds.nodes import NodeFeed
from fusion.live.feeds.states import StateFeed
from fusion.live.found import Announcer
from fusion.live.monitor import Monitor
from fusion.live.mqtt.client import Publish
from fusion.live.narrator import Narrator
from fusion.live.shedding import Shedder
from fusion.protocol.messages import (
    Block,
    Command,
    Found,
    Label,
    Message,
    Presence,
    Selection,
    State,
    Status,
    Unreadable,
)
from fusion.protocol.wire import publish_size
from fusion.settings import Tuning
from fusion.signals.models.interface import Filtered
from fusion.signals.states import Span

LEAST_FLOOD = 1000  # messages a second on one topic
TIDY_EVERY, SAVE_EVERY = 1.0, 30.0  # seconds
# The least seconds between two calls to one sleeper, and the calls' share of the overhead.
ROLL_CALL, ROLL_CALL_SHARE = 600.0, 0.1

log = logging.getLogger("wakeset")


class Hub:
    def __init__(self, config: Config, monitor: Monitor, save: Path | None, now: float) -> None:
        self.config, self.monitor, self.drop = config, monitor, Drops()
        self._save, self._saved = save, saved.load(save) if save else None
        self.center: Center | None = None  # made once the rate and the channels are known
        former = self._former = self._saved.nodes if self._saved else {}
        self.feed = DeviceFeed(config, former, self._refuse) if config.feed else NodeFeed(config)
        self.wire = self.feed.wire
        self.state: Label | None = None  # as told
        self.announcer: Announcer | None = None  # with states = "auto"
        learned = self._saved.alarm if self._saved else None
        self.bulletin = Bulletin(config.alarm, self.feed.can_sleep, learned)
        self.narrator = Narrator()
        self.states_seen: set[Label | None] = set()
        self.budget = config.fusion.budget
        self.dirty = False  # `poll` has something to do
        self._now = self._tidy_at = now
        self._kept: tuple[tuple[object, ...], float] = (), now  # at the last `dump`
        self._meanings = config.state.meanings if config.state else {}
        self._states = StateFeed(config.state, self.feed, self.drop)
        self._gate = FloodGate(max(LEAST_FLOOD, 4 * self.feed.topic_rate))
        self.shedder = Shedder(self._sender_of, now)
        if self.feed.tuning:
            self._begin(self.feed.tuning, now)

    @property
    def topics(self) -> list[tuple[str, int]]:
        return [(topic, 0) for topic in self.feed.topics] + self._states.topics

    @property
    def wrong_rate(self) -> str:
        """Names a node that is far from the stated rate, unless that may be the center's doing."""
        return "" if self.shedder.behind(self._now) else self.feed.wrong_rate

    @property
    def allowed(self) -> float:
        """What the chosen nodes may cost."""
        fusion = self.config.fusion
        return fusion.allowed if fusion.bitrate else self.budget or fusion.allowed

    def presence(self, online: bool) -> Publish:
        wake = not online and self.config.fusion.peak is None
        return self._retained(Presence(online=online, wake=wake))

    def connected(self, now: float) -> list[Publish]:
        peers = self.center.peers if self.center else {}
        self.feed.reconnected()
        out = list(self.feed.discover(peers))
        if self.center:
            self.center.reconnected(now)
        if last := self.monitor.last_selection:
            out.append(self._retained(last))
        if self.announcer and self.announcer.last:
            out.append(self._retained(self.announcer.last))
        return out

    def health(self, again: bool = False) -> list[Publish]:
        """The message of the `health` topic, if it has changed or is wanted again."""
        news = self.bulletin.condition(self.center, self.monitor.verdict, again)
        return [self._retained(news)] if news else []

    def offline(self, now: float) -> None:
        """Call in place of `poll` while the broker is away."""
        self._now = now
        if self.center:
            self._judge(self.center.verdict(now))

    def farewell(self) -> list[Publish]:
        """Leave the nodes streaming, unless that would break the cap."""
        out = [self.presence(False), self._retained(self.bulletin.stopped())]
        if self.announcer:
            out += map(self._retained, self.announcer.farewell())
        if self.center and self.config.fusion.peak is None:
            out += self.feed.wake_all(self.center.release())
        return out

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if self.shedder.sheds(topic, payload, now):
            return
        config, self._now = self.config, now
        is_state = bool(config.state and config.state.matches(topic))
        kind = "state" if is_state else "status" if topic.endswith("/status") else "data"
        self.monitor.message(kind, topic, payload, now)
        if not self._gate.admits(topic, now):
            self.drop("flood", topic)
            return
        try:
            if is_state or topic == self._states.own_topic:
                state = self._states.read(topic, payload, retained, now)
                self.set_state(state.state, now, state.index)
                self._carried(state, topic, payload)
            elif messages := self.feed.receive(topic, payload, retained, now):
                if not self.center and self.feed.tuning:
                    self._begin(self.feed.tuning, now)
                self._to_center(messages, now)
                if isinstance(messages[0], Status) and not config.feed and not retained:
                    self._carried(messages[0], topic, payload)
                self.shedder.carried(
                    topic, (m.node for m in messages if isinstance(m, Block | Status))
                )
        except Unreadable as error:
            if payload or kind != "status":  # an empty one only clears a retained status
                self.drop(error.cause, f"{topic}: {error}")

    def measure_load(self, idle: float, work: float, now: float) -> None:
        """Call often, with the seconds so far spent waiting, and spent in `receive` and `poll`."""
        shedder, center = self.shedder, self.center
        if not shedder.due(now):
            return
        if center and shedder.stood_still(now):
            center.stood_still(now)
        if shedder.messages:
            self.drop.counts["overload"] += shedder.messages
            self.monitor.unread(shedder.messages, shedder.size, now)
            shedder.messages = shedder.size = 0
        for node, at in shedder.unread():
            self._to_center(self.feed.unread(node, at), now)
        peers = center.peers if center else {}
        limit = shedder.limit.streams
        shedder.measure(idle, work, peers, self.allowed, self.feed.can_sleep, now)
        shedder.follow(peers, now)
        if center and shedder.is_full:
            center.fell_behind(now)
        if center and limit != shedder.limit.streams:
            center.traffic.set_limit(shedder.limit.streams, now)
            self.dirty = True

    def set_state(self, state: Label | None, now: float, index: int | None = None) -> None:
        self.state = state
        self.states_seen.add(state)
        if self.center and self._states.stamped:
            present = round(now * self.center.tuning.rate)
            self.center.stamped_state(state, present if index is None else index)
            self.dirty = True
        elif self.center:
            self._to_center([State(state=state, index=index)], now)

    def set_budget(self, budget: float, now: float) -> None:
        if not self.center or not 0 < budget < math.inf:
            raise InputError("the budget must be above 0, and there must be nodes to spend it on")
        channels = {name: peer.channels for name, peer in self.center.peers.items()}
        self.config.fusion.check_nodes(channels, budget)
        self.budget, self.dirty = budget, True
        self.center.set_budget(budget, now)
        log.info("the budget was set to %g", budget)

    def accept_alarm(self) -> None:
        if not self.bulletin.alarm:
            raise InputError("no level is watched: that takes [alarm] in the config, and nodes")
        self.bulletin.alarm.accept()

    def decide(self, request: Request, answer: Answer | None) -> None:
        assert self.center
        self.center.decide(request, answer)

    def selection_failed(self, request: Request) -> None:
        assert self.center
        self.center.selection_failed(request)

    def poll(self, now: float) -> list[Publish | Request]:
        self.dirty, self._now = False, now
        out: list[Publish | Request] = [*self.feed.take_requests()]
        self.narrator.wrong_rate(self.wrong_rate)
        if not (center := self.center):
            return out
        if self.shedder.stood_still(now):
            center.stood_still(now)
        self._to_center(self.feed.poll(now), now)
        self.feed.delays.blur = center.traffic.blur(now)
        decisions: list[Span | Found] = []
        for event in (events := center.poll(now)):
            match event:
                case Span() | Found():
                    decisions.append(event)
                    self.monitor.decision(event)
                case ClockStep() if self._is_punctual(now):
                    self.narrator.new_delay(event.node, event.seconds, now)
                case Health():
                    self.narrator.health(center.peers[event.node], event.fault, now)
                case Filtered():
                    out.append(Publish(*self.wire.encode(event.message(center.tuning.rate))))
                    self.monitor.output(event, now)
                    for level in self.bulletin.levels(event, self.monitor.verdict):
                        out.append(Publish(*self.wire.encode(level)))
                        self.monitor.level(level)
                case Selection():
                    out.append(self._retained(event))
                    self.monitor.selection(event)
                    self.narrator.selection(event)
                case Command():
                    out += self._command(event, now)
                case Request():
                    out.append(event)
        if any(isinstance(event, Command) and event.resend is None for event in events):
            self.shedder.follow(center.peers, now)
        if self.announcer:
            out += map(self._retained, self.announcer.news(decisions, now))
            self.monitor.write_decided(center.reach)
        self.monitor.streaming(center.streaming.keys(), center.chosen, now)
        self._judge(center.verdict(now))
        if now >= self._tidy_at:
            self._tidy(center, now)
            out += self.health()
        for cause in +center.counts:
            self.drop.mention(cause)
        return out

    def finish(self) -> None:
        """At the stop: decide the states that are still open, for the run folder."""
        if self.center and self.announcer:
            for event in self.center.last_decisions():
                self.monitor.decision(event)
            self.monitor.write_decided(0, flush=True)

    def is_worth_saving(self, now: float) -> bool:
        """Now and then, and as soon as there is a new set, node or alarm."""
        return self._kept[0] != self._to_keep or now > self._kept[1] + SAVE_EVERY

    def dump(self) -> bytes | None:
        """None if there is nothing, or nothing as good as the last."""
        self._kept, center = (self._to_keep, self._now), self.center
        if not center or (not (snapshot := center.snapshot()) and center.filter):
            return None
        layout = snapshot.nodes if snapshot else center.lasting
        nodes = dict(zip(layout.nodes, layout.channels, strict=True))
        delays = self.feed.delays
        lags = {name: seconds for name, seconds in delays.usual.items() if name in nodes}
        if snapshot:  # the next run begins with no shifts, so each whole delay is the aligner's
            for name, clock in snapshot.clocks.items():
                clock.delay += delays.lasting(name)
        else:  # a sleeper of the last run may be yet to answer
            nodes = self._former | nodes
        alarm = self.bulletin.alarm.learned if self.bulletin.alarm else None
        return saved.Saved(self._about, nodes, snapshot, self._meanings, lags, alarm).dump()

    @property
    def _to_keep(self) -> tuple[object, ...]:
        used = self.center and self.center.filter
        alarm = self.bulletin.raised
        return (used and used.layout, len(self.center.peers), alarm) if self.center else ()

    def _judge(self, verdict: Verdict) -> None:
        self.monitor.verdict = verdict
        self.narrator.judge(verdict)

    def _tidy(self, center: Center, now: float) -> None:
        self._tidy_at = now + TIDY_EVERY
        self.narrator.narrowed(center.traffic.narrow)
        for node in center.forget_lost(now - self.feed.remembers):
            parts = self.feed, self.shedder, self.monitor.history, self.narrator, self.bulletin
            for part in parts:
                part.forget(node)
        if every := self.roll_call(center):
            center.call_roll(now - every, wake=bool(self.config.feed), now=now)

    def roll_call(self, center: Center) -> float:
        """A device streams for one silence when called, which surveys must not have to pay for."""
        if self.config.roll_call is not None:
            return self.config.roll_call
        if not self.config.feed:
            return ROLL_CALL
        tuning = center.tuning
        streams = ROLL_CALL_SHARE * tuning.overhead * tuning.likely_nodes
        return max(ROLL_CALL, len(center.peers) * tuning.silence / streams) if streams else 0

    def _refuse(self, cause: str, detail: str) -> None:
        if cause in LATE and self.shedder.behind(self._now):
            cause, detail = "overload", "the center has fallen behind, so messages were too late"
        self.drop(cause, detail)

    def _is_punctual(self, now: float) -> bool:
        """If messages wait in a queue, a change in a node's timing may not be the node's."""
        queued = self.center and self.center.traffic.blur(now) == math.inf
        return not (queued or self.shedder.behind(now))

    def _sender_of(self, topic: str) -> str | None:
        state = self.config.state
        return None if state and state.matches(topic) else self.feed.sender_of(topic)

    def _retained(self, message: Message) -> Publish:
        return Publish(*self.wire.encode(message), qos=1, retain=True)

    def _command(self, command: Command, now: float) -> Iterator[Publish]:
        for result in self.feed.command(command, now):
            if isinstance(result, Publish):
                self.monitor.message("command", result.topic, result.payload, now)
                self._carried(command, result.topic, result.payload)
                yield result
            else:
                self._to_center([result], now)

    def _carried(self, message: Message, topic: str, payload: bytes) -> None:
        if self.center:
            self.center.traffic.carried(message, publish_size(topic, len(payload)), self._now)

    def _to_center(self, messages: Iterable[Message | Retimed], now: float) -> None:
        for message in messages:
            assert self.center
            self.center.receive(message, now)
            self.dirty = True
            if isinstance(message, Retimed) and message.seconds and self._is_punctual(now):
                self.narrator.clock_jump(message.node, message.seconds, now)

    def _begin(self, tuning: Tuning, now: float) -> None:
        self.center = center = Center(tuning, now, wobble=self.feed.wobble)
        self.announcer = Announcer(center) if tuning.states else None
        self._about = {key: getattr(tuning, key) for key in ("rate", "lags", "band")}
        if tuning.frame:
            self._about["frame"] = tuning.frame_samples
        self._about["source"] = self.feed.source
        self.monitor.begin(tuning, self.config.output_csv)
        self.set_state(self.state, now)
        center.traffic.set_limit(self.shedder.limit.streams, now)
        former = self._usable_state()
        self.bulletin.begin(tuning, former.alarm if former else None)
        self.feed.delays.follow(center.aligner, former.lags if former else {})
        if former and former.snapshot:
            center.restore(former.snapshot, now)
            log.info("going on with %s", ", ".join(sorted(former.snapshot.chosen.nodes)))
            self._to_center(self.feed.resume(), now)

    def _usable_state(self) -> saved.Saved | None:
        former, self._saved = self._saved, None
        if not (former and former.snapshot and self._save):
            return None
        if former.about != self._about:
            why = "was learned with another rate, lags, frame, band or feed"
        elif former.is_swapped(self._meanings):
            why = "was learned with target and noise the other way round"
        else:
            return former
        saved.set_aside(self._save, "old", why)
        return None
