"""Samples of several nodes: the unit that the center filters and learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fusion.arrays import Array
from fusion.protocol.messages import Label
from fusion.signals.layout import Layout


@dataclass(slots=True)
class Segment:
    """Consecutive samples for which the same nodes have no gap, each after its history."""

    index: int
    layout: Layout
    samples: Array  # (channels, lags - 1 + count)
    state: Label | None = None
    trains: bool = False  # every delay line lies wholly in one state
    doubtful: frozenset[str] = frozenset()  # nodes with a repaired glitch or an unsettled filter
    shifts: Mapping[str, float] = field(default_factory=dict)  # samples, of nodes that were moved
    episode: int = 0  # the sample at which this spell of the state, or this part of it, began
    noise: Mapping[str, Array] = field(default_factory=dict)  # of quantisation, once it is known
    cache: dict[object, Array] = field(default_factory=dict)  # the signal model's

    @property
    def count(self) -> int:
        return self.samples.shape[1] - self.layout.lags + 1

    @property
    def stop(self) -> int:
        return self.index + self.count

    def cut(
        self, start: int, stop: int, state: Label | None, trains: bool, episode: int = 0
    ) -> "Segment":
        about = state, trains, self.doubtful, self.shifts, episode
        return type(self)(start, self.layout, self.span(start, stop), *about)

    def span(self, start: int, stop: int) -> Array:
        return self.samples[:, start - self.index : stop - self.index + self.layout.lags - 1]

    def training_state(self, part: Layout) -> Label | None:
        """The state, if these nodes' covariances may learn from the segment.

        Entries from different samples would make an indefinite patchwork, which nulls nothing.
        """
        whole = part.names <= self.layout.names and self.doubtful.isdisjoint(part.names)
        return self.state if self.trains and whole else None

    def of(self, part: Layout) -> Array:
        """The samples of some of the nodes."""
        whole = part == self.layout
        return self.samples if whole else self.samples[..., self.layout.channels_of(part), :]
