"""`--require` and `--forbid`: sensors that every set must hold, or that none may."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fusion.errors import InputError, listing, suggest
from fusion.recordings.recording import matching
from fusion.signals.layout import Layout


@dataclass(frozen=True)
class Constraints:
    require: frozenset[str]
    forbid: frozenset[str]

    @classmethod
    def of(
        cls, require: Sequence[str], forbid: Sequence[str], nodes: Mapping[str, list[str]]
    ) -> "Constraints":
        """From names that match as those of `--channels` do. `nodes` has each one's channels."""
        found = cls(_sensors("--require", require, nodes), _sensors("--forbid", forbid, nodes))
        if both := found.require & found.forbid:
            raise InputError(f"both --require and --forbid name {listing(sorted(both))}: keep one")
        return found

    def check(self, layout: Layout, budgets: list[int]) -> None:
        """That these sensors give a set for each of the rising budgets."""
        if lost := self.require - layout.names:
            raise InputError(
                f"--require names {listing(sorted(lost))}, left out as flat, stuck or clipped: "
                "do not require it, or give --raw"
            )
        if budgets[0] < (least := len(self.require)):
            raise InputError(
                f"--require names {least} sensors, which count toward the budget: "
                f"--budget must be at least {least}, not {budgets[0]}"
            )
        if budgets[-1] > (left := len(layout.names - self.forbid)):
            why, fix = (" after --forbid", ", or forbid fewer") if self.forbid else ("", "")
            raise InputError(
                f"--budget is {budgets[-1]}, but only {left} sensors are left{why}: lower it{fix}"
            )

    def options(self, layout: Layout) -> dict[str, list[int]]:
        """As `fusion.select` takes them."""
        return {
            key: [place for place, node in enumerate(layout.nodes) if node in names]
            for key, names in (("require", self.require), ("forbid", self.forbid))
        }


def _sensors(
    option: str, patterns: Sequence[str], nodes: Mapping[str, list[str]]
) -> frozenset[str]:
    found: set[str] = set()
    for pattern in patterns:
        if not (sensors := _matches(pattern, list(nodes))):
            for node, channels in nodes.items():
                if inside := _matches(pattern, channels):
                    raise InputError(
                        f"{option} takes whole sensors, and {inside[0]!r} is a channel of the "
                        f"node {node!r}: name the node, or take the channel out of --node"
                    )
            raise InputError(f"{option} {pattern!r} is no sensor in use: {suggest(pattern, nodes)}")
        found.update(sensors)
    return frozenset(found)


def _matches(pattern: str, names: list[str]) -> list[str]:
    try:
        return [names[place] for place in matching([pattern], names, "")]
    except InputError:
        return []
