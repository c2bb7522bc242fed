"""What the center has learned, kept in one file so that a restart filters at once."""

import io
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fusion.arrays import Array
from fusion.center import Center
from fusion.center.adaptive import AdaptiveFilter
from fusion.clocks.kalman import Clock
from fusion.detection.change.detector import Calibrated
from fusion.errors import InputError
from fusion.protocol.messages import LABELS, Label
from fusion.signals.covariance import Covariances
from fusion.signals.episodes import Episodes, Piece
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter, FrameFilter

FORMAT = 2

log = logging.getLogger("wakeset")


@dataclass(frozen=True)
class Saved:
    about: dict[str, Any]  # the settings that the covariances depend on
    nodes: Layout
    chosen: Layout
    offsets: bool
    pieces: dict[Label, list[Piece]]
    weights: Array
    loading: float
    calibrated: Calibrated | None  # None: as the settings say
    clocks: dict[str, Clock]
    reference: str  # with frames

    def restore(self, center: Center, now: float) -> None:
        tuning = center.tuning
        covariances = Covariances.tuned(self.chosen, tuning)
        for state, pieces in self.pieces.items():
            covariances.states[state] = Episodes(pieces, round(now * tuning.rate)).only(...)
        adaptive = AdaptiveFilter(covariances, self.loading)
        if self.calibrated and tuning.calibration:
            adaptive.tune(self.calibrated)
        elif self.calibrated:  # the survey's length is the user's
            adaptive.tune(Calibrated(tuning.survey_samples, self.calibrated.restless))
        if isinstance(now_used := adaptive.bank.whole, FrameFilter):
            adaptive.bank.follow(replace(now_used, reference=self.reference), covariances)
        elif self.weights.shape[1] == tuning.filters:
            adaptive.bank.follow(Filter(self.chosen, self.weights, 0), covariances)
        if center.intake.clocks:
            center.intake.clocks.estimator.clocks = {n: replace(c) for n, c in self.clocks.items()}
        if self.offsets:
            center.intake.cleaner.remove_offsets()
        center.roster.expect(self.nodes)
        center.planner.resume(adaptive)


def dump(center: Center, about: dict[str, Any]) -> bytes | None:
    """An .npz file: a JSON header and plain arrays, so nothing in it is ever run."""
    adaptive, roster = center.planner.adaptive, center.roster
    if not adaptive or not adaptive.usable:
        return None
    nodes = {
        n: p.channels for n, p in roster.peers.items() if not p.lost or n in adaptive.layout.names
    }
    header = {"format": FORMAT, "about": about, "nodes": nodes, "chosen": adaptive.layout.nodes}
    states, used = adaptive.covariances.states, adaptive.bank.whole
    clocks = center.intake.clocks.estimator.clocks if center.intake.clocks else {}
    header |= {
        "offsets": center.intake.cleaner.sections is not None,
        "loading": adaptive.loading,
        "reference": used.reference if isinstance(used, FrameFilter) else "",
        "calibrated": asdict(adaptive.calibrated),
        "clocks": {node: asdict(clock) for node, clock in clocks.items()},
        "pieces": {s: [(p.weight, p.episode) for p in states[s].pieces] for s in LABELS},
    }
    means: dict[str, Any] = {s: [piece.mean for piece in states[s].pieces] for s in LABELS}
    file = io.BytesIO()
    np.savez(file, header=json.dumps(header), weights=used.weights, **means)
    return file.getvalue()


def load(path: Path) -> Saved | None:
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        return None
    try:
        with np.load(io.BytesIO(raw)) as file:
            header = json.loads(file["header"].item())
            if (found := header["format"]) in (1, FORMAT):
                return _checked(*_from_format_1(header, file) if found == 1 else (header, file))
    except Exception as error:  # damage shows as many kinds of exception in zipfile and numpy
        set_aside(path, "damaged", f"is damaged ({type(error).__name__})")
        return None
    raise InputError(f"{path} has format {found}, from a later wakeset: upgrade, or move it away")


def _from_format_1(
    header: dict[str, Any], arrays: Mapping[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """It had one sum for each state, which becomes one episode."""
    counts, scatters = arrays["counts"].tolist(), arrays["scatters"]
    pieces = {state: [(count, 0)] for state, count in zip(LABELS, counts, strict=True)}
    means: dict[str, Array] = {
        state: scatters[n : n + 1] * (1 / counts[n]) for n, state in enumerate(LABELS)
    }
    return header | {"pieces": pieces, "loading": 0}, {**means, "weights": arrays["weights"]}


def _checked(header: dict[str, Any], arrays: Mapping[str, Array]) -> Saved:
    names, channels = zip(*header["nodes"].items(), strict=True)
    nodes = Layout(names, channels, header["about"]["lags"])
    chosen, weights, pieces = nodes.only(header["chosen"]), arrays["weights"], {}
    for state in LABELS:
        means, about = arrays[state], header["pieces"][state]
        pieces[state] = [Piece(m, float(w), int(e)) for m, (w, e) in zip(means, about, strict=True)]
        fits = (
            means.shape[1:] == (*weights.shape[:-1], chosen.size)
            and weights.shape[-2] == chosen.size
        )
        finite = np.isfinite(means).all() and np.isfinite(weights).all()
        if not (fits and finite and min(piece.weight for piece in pieces[state]) > 0):
            raise ValueError("the arrays do not fit the header")
    calibrated = Calibrated(**header["calibrated"]) if "calibrated" in header else None
    clocks = {node: Clock(**clock) for node, clock in header.get("clocks", {}).items()}
    learned = (
        pieces,
        weights,
        float(header["loading"]),
        calibrated,
        clocks,
        header.get("reference", ""),
    )
    return Saved(header["about"], nodes, chosen, header["offsets"], *learned)


def set_aside(path: Path, suffix: str, why: str) -> None:
    names = (path.with_name(f"{path.name}.{suffix}{n or ''}") for n in count())
    aside = path.rename(next(name for name in names if not name.exists()))
    log.warning("%s %s: it is now %s, and learning starts afresh", path, why, aside.name)
