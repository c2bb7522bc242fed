"""A sensor node: it streams blocks while awake, and obeys and acknowledges commands."""

import math
from collections.abc import Callable, Generator
from itertools import pairwise
from typing import Any

import simpy

from fusion.protocol.messages import Block, Command, Status
from fusion.settings import Tuning
from netsim.world.tape import Tape
from netsim.world.time import at, now

Process = Generator[simpy.Event, Any, None]


class Node:
    def __init__(
        self,
        env: simpy.Environment,
        name: str,
        rows: slice,
        tape: Tape,
        tuning: Tuning,
        boot: int,
        send: Callable[[Block | Status], None],
        report: Callable[[str, bool, float], None],
    ) -> None:
        self.name = name
        self._env, self._rows, self._tape, self._send = env, rows, tape, send
        self._report = report
        self._rate = tuning.rate
        self._block, self._history = tuning.block_samples, tuning.history
        self._boot, self._version = boot, 0
        self.awake = False
        self._spell = 0  # counts wakings and sleeps, so that an old stream knows it has ended
        self._switch(True)
        self._acknowledge()

    def obey(self, command: Command) -> None:
        if command.boot != self._boot or command.version < self._version:
            return
        self._version = command.version
        self._block, self._history = command.block, command.history
        if command.awake != self.awake:
            self._switch(command.awake)
        self._acknowledge()

    def _switch(self, awake: bool) -> None:
        self.awake = awake
        self._since = math.ceil(now(self._env) * self._rate - 1e-3)
        self._spell += 1
        self._report(self.name, awake, now(self._env))
        if awake:
            self._env.process(self._stream(self._spell))

    def _stream(self, spell: int) -> Process:
        start = self._since
        while start < self._tape.length:
            stop = min((start // self._block + 1) * self._block, self._tape.length)
            yield at(self._env, stop / self._rate)
            if spell != self._spell:
                return
            # The delay line starts empty on waking, and again at a join between recordings.
            oldest = max(start - self._history, self._since)
            for begin, end in pairwise([oldest, *self._tape.joins(oldest, stop), stop]):
                if end > start:
                    index = max(begin, start)
                    samples = self._tape.read(self._rows, begin, end)
                    self._send(Block(self.name, self._boot, index, index - begin, samples))
            start = stop

    def _acknowledge(self) -> None:
        self._send(
            Status(
                node=self.name,
                boot=self._boot,
                awake=self.awake,
                version=self._version,
                since=self._since,
                rate=self._rate,
                channels=self._rows.stop - self._rows.start,
            )
        )
