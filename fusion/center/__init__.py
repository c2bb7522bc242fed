"""The fusion center as a state machine: no I/O, no clock.

The rules, for whoever drives it:

1. Time is in seconds on the samples' own axis, so sample i is taken at about i / rate.
2. Hand over each message with `receive`, then call `poll` and act on what it returns.
3. Call `poll` again no later than `deadline`, even if no message has come.
4. Answer each `Request` with `decide`, whenever its `solve` is done. The old filter goes on
   until then.
"""

from collections import Counter

from fusion.center.align import Aligner
from fusion.center.planner import Planner
from fusion.center.request import Request
from fusion.center.roster import Roster
from fusion.center.states import States
from fusion.center.tracker import Filtered
from fusion.protocol.messages import Block, Command, Message, Selection, State, Status
from fusion.selection import Choice
from fusion.settings import Tuning

Event = Filtered | Command | Selection | Request


class Center:
    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.counts: Counter[str] = Counter()  # blocks and messages not used, by cause
        self.roster = Roster(tuning, self.counts)
        self.aligner = Aligner(tuning, self.counts)
        self.states = States(tuning.history)
        self.planner = Planner(tuning, self.roster)
        self._events: list[Event] = []

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Block):
            if self.roster.accepts(message):
                self.aligner.add(message, now)
        elif isinstance(message, Status):
            self.roster.status(message)
        elif isinstance(message, State):
            index = round(now * self.tuning.rate) if message.index is None else message.index
            self.states.set(index, message.state)

    def decide(self, request: Request, choice: Choice, now: float) -> None:
        self._events.append(self.planner.decide(request, choice, now))

    def poll(self, now: float) -> list[Event]:
        events, self._events = self._events, []
        events += self._filter(now)
        events += self.planner.step(now)
        events += self.roster.commands(now)
        for node, index in self.aligner.requests(now, self.roster.streaming):
            events.append(self.roster.command(node, resend=index))
        return events

    def flush(self, now: float) -> list[Filtered]:
        """At the end of the stream: filter what is still held, without waiting for more."""
        return self._filter(now, flush=True)

    @property
    def deadline(self) -> float:
        return min(self.aligner.deadline, self.roster.deadline, self.planner.deadline)

    def _filter(self, now: float, flush: bool = False) -> list[Filtered]:
        outputs, roster, planner = [], self.roster, self.planner
        for aligned in self.aligner.release(now, roster.streaming, roster.layout, flush):
            for stretch in self.states.split(aligned):
                # Filter first: the output never comes from a filter that has seen its samples.
                if planner.tracker and (output := planner.tracker.apply(stretch)):
                    outputs.append(output)
                planner.learn(stretch)
        return outputs
