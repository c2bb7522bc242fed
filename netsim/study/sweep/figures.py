"""A sweep's figures. One swept key runs along each curve; the others set colour and marker."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fusion.results.page import BLUE, COLOURS, GREY, INK, MARKERS, legend_below, svg
from netsim.study.sweep.grid import Grid, described, shown
from netsim.study.sweep.settings import Setting, pareto

BUDGET = "fusion.budget"
DASHES = ("-", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
SAME = 0.3  # dB within which two reference lines are drawn as one
SECONDS = (
    "_every duration survey memory block wait guard delay jitter _length poll _offset _error "
    ".at .over"
)
UNITS = dict.fromkeys(SECONDS.split(), "s") | {
    "rate": "Hz",
    "capacity": "bit/s",
    "bitrate": "bit/s",
    "battery": "mAh",
    "clock_drift": "ppm",
    "bits": "a sample",
    "overhead": "extra streams / M",
    "loss": "share of messages",
}
TRAFFIC = "traffic, all overhead included (kbit/s)"
RUNNING = "traffic after the set-up, all overhead included (kbit/s)"
SOUND = {"stoi": "STOI", "si_sdr_db": "SI-SDR (dB)"}
Position = Callable[[Setting], float]


def _numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


class Figures:
    def __init__(self, grid: Grid, settings: list[Setting]) -> None:
        """Settings of `[sweep.beside]` appear only against the traffic, as a curve of their own."""
        axes, self._all, self._key_beside = grid.axes, settings, grid.beside or ""
        crossed = [s for s in settings if s.values.get(self._key_beside) is None]
        self._beside = [s for s in settings if s not in crossed] if crossed else []
        self._settings = settings = crossed or settings
        varied = (key for key in axes if settings[0].values.get(key) is not None)
        self._axes = {key: axes[key] for key in varied if len(axes[key]) > 1}
        self._traffic = RUNNING if settings[0].running else TRAFFIC
        ranked = sorted(self._axes, key=lambda key: (key != BUDGET, not _numeric(axes[key])))
        self.along = ranked[0] if ranked else None
        self._others = sorted(ranked[1:], key=lambda key: -len(axes[key]))
        curves = defaultdict(list)
        for setting in settings:
            curves[described({key: setting.values[key] for key in self._others})].append(setting)
        self._curves = list(curves.values())

    def against_traffic(self) -> bytes:
        figure, axes = self._snr(attrgetter("traffic"), self._traffic)
        front = pareto(self._all)
        x, y = [s.traffic for s in front], [s.mean("snr_db") for s in front]
        axes.step(x, y, where="post", color=GREY, lw=1, zorder=1)
        axes.plot(x, y, "o", ms=11, mfc="none", mec=INK, mew=0.8, label="Pareto front")
        return self._finished(figure)

    def sound_against_traffic(self, name: str) -> bytes:
        figure, axes = self._plot(attrgetter("traffic"), self._traffic, name)
        axes.set_ylabel(SOUND[name])
        values = [setting.mean(name) for setting in self._all]
        for other, label, dashes in (
            ("best_microphone", "best single microphone", "--"),
            ("all_awake", "all nodes awake", ":"),
        ):
            levels = np.array([setting.mean(f"{other}_{name}") for setting in self._settings])
            if len(levels := levels[~np.isnan(levels)]):
                axes.axhspan(levels.min(), levels.max(), color=GREY, alpha=0.18, lw=0)
                axes.axhline(levels.mean(), color=INK, ls=dashes, lw=1.2, label=label)
                values += [levels.min(), levels.max()]
        room = 0.12 * np.ptp(values) + 0.005
        axes.set_ylim(min(values) - room, max(values) + room)
        return self._finished(figure)

    def against_budget(self) -> bytes:
        figure, axes = self._snr(attrgetter("budget"), "budget M (nodes, or their cost)")
        if len(budgets := sorted({setting.budget or 0 for setting in self._settings})) <= 12:
            axes.set_xticks(budgets)
        elif axes.get_xscale() == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return self._finished(figure)

    def against_battery(self) -> bytes:
        longest = max(setting.mean("mean_battery_life_h") for setting in self._settings)
        hours, unit = (24, "days") if longest > 240 else (1, "hours")
        label = f"battery life at the nodes' mean power ({unit})"
        return self._finished(self._snr(lambda s: s.mean("mean_battery_life_h") / hours, label)[0])

    def against_key(self, regret: bool) -> bytes:
        key = self.along
        assert key
        values = self._axes[key]
        unit = next((f" ({unit})" for end, unit in UNITS.items() if key.endswith(end)), "")

        def place(setting: Setting) -> float:
            value = setting.values[key]
            return value if _numeric(values) else values.index(value)

        if regret:
            figure, axes = self._plot(place, key + unit, "regret_db")
            axes.set_ylabel("regret (dB)")
            axes.set_ylim(bottom=min(0, *(s.mean("regret_db") for s in self._settings)))
        else:
            figure, axes = self._snr(place, key + unit)
        if not _numeric(values):
            axes.set_xticks(range(len(values)), [shown(value)[-24:] for value in values])
        return self._finished(figure)

    def chosen(self) -> bytes:
        """The share of time that each sensor feeds the filter, for each value of the main key."""
        groups: dict[str, list[dict[str, float]]] = defaultdict(list)
        for setting in self._settings:
            label = shown(setting.values[self.along])[-24:] if self.along else "all"
            groups[label] += [row["chosen_share"] for row in setting.rows.values()]
        names = list({name: None for rows in groups.values() for row in rows for name in row})
        shares = [
            [np.mean([row.get(n, 0) for row in rows]) for n in names] for rows in groups.values()
        ]
        figure = Figure((9, min(1.5 + 0.3 * len(groups), 9)))
        axes = figure.subplots()
        image = axes.imshow(100 * np.array(shares), cmap="Blues", vmin=0, vmax=100, aspect="auto")
        step = -(-len(names) // 64)
        axes.set_xticks(range(0, len(names), step), names[::step], rotation=90, fontsize=7.5)
        axes.set_yticks(range(len(groups)), list(groups))
        axes.set_ylabel(self.along or "")
        axes.grid(False)
        figure.colorbar(image, label="time chosen (%)", pad=0.015, aspect=12)
        return svg(figure)

    def _snr(self, position: Position, label: str) -> tuple[Figure, Axes]:
        figure, axes = self._plot(position, label, "snr_db")
        axes.set_ylabel("output SNR (dB)")
        proved = all(row["optimum_proved"] for s in self._settings for row in s.rows.values())
        drawn: list[list[float]] = []
        # Under a bitrate, no budget belongs to a traffic.
        for curve in self._curves if label != RUNNING else ():
            x, y = zip(*sorted((position(s), s.mean("optimum_db")) for s in curve), strict=True)
            seen = any(len(y) == len(old) and np.allclose(y, old, atol=SAME) for old in drawn)
            if not np.isnan(y).any() and not seen:
                drawn.append(list(y))
                name = "optimum for the budget" if proved else "best set known"
                axes.plot(
                    x, y, "_" if len(set(x)) == 1 else "--", color=INK, lw=1, ms=22, label=name
                )
        awake = np.array([setting.mean("all_awake_snr_db") for setting in self._settings])
        if len(awake := awake[~np.isnan(awake)]):
            if np.ptp(awake) > SAME:
                axes.axhspan(
                    awake.min(), awake.max(), color=GREY, alpha=0.18, lw=0, label="all awake, range"
                )
            axes.axhline(awake.mean(), color=INK, ls=":", lw=1.2, label="all nodes awake")
        return figure, axes

    def _plot(self, position: Position, label: str, name: str) -> tuple[Figure, Axes]:
        figure = Figure((7.5, 4.8))
        axes = figure.subplots()
        for curve in self._curves:
            points = sorted((position(s), s.mean(name), s.margin(name)) for s in curve)
            x, y, band = np.array(points).T
            style = self._style(curve[0].values)
            joined = len(set(x)) > 1 and _numeric(self._axes.get(self.along or "", []))
            axes.plot(x, y, ms=4.5, **(style if joined else style | {"ls": "none"}))
            if joined:
                axes.fill_between(x, y - band, y + band, color=style["color"], alpha=0.13, lw=0)
            else:
                axes.errorbar(x, y, band, fmt="none", color=style["color"], lw=1, capsize=3)
            if len(self._curves) == 1 and self.along and len(curve) <= 16 and name != "regret_db":
                self._name_points(axes, position, curve, label, name)
        drawn = self._all if label == self._traffic else self._settings
        if len(drawn) > len(self._settings):
            x, y, band = np.array(
                sorted((s.traffic, s.mean(name), s.margin(name)) for s in self._beside)
            ).T
            axes.plot(
                x, y, "-", color=INK, marker="*", ms=8, label=self._key_beside.rpartition(".")[2]
            )
            axes.fill_between(x, y - band, y + band, color=INK, alpha=0.13, lw=0)
        # The wide bands of a few seeds must not flatten the curves.
        names = [name, "optimum_db", "all_awake_snr_db"] if name == "snr_db" else [name]
        means = np.array([setting.mean(each) for setting in drawn for each in names])
        low, high = np.nanmin(means), np.nanmax(means)
        axes.set_ylim(low - 0.12 * (high - low) - 0.3, high + 0.12 * (high - low) + 0.3)
        places = [position(setting) for setting in drawn]
        if min(places) > 0 and max(places) > 12 * min(places):
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_xlabel(label)
        return figure, axes

    def _name_points(
        self, axes: Axes, position: Position, curve: list[Setting], label: str, name: str
    ) -> None:
        key = self.along or ""
        if not label.startswith(key) and not (key == BUDGET and label.startswith("budget")):
            for setting in curve:
                text = ("M = " if key == BUDGET else "") + shown(setting.values[key])[-24:]
                place = (position(setting), setting.mean(name))
                axes.annotate(text, place, (7, -12), textcoords="offset points", size=8)

    def _style(self, values: dict[str, Any]) -> dict[str, Any]:
        places = [self._axes[key].index(values[key]) for key in self._others] or [0]
        sizes = [len(self._axes[key]) for key in self._others[1:]]
        second = int(np.ravel_multi_index(places[1:], sizes)) if sizes else 0
        return {
            "color": COLOURS[places[0] % len(COLOURS)] if self._others else BLUE,
            "marker": MARKERS[(second if sizes else places[0]) % len(MARKERS)],
            "ls": DASHES[(second if sizes else places[0] // len(COLOURS)) % len(DASHES)],
        }

    def _finished(self, figure: Figure) -> bytes:
        """The legend has an entry for each value of a key, not for each curve."""
        axes = figure.axes[0]
        for values in (curve[0].values for curve in self._curves if self._others):
            style, (first, *rest) = self._style(values), self._others
            label = described({first.rpartition(".")[2]: values[first]})
            axes.plot([], [], ms=4.5, label=label, **({"color": style["color"]} if rest else style))
        for values in (curve[0].values for curve in self._curves if self._others[1:]):
            label = described({key.rpartition(".")[2]: values[key] for key in self._others[1:]})
            axes.plot([], [], ms=4.5, label=label, **self._style(values))[0].set_color(INK)
        legend_below(figure, columns=3)
        return svg(figure)
