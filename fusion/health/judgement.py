"""What is wrong with a node, if anything. The rules here are our own heuristics."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.health.faults import Faults
from fusion.signals.layout import ChannelMemory, Layout

MOST_ERRORS = 0.01  # of the samples: each undoes the nulls once, so more would spoil 20 dB
RUNAWAY = 30.0  # dB over its usual level in the noise state; no change of scene that we saw gave it
FADING = 60.0  # seconds for the usual level to move by 1 dB, so a new gain is usual within an hour


class Fault(StrEnum):
    SILENT = "silent"
    FROZEN = "frozen"
    CLIPPED = "clipped"
    ERRORS = "error values"
    RUNAWAY = "runaway level"
    RATE = "other rate"
    CHANNELS = "other channels"


class Health(NamedTuple):
    """A judgement of one node."""

    node: str
    fault: Fault | None  # None if it is sound


class Judge:
    """Finds the faults that show in a node's samples. The roster finds the others."""

    def __init__(self, rate: float, patience: int) -> None:
        """patience: the samples for which a fault must last where it could be something else."""
        self._patience, self._fading = patience, FADING * rate
        self.memory = ChannelMemory(
            absent=0,  # samples in a row that were frozen or clipped
            errors=0.0,  # fading over `patience` samples
            loud=0,  # samples of the noise state in a row that were far over the usual level
            usual=0.0,  # dB, of the steps from sample to sample in the noise state
            seen=0,  # samples behind that
            index=0,  # of the last of them
        )

    def judge(
        self, layout: Layout, index: int, faults: Faults, absent: Array, sure: Array, noise: Array
    ) -> Iterator[Health]:
        """absent: `(nodes, count)`, frozen or clipped. The other masks are `(nodes,)`.

        sure: a constant value cannot be a rest. noise: it moves, and the state is noise.
        """
        known, channels, count = self.memory.read(layout), layout.channels, absent.shape[1]
        starts = np.cumsum([0, *channels[:-1]])
        gone = absent[:, -1].repeat(channels)
        known["absent"] = gone * (known["absent"] + count)
        known["errors"] = known["errors"] * np.exp(-count / self._patience)
        known["errors"] += faults.errors.repeat(channels)
        if noise.any():
            self._follow_levels(known, index, count, faults.step, noise.repeat(channels), starts)
        errs = known["errors"] > 2 + MOST_ERRORS * self._patience
        # From then on, a single error value fails its trial.
        known["errors"][errs & (faults.errors > 0).repeat(channels)] = self._patience
        self.memory.write(layout, known)

        # If most nodes stop at once, the recorder may only have dropped out for a moment.
        alone = absent.any(axis=1) & (2 * absent.sum(axis=0).max() <= len(layout.nodes))
        stuck = (alone & sure) | (known["absent"][starts] >= self._patience)
        loud = np.maximum.reduceat(known["loud"], starts) >= self._patience / 2
        for fault, nodes in (
            (Fault.CLIPPED, stuck & faults.clipped),
            (Fault.FROZEN, stuck & ~faults.clipped),
            (Fault.ERRORS, errs[starts] & (faults.errors > 0)),
            (Fault.RUNAWAY, loud & noise),
        ):
            yield from (Health(layout.nodes[n], fault) for n in np.flatnonzero(nodes))

    def _follow_levels(
        self, known: Array, index: int, count: int, step: Array, rows: Array, starts: Array
    ) -> None:
        """Only a node that rises alone has run away. If others rise too, the scene is louder."""
        rows = rows & (step > 0)
        excess = rows * (20 * np.log10(np.where(rows, step, 1)) - known["usual"])
        known["seen"] += rows * count
        young = known["seen"] <= max(self._patience, count)
        most = np.maximum(index - known["index"], 0) / self._fading
        mean = excess * count / np.maximum(known["seen"], 1)
        known["usual"] += np.where(young, mean, excess.clip(-most, most))
        known["index"][rows] = index
        excess[young] = 0
        risen = np.maximum.reduceat(excess, starts) > RUNAWAY / 2
        loud = (excess > RUNAWAY) & (2 * risen.sum() <= len(starts))
        known["loud"][rows] = (loud * (known["loud"] + count))[rows]
