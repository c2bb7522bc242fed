"""What a sweep's figures show. One swept key runs along each curve; the others tell them apart."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fusion.results.page import GREY, INK
from netsim.study.sweep.grid import Grid, described, shown
from netsim.study.sweep.plot import Curve, Plot, Style, Values, curve_style
from netsim.study.sweep.settings import SAME_DB, Setting, pareto

BUDGET, METHOD = "fusion.budget", "fusion.method"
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
TRAFFIC = "total traffic (kbit/s)"
RUNNING = "total traffic after the set-up (kbit/s)"
SOUND = {"stoi": "STOI", "si_sdr_db": "SI-SDR (dB)"}
Y_LABELS = {"snr_db": "output SNR (dB)", "regret_db": "regret (dB)", **SOUND}
BESIDE: Style = {"color": INK, "marker": "*", "ms": 8, "fillstyle": "none"}
FRONT: Style = {"color": GREY, "lw": 0.7}
OPTIMUM: Style = {"color": INK, "ls": (0, (4, 3)), "lw": 0.9}
BASELINES: dict[str, tuple[str, Style]] = {
    # Broad and pale, since in a world that stands still it lies right under its curve.
    "first_set_snr_db": ("first set", {"color": "#d0d3d9", "lw": 4, "zorder": 1.5}),
    "random_set_snr_db": ("random set", {"color": GREY, "ls": (0, (1, 1)), "lw": 2}),
}
Position = Callable[[Setting], float]
Places = dict[Setting, float]  # on the x axis, as drawn
Series = list[Setting]  # the points of one curve


def _numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _means(settings: Sequence[Setting], name: str) -> Values:
    return np.array([setting.mean(name) for setting in settings])


def _brief(value: object) -> str:
    return shown(value)[-24:]


def _label(setting: Setting, keys: Sequence[str]) -> str:
    """A method's name needs no key before it."""
    values = {key: setting.values[key] for key in keys}
    return ", ".join(
        shown(value) if key == METHOD else described({key.rpartition(".")[2]: value})
        for key, value in values.items()
    )


def _distinct(curves: list[Series], name: str) -> list[Series]:
    """Those that have this figure, and differ in it from all before them."""
    found: list[tuple[Series, Values]] = []
    for series in curves:
        y = _means(series, name)
        seen = any(len(y) == len(old) and np.allclose(y, old, atol=SAME_DB) for _, old in found)
        if not seen and not np.isnan(y).any():
            found.append((series, y))
    return [series for series, _ in found]


