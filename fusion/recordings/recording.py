"""What every reader gives, and the chunks that recordings and simulated fields come in."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fusion.arrays import Array
from fusion.protocol.messages import Label

# A chunk's `states` index this.
STATES: tuple[Label | None, ...] = (None, "target", "noise")
NONE, TARGET, NOISE = range(3)


class Span(NamedTuple):
    """The samples that carry a label."""

    start: int
    stop: int
    label: str


@dataclass(frozen=True)
class Recording:
    path: Path
    names: list[str]
    rate: float
    length: int  # samples a channel
    blocks: Callable[[], Iterator[Array]]  # (channels, count), from the start, a few MB each
    spans: list[Span] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was inferred or left out


@dataclass(frozen=True)
class Chunk:
    index: int
    samples: Array  # (channels, count)
    states: Array  # (count,)
    fresh: bool = False  # does not go on from the sample before

    @property
    def stop(self) -> int:
        return self.index + len(self.states)


def distinct(names: Iterable[str]) -> list[str]:
    """Number the later uses of a name: Fp1, Fp1-2."""
    given = [name or f"ch{place + 1}" for place, name in enumerate(names)]
    taken, uses, result = {name.casefold() for name in given}, Counter[str](), []
    for name in given:
        key = name.casefold()
        uses[key] += 1
        if uses[key] > 1:
            while f"{key}-{uses[key]}" in taken:
                uses[key] += 1
            name = f"{name}-{uses[key]}"
        result.append(name)
    return result
