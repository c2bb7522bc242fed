"""The points of a sweep, every one checked before any runs."""

import copy
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from fusion import tomlfile
from fusion.errors import InputError
from fusion.recordings import companions
from netsim.scenario import Scenario
from netsim.simulation import Simulation
from netsim.study.store import code_fingerprint, key_of
from netsim.study.sweep.point import Point

MAX_POINTS = 100_000
# The code that a result depends on.
SOURCES = (
    "fusion/*.py",
    "fusion/center/**/*.py",
    "fusion/clocks/**/*.py",
    "fusion/detection/**/*.py",
    "fusion/health/**/*.py",
    "fusion/protocol/**/*.py",
    "fusion/recordings/**/*.py",
    "fusion/results/**/*.py",
    "fusion/selection/**/*.py",
    "fusion/signals/**/*.py",
    "fusion/validation/**/*.py",
    "netsim/*.py",
    "netsim/score/**/*.py",
    "netsim/study/sweep/point.py",
    "netsim/world/**/*.py",
)


def shown(value: object) -> str:
    """A swept value as text."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def described(values: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {shown(value)}" for key, value in values.items())


@dataclass(frozen=True)
class Grid:
    axes: dict[str, list[Any]]
    points: list[tuple[dict[str, Any], str, Point]]  # the swept values, the key, the job
    files: dict[str, Path]  # the recordings, by the hash of their content

    def __str__(self) -> str:
        sizes = " × ".join(f"{len(values)} of {key}" for key, values in self.axes.items())
        return f"{len(self.points)} points: {sizes}"


def plan(tables: Mapping[str, Any], folder: Path, source: object) -> Grid:
    """`tables` are a scenario's, with its `sweep`. Paths in them are relative to `folder`."""
    base = {name: table for name, table in tables.items() if name != "sweep"}
    axes = dict(_axes(tables.get("sweep"), source))
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"{source}: the sweep has {size:,} points; the limit is {MAX_POINTS:,}")
    points, hashes, checked = [], dict[str, dict[str, str]](), set[str]()
    files: dict[str, Path] = {}
    for combination in product(*axes.values()):
        values, changed = dict(zip(axes, combination, strict=True)), copy.deepcopy(base)
        try:
            for key, value in values.items():
                tomlfile.assign(changed, key, copy.deepcopy(value))
            scenario = tomlfile.check(Scenario, changed, source).rooted(folder)
            if (setting := scenario.model_dump_json(exclude={"seed"})) not in checked:
                Simulation(scenario)
                checked.add(setting)
        except InputError as error:
            raise InputError(f"{error} (at the point {described(values)})") from None
        for path in scenario.paths():
            if path not in hashes:
                parts = [Path(path), *companions(Path(path))]
                hashes[path] = {part.name: _hash(part) for part in parts}
                files |= {hashes[path][part.name]: part for part in parts}
        point = Point(scenario, {path: hashes[path] for path in scenario.paths()})
        # By content, not by path: a moved recording is the same, and an edited one is not.
        content = scenario.with_paths(lambda path: json.dumps(hashes[path]))
        points.append((values, key_of([content.model_dump(), code_fingerprint(SOURCES)]), point))
    return Grid(axes, points, files)


def _axes(table: object, source: object, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML makes nested tables of dotted keys that have no quotes."""
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f'{source} has nothing to sweep: add [sweep] with "fusion.budget" = [2, 4]'
        )
    for name, values in table.items():
        key = prefix + name
        if isinstance(values, Mapping):
            yield from _axes(values, source, f"{key}.")
        elif not isinstance(values, list) or not values:
            raise InputError(
                f"{source}: in [sweep], {key} must be a list of values, such as [1, 2]"
            )
        elif len({json.dumps(value, default=str) for value in values}) < len(values):
            raise InputError(f"{source}: in [sweep], {key} has a value twice: remove one")
        else:
            yield key, values


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
