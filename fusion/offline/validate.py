"""A selection, and its GRQ on segments of time that neither it nor its filter has seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fusion.arrays import Array
from fusion.gevd import MOST_DB, SAMPLES_A_WEIGHT
from fusion.offline.constraints import Constraints
from fusion.offline.gather import FOLDS, Gathered
from fusion.selection import Choice
from fusion.signals.models.interface import Filter, FrameFilter, SignalModel
from fusion.validation.choice import cross_validate
from fusion.validation.held_out import Folds

WIDE = 2.0  # dB


@dataclass(frozen=True)
class Answer:
    budget: int
    sensors: list[str]
    optimal: bool
    loading: float
    grq_db: float  # on the samples that it was made from
    expected_db: float | None  # None if too little was seen to hold any out
    held_out_db: float | None
    folds_db: list[float]
    warnings: list[str]
    reference: str | None  # with frames, the sensor whose target is the output

    @property
    def is_chance(self) -> bool:
        return self.expected_db is not None and self.expected_db <= 0

    def figures(self) -> dict[str, object]:
        return {
            "budget": self.budget,
            "sensors": self.sensors,
            "expected_db": self.expected_db,
            "grq_db": self.grq_db,
            "held_out_grq_db": self.held_out_db,
            "optimal": self.optimal,
            "warnings": self.warnings,
        } | ({"reference": self.reference} if self.reference else {})


def answer(
    found: Gathered,
    budget: int,
    constraints: Constraints,
    method: str,
    effort: float,
    step: Callable[[], None],
) -> Answer:
    seen, folds = found.seen, Folds(found.seen, FOLDS)
    model, layout = seen.model, seen.layout
    options = {"method": method, "effort": effort, **constraints.options(layout)}

    def select(r1: Array, r2: Array, loading: float | None) -> Choice:
        choice = model.select(layout, r1, r2, loading or 0, budget, **options)
        step()
        return choice

    result = cross_validate(seen, folds, select)
    used, best, loading = result.filter, result.filter.layout, result.loading
    expected, held_out, folds_db = None, None, list[float]()
    if result.held_out:
        expected = result.held_out.expected_db
        held_out, folds_db = _pooled_db(model, folds, folds.filters(result.sets, loading))
    grq_db, reference = used.grq_db, used.reference if isinstance(used, FrameFilter) else None

    warnings, least = [], min(found.samples.values()) // model.hop
    if least < SAMPLES_A_WEIGHT * best.size or not result.sets:
        unit, less = ("frames", "a shorter frame") if reference else ("samples", "lags")
        cause, more = (f"{found.scarce}, which is ", "Label") if found.scarce else ("", "Record")
        warnings.append(
            f"{cause}too little data: {least} {unit} of one state for a filter of {best.size} "
            f"weights. {more} more, or use fewer sensors or {less}"
        )
    if held_out is not None and abs(gap := grq_db - held_out) > WIDE:
        warnings.append(
            f"the GRQ and the held-out GRQ differ by {abs(gap):.1f} dB: the signal changes over "
            "time, or the fit follows chance. Trust the lower figure"
        )
    figures = grq_db, expected, held_out, folds_db
    return Answer(budget, list(best.nodes), result.optimal, loading, *figures, warnings, reference)


def _pooled_db(
    model: SignalModel, folds: Folds, filters: Sequence[Filter]
) -> tuple[float, list[float]]:
    """The held-out GRQ with powers pooled over the folds, as in the GRQ itself, and each fold's."""
    tested = [folds.testing(fold, used.layout) for fold, used in enumerate(filters)]

    def level(state: int, among: Sequence[int]) -> float:
        pieces = [(filters[fold], piece) for fold in among for piece in tested[fold][state]]
        energy = sum(piece.weight * model.power(used, piece.mean) for used, piece in pieces)
        return model.level(energy / sum(piece.weight for _, piece in pieces))

    def ratio(among: Sequence[int]) -> float:
        return min(level(0, among) - level(1, among), MOST_DB)

    every = range(len(filters))
    return ratio(every), [ratio([fold]) for fold in every]
