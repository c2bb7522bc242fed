"""Whether a node that is constant is stuck, or at rest like the meter of a machine that is off.

Only the states tell the two apart. A constant node is stuck if it usually moves in both states, if
it has stayed constant through both, or if it reads more in the noise state than ever with the
target. Any other is at rest, and what it reads then is its offset.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.protocol.messages import LABELS, Label
from fusion.signals.evidence import USUAL_EPISODES
from fusion.signals.layout import ChannelMemory, Layout
from fusion.signals.states import Span

TARGET, NOISE, NEITHER = LABELS.index("target"), LABELS.index("noise"), -1


class Resting(NamedTuple):
    stuck: Array  # (nodes, count)
    levels: Array  # (channels,): what each reads at rest; NaN if it is not known to rest
    sure: Array  # (nodes,): it has been seen in both states
    changed: bool  # a node that has moved has been found to rest, or not to rest after all


class Rests:
    def __init__(self, least: int, longest: int) -> None:
        """least: the samples that show how a node behaves. longest: those of an episode."""
        self._least, self.longest = least, max(longest, least)
        self.excused = False  # some constant run has been taken for a rest
        self.memory = ChannelMemory(
            level=np.nan,
            lowest=np.nan,  # at rest in the open episode
            peak=0.0,  # magnitude, in the target state
            moved=False,
            seen=np.zeros(2),  # samples of each state, in episodes that have ended
            still=np.zeros(2),  # those of them that equal the one before
            frozen=np.zeros(2, int),  # those in whole episodes since the node last moved
            state=NEITHER,  # of the open episode
            count=0,
            same=0,
            whole=False,  # it began with a change of state
        )

    def judge(
        self,
        layout: Layout,
        new: Array,
        same: Array,
        constant: Array,
        told: Iterable[Span],
        guess: Label | None = None,
    ) -> Resting:
        """new: `(channels, count)`. told: the states of these samples, counted from 0.

        same, constant: `(nodes, count)`, whether a sample equals the last, and lies in a long run.
        guess: the state where none is told.
        """
        known, starts = self.memory.read(layout), np.cumsum([0, *layout.channels[:-1]])
        same, stuck = same.repeat(layout.channels, axis=0), constant.copy()
        had_level = ~np.isnan(known["level"])
        for start, stop, label in told:
            state = LABELS.index(either) if (either := label or guess) else NEITHER
            if (ended := (known["state"] != state) | (known["count"] >= self.longest)).any():
                self._end_episode(known, ended, state)
            still = same[:, start:stop].sum(axis=1)
            moves = still < stop - start
            known["count"] += stop - start
            known["same"] += still
            known["moved"] |= moves
            known["frozen"][moves] = 0
            if label == "target":
                known["peak"] = np.maximum(known["peak"], np.abs(new[:, start:stop]).max(axis=1))
            for node in np.flatnonzero(constant[:, start:stop].any(axis=1)):
                rows = slice(starts[node], starts[node] + layout.channels[node])
                held = new[rows, start:stop][:, constant[node, start:stop]]
                if self._rests(known[rows], held[:, np.abs(held).sum(axis=0).argmin()], label):
                    stuck[node, start:stop], self.excused = False, True
        self.memory.write(layout, known)
        changed = (had_level == np.isnan(known["level"])) & known["moved"]
        changed &= ~stuck.any(axis=1).repeat(layout.channels)
        sure = known["seen"][starts].min(axis=1) >= self._least
        return Resting(stuck, known["level"], sure, bool(changed.any()))

    def rewind(self, layout: Layout) -> None:
        """The same samples come again, to be judged by all that they have shown."""
        known = self.memory.read(layout)
        self._end_episode(known, np.ones(len(known), bool), NEITHER)
        self._drop_levels(known, self._least)
        known["frozen"][known["moved"]] = 0
        self.memory.write(layout, known)

    def _rests(self, node: Array, value: Array, told: Label | None) -> bool:
        """node: the records of its channels. value: `(channels,)`, at which they stay."""
        seen, level, peak = node["seen"][0], node["level"], node["peak"]
        unknown = (seen[LABELS.index(told)] if told else seen.min()) < self._least
        if not (unknown or not np.isnan(level[0]) or (2 * node["still"][0] > seen).any()):
            return False
        if node["frozen"].min() >= self._least:
            level[:] = np.nan
            return False
        if told == "noise" and peak.any() and (np.abs(value) > peak).all():  # at a rail
            return False
        for rest in (level, node["lowest"]) if told != "target" else ():
            if not np.abs(rest).sum() <= np.abs(value).sum():
                rest[:] = value
        return True

    @staticmethod
    def _drop_levels(known: Array, least: int) -> None:
        """Of the nodes that mostly move in `least` samples of each state."""
        lively = ((known["seen"] >= least) & (2 * known["still"] <= known["seen"])).all(axis=1)
        known["level"][lively] = np.nan

    def _end_episode(self, known: Array, ended: Array, state: int) -> None:
        count, same = known["count"], known["same"]
        unmoved = (same == count) & (known["whole"] | (count >= self.longest))
        for old in (TARGET, NOISE):
            here = ended & (known["state"] == old)
            keep = np.exp(-(here * count) / (USUAL_EPISODES * self.longest))
            known["seen"][:, old] = keep * known["seen"][:, old] + here * count
            known["still"][:, old] = keep * known["still"][:, old] + here * same
            known["frozen"][:, old] += (here & unmoved) * count
        # A level falls at once, but rises only for a whole episode: a machine may stop late.
        rested = ended & (known["state"] == NOISE) & ~np.isnan(known["level"] + known["lowest"])
        known["level"][rested] = known["lowest"][rested]
        known["lowest"][ended] = np.nan
        self._drop_levels(known, self.longest)
        known["whole"][ended] = known["state"][ended] != state
        known["state"][ended], count[ended], same[ended] = state, 0, 0
