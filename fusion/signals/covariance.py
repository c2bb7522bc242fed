"""Running R1 and R2 of a fixed set of nodes. Within each, every entry is from the same samples."""

import math
from dataclasses import dataclass, field, replace

from fusion.arrays import Array
from fusion.protocol.messages import LABELS, Label
from fusion.settings import Tuning
from fusion.signals.artefacts import ArtefactWeights
from fusion.signals.episodes import Episodes, Piece
from fusion.signals.layout import Layout
from fusion.signals.models import model_for
from fusion.signals.models.interface import SignalModel
from fusion.signals.quantisation import EXACT, Noise, loudest, stacked
from fusion.signals.segment import Segment


def _no_samples() -> dict[Label, Episodes]:
    return {state: Episodes() for state in LABELS}


@dataclass(eq=False)
class Covariances:
    """Samples fade by 1/e in `memory` samples of elapsed time, but never to under `floor`.

    The floor keeps a state's estimate usable however long that state stays away.
    """

    model: SignalModel
    layout: Layout
    memory: float
    floor: float
    artefacts: ArtefactWeights | None = None
    states: dict[Label, Episodes] = field(default_factory=_no_samples)
    noise: Noise = field(default_factory=dict)  # of quantisation, that later samples will have

    @classmethod
    def tuned(cls, layout: Layout, tuning: Tuning) -> "Covariances":
        memory, artefacts = tuning.memory * tuning.rate, ArtefactWeights() if tuning.clean else None
        return cls(model_for(tuning), layout, memory, tuning.survey_samples, artefacts)

    def add(
        self,
        state: Label,
        scatter: Array,
        count: int,
        stop: int,
        episode: int = 0,
        noise: Noise = EXACT,
    ) -> float:
        """Returns the weight that these samples got."""
        known, sizes = self.states[state], (self.layout.lags * self.model.hop, self.unknowns)
        share = (
            self.artefacts.weight(state, known, scatter, count, *sizes) if self.artefacts else 1.0
        )
        if (weight := known.weight) > self.floor:
            known.fade(max(math.exp(-max(stop - known.stop, 0) / self.memory), self.floor / weight))
        weighted = scatter if share == 1 else scatter * share
        known.add(weighted, count * share, episode, self.floor / 8, noise)
        known.stop = stop
        return share

    def learn(self, segment: Segment) -> bool:
        if state := segment.training_state(self.layout):
            scatter = self.model.scatter(segment, self.layout)
            self.add(state, scatter, segment.count, segment.stop, segment.episode, segment.noise)
        return state is not None

    @property
    def weight(self) -> float:
        """The samples behind the state that has fewer."""
        return min(known.weight for known in self.states.values())

    @property
    def unknowns(self) -> int:
        """The samples that it takes to have as many x as rows."""
        return self.layout.size * self.model.hop

    def matrices(self) -> tuple[Array, Array]:
        states = self.alike().states
        return states["target"].mean, states["noise"].mean

    def alike(self) -> "Covariances":
        """To be read only: with the same quantisation noise in all samples, the loudest there is.

        Else a filter would take the difference between the states' noise for a target.
        """
        noises = [piece.noise for known in self.states.values() for piece in known.pieces]
        if all(noise is self.noise for noise in noises) or not (self.noise or any(noises)):
            return self
        level = loudest([self.noise, *noises], self.layout)

        def raised(piece: Piece) -> Piece:
            return replace(piece, mean=piece.mean + self.between(piece.noise, level), noise=level)

        states = {s: replace(k, pieces=list(map(raised, k.pieces))) for s, k in self.states.items()}
        return replace(self, states=states, noise=level)

    def between(self, noise: Noise, other: Noise) -> Array | float:
        """What samples with one quantisation noise lack of the covariance of those with another."""
        if not (noise or other):
            return 0.0
        more = stacked(other, self.layout) - stacked(noise, self.layout)
        return self.model.covariance(more, self.layout.lags)

    def empty(self) -> "Covariances":
        return replace(self, artefacts=self.artefacts and ArtefactWeights(), states=_no_samples())

    def only(self, part: Layout) -> "Covariances":
        """A copy for some of the nodes."""
        index = ... if part == self.layout else self.layout.block_of(part)
        states = {state: known.only(index) for state, known in self.states.items()}
        artefacts = self.artefacts and self.artefacts.copy()
        return replace(self, layout=part, artefacts=artefacts, states=states)

    def coarse(self) -> "Covariances":
        """A copy to choose and score with. It learns nothing, and its filters are not for use."""
        model, index = self.model.coarse()
        states = {state: known.only(index) for state, known in self.states.items()}
        return replace(self, model=model, artefacts=None, states=states).alike()

    def take(self, state: Label, other: "Covariances") -> bool:
        """Replace one state's statistics by those of `other`, if that has them for our nodes."""
        if has := self.layout.names <= other.layout.names and bool(other.states[state].pieces):
            self.states[state] = other.states[state].only(other.layout.block_of(self.layout))
        return has
