"""A look at sleepers: a survey of all of them, or a round of a few scouts."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from fusion.center.covariance import LABELS, Covariances
from fusion.center.stretch import Stretch
from fusion.protocol.messages import Label


@dataclass(eq=False)
class Look:
    why: str
    seen: Covariances
    samples: int  # of each state, in one round; 0 for a look from memory
    whole: bool  # it holds every live node
    rounds: int = 0
    spoilt: bool = False
    needed: dict[Label, int] = field(init=False)

    def __post_init__(self) -> None:
        self.extend()

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.seen.layout.nodes

    @property
    def enough(self) -> bool:
        return max(self.needed.values()) <= 0

    def extend(self) -> None:
        self.rounds += 1
        self.needed = dict.fromkeys(LABELS, self.samples)

    def learn(self, stretch: Stretch) -> None:
        if stretch.state and self.seen.learn(stretch) is not None:
            self.needed[stretch.state] -= stretch.count

    def keep(self, nodes: Iterable[str]) -> None:
        part = self.seen.layout.only(nodes)
        if not part.nodes:
            self.spoilt = True
        elif part != self.seen.layout:
            self.seen = self.seen.only(part)