class Figures:
    """Make and save them inside `styled()`."""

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
        self._joined = bool(ranked) and _numeric(axes[ranked[0]])

    def against_traffic(self, name: str = "snr_db") -> Figure:
        return self._plot(name, attrgetter("traffic"), self._traffic).finished()

    def against_budget(self, name: str = "snr_db") -> Figure:
        label = "budget M (nodes, or their cost)"
        plot = self._plot(name, attrgetter("budget"), label, key=BUDGET)
        if len(budgets := sorted({setting.budget or 0 for setting in self._settings})) <= 12:
            plot.axes.set_xticks(budgets)
        elif plot.axes.get_xscale() == "linear":
            plot.axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return plot.finished()

    def against_battery(self) -> Figure:
        longest = _means(self._settings, "battery_life_h").max()
        hours, unit = (24, "days") if longest > 240 else (1, "hours")
        label = f"life of the first battery to empty ({unit})"
        return self._plot("snr_db", lambda s: s.mean("battery_life_h") / hours, label).finished()

    def against_key(self, name: str) -> Figure:
        key = self.along
        assert key
        if key == BUDGET:
            return self.against_budget(name)
        unit = next((f" ({unit})" for end, unit in UNITS.items() if key.endswith(end)), "")
        return self._plot(name, self._place, key + unit, key=key).finished()

    def chosen(self) -> Figure:
        """The share of time that each sensor feeds the filter, for each value of the main key."""
        groups: dict[str, list[dict[str, float]]] = defaultdict(list)
        for setting in self._settings:
            label = _brief(setting.values[self.along]) if self.along else "all"
            groups[label] += [row["chosen_share"] for row in setting.rows.values()]
        names = list({name: None for rows in groups.values() for row in rows for name in row})
        shares = [
            [np.mean([row.get(n, 0) for row in rows]) for n in names] for rows in groups.values()
        ]
        width, line = mpl.rcParams["figure.figsize"][0], 1.3 * mpl.rcParams["font.size"] / 72
        names = [_brief(name) for name in names]
        # In lines of text, of which a letter on its side takes half: the cells, then the names.
        lines = max(1.3 * len(groups), 0.5 * len(self.along or ""), 8) + 0.5 * max(map(len, names))
        figure = Figure((width, min(line * (lines + 1), 9)))
        axes = figure.subplots()
        cells = axes.pcolormesh(
            range(len(names) + 1),
            range(len(groups) + 1),
            100 * np.array(shares),
            cmap="Blues",
            vmin=0,
            vmax=100,
            edgecolors="face",  # or viewers show seams
            linewidth=0.2,
        )
        step = int(np.ceil(len(names) * line / (0.7 * width)))
        axes.set_xticks(np.arange(0.5, len(names), step), names[::step], rotation=90)
        axes.set_yticks(np.arange(0.5, len(groups)), list(groups))
        axes.set_ylabel(self.along or "")
        axes.invert_yaxis()
        axes.grid(False)
        figure.colorbar(cells, label="time chosen (%)", pad=0.015, aspect=12)
        return figure

    def _place(self, setting: Setting) -> float:
        """Along the main key: its value, or if that is no number, its position in the list."""
        if not self.along:
            return 0
        value = setting.values[self.along]
        return float(value if self._joined else self._axes[self.along].index(value))

    def _plot(self, name: str, position: Position, label: str, key: str | None = None) -> Plot:
        """`name` is the figure on the y axis, and `key` the swept key that the x axis shows."""
        # Points that are neither joined nor named by the axis need a style each.
        apart = [k for k in self._axes if k != self.along or not (self._joined or k == key)]
        apart.sort(key=lambda k: -len(self._axes[k]))
        grouped = defaultdict(list)
        for setting in sorted(self._settings, key=self._place):
            grouped[tuple(self._axes[k].index(setting.values[k]) for k in apart)].append(setting)
        crossed = [grouped[indices] for indices in sorted(grouped)]
        beside = sorted(self._beside, key=position) if label == self._traffic else []
        drawn = [*crossed, beside] if beside else crossed

        curves = [
            Curve(
                np.array([position(setting) for setting in series]),
                _means(series, name),
                np.array([setting.margin(name) for setting in series]),
                self._style(series[0], apart),
            )
            for series in drawn
        ]
        categories = self._axes[key] if key and key == self.along and not self._joined else []
        plot = Plot(curves, label, Y_LABELS[name], [_brief(value) for value in categories])
        places = {
            setting: x
            for series, along in zip(drawn, plot.places, strict=True)
            for setting, x in zip(series, along, strict=True)
        }
        self._explain(plot, crossed, apart)
        if beside:
            plot.explain(self._key_beside.rpartition(".")[2], BESIDE)
        if name == "snr_db" and label == self._traffic:
            self._mark_front(plot, places, apart)
        if name == "snr_db" and label != RUNNING:  # under a bitrate, no budget belongs to a traffic
            self._references(plot, places, crossed, apart)
        if name in SOUND:
            plot.level("best microphone", _means(self._settings, f"best_microphone_{name}"), "--")
        if name == "regret_db":
            plot.level("optimum", np.zeros(1), "--")
        else:
            plot.level("all nodes awake", _means(self._settings, f"all_awake_{name}"), ":")
        if self.along and self.along != key and not apart:
            prefix = "M = " if self.along == BUDGET else ""
            names = [prefix + _brief(setting.values[self.along]) for setting in crossed[0]]
            plot.name_points(plot.places[0], curves[0].y, names)
        return plot

    def _style(self, setting: Setting, apart: list[str]) -> Style:
        if setting in self._beside:
            return BESIDE
        first, *rest = [self._axes[key].index(setting.values[key]) for key in apart] or [0]
        sizes = [len(self._axes[key]) for key in apart[1:]]
        style = curve_style(first, int(np.ravel_multi_index(rest, sizes)) if rest else None)
        return style if self._joined else style | {"ls": "none"}

    def _explain(self, plot: Plot, curves: list[Series], apart: list[str]) -> None:
        """The legend has an entry for each value of a key, not for each curve."""
        for setting, *_ in curves:
            plot.explain(_label(setting, apart[:1]) or "wakeset", self._style(setting, apart))
        for setting, *_ in curves if apart[1:] else ():
            neutral = {"color": INK, "marker": "o"}
            plot.explain(_label(setting, apart[1:]), self._style(setting, apart) | neutral)

    def _mark_front(self, plot: Plot, places: Places, apart: list[str]) -> None:
        """Its points have full markers."""
        if front := pareto(self._all):
            x, y = [places[setting] for setting in front], _means(front, "snr_db")
            plot.axes.step(x, y, where="post", zorder=1.8, **FRONT)
            for setting, *point in zip(front, x, y, strict=True):
                full: Style = self._style(setting, apart) | {"fillstyle": "full"}
                plot.axes.plot(*point, zorder=4, **full)
            plot.explain("Pareto front", FRONT | {"marker": "o", "mfc": INK, "mec": INK})

    def _references(
        self, plot: Plot, places: Places, curves: list[Series], apart: list[str]
    ) -> None:
        """Every optimum that differs, and the baselines of the curve with the highest SNR."""

        def draw(series: Series, name: str, style: Style) -> None:
            x = np.array([places[setting] for setting in series])
            plot.reference(x, _means(series, name), style, self._joined)

        curves = sorted(curves, key=lambda s: (-len(s), -_means(s, "snr_db").mean()))
        proved = all(row["optimum_proved"] for s in self._settings for row in s.rows.values())
        label, optima = "optimum" if proved else "best set known", _distinct(curves, "optimum_db")
        for series in optima:
            draw(series, "optimum_db", OPTIMUM)
            plot.explain(f"{label} of each curve" if optima[1:] else label, OPTIMUM)
        for name, (label, style) in BASELINES.items():
            if found := _distinct(curves, name):
                draw(found[0], name, style)
                whose = f" ({_label(found[0][0], apart)})" if found[1:] else ""
                plot.explain(label + whose, style)
