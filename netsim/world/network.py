"""The nodes and the state detector, seen from outside as packets in and packets out."""

import numpy as np
import simpy

from fusion.protocol.messages import Block, Command, State, Status
from fusion.protocol.wire import Packet, Wire
from fusion.recordings.recording import NONE, STATES
from fusion.results.history import History
from fusion.settings import Tuning
from netsim.scenario import Scenario
from netsim.world.chance import stream
from netsim.world.node import Node, Process
from netsim.world.signals import Signals
from netsim.world.tape import Tape
from netsim.world.time import at, now

LOOKAHEAD = 1024  # samples of states that the detector process schedules at a time


class Network:
    def __init__(
        self, scenario: Scenario, signals: Signals, tuning: Tuning, wire: Wire, history: History
    ) -> None:
        self.env = simpy.Environment()
        self.tape = Tape(signals)
        self._rate, self._wire, self._history = signals.rate, wire, history
        self._outbox: list[Packet] = []
        self.nodes: dict[str, Node] = {}
        row = 0
        for name, channels in signals.channels.items():
            boot = int(stream(scenario.seed, "boot", name).integers(2**32))
            rows = slice(row, row := row + channels)
            self.nodes[name] = Node(
                self.env, name, rows, self.tape, tuning, boot, self._send, history.awake
            )
        self.env.process(self._detect())

    def collect(self) -> list[Packet]:
        """Run all that is due now, and take the packets that have reached the broker."""
        while self.env.peek() == self.env.now:
            self.env.step()
        packets, self._outbox = self._outbox, []
        return packets

    def deliver(self, packet: Packet) -> None:
        """Hand a command from the broker to its node."""
        command = self._wire.decode(*packet)
        assert isinstance(command, Command)
        self._history.sent("command", packet.size, now(self.env))
        self.nodes[command.node].obey(command)

    def _send(self, message: Block | Status | State) -> None:
        packet = self._wire.encode(message)
        kind = {Block: "data", Status: "status", State: "state"}[type(message)]
        self._history.sent(kind, packet.size, now(self.env))
        self._outbox.append(packet)

    def _detect(self) -> Process:
        state = NONE
        for start in range(0, self.tape.length, LOOKAHEAD):
            yield at(self.env, start / self._rate)
            pieces = self.tape.pieces(start, min(start + LOOKAHEAD, self.tape.length))
            states = np.concatenate([piece.states for piece in pieces])
            for offset in np.flatnonzero(np.diff(states, prepend=state)).tolist():
                yield at(self.env, (start + offset) / self._rate)
                state = states[offset]
                self._send(State(state=STATES[state], index=start + offset))
