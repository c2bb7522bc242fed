"""A comparison in words and tables, for the terminal and the page. Rows must be `paired`."""

from collections.abc import Sequence

import numpy as np

from netsim.study.compare import scores
from netsim.study.compare.plan import Plan, spell
from netsim.study.compare.published import Published, averaged_budgets, published
from netsim.study.compare.scores import FAIL_DB, PROVED, Row
from netsim.study.estimate import plus_minus

Table = list[list[str]]  # the header first


def averaged(plan: Plan, rows: Sequence[Row]) -> list[Row]:
    budgets = averaged_budgets(plan)
    return [row for row in rows if row.budget in budgets]


def reference_name(rows: Sequence[Row]) -> str:
    return "optimum" if all(row.reference == PROVED for row in rows) else "best set known"


def proof(rows: Sequence[Row]) -> str:
    cases = {(row.run, row.budget): row.reference == PROVED for row in rows}
    if unproved := len(cases) - sum(cases.values()):
        return (
            f"The optimum is not proved in {unproved} of {len(cases)} cases. There, gaps are to "
            "the best set known, and the true gaps may be larger: raise --effort."
        )
    return f"The optimum is proved in every case ({len(cases)})."


def scope(plan: Plan, rows: Sequence[Row]) -> str:
    runs = len({row.run for row in rows})
    return f"{runs} run{'s' * (runs != 1)} at M = {spell(averaged_budgets(plan))}"


def ranked(rows: Sequence[Row]) -> list[str]:
    return sorted(scores.methods_in(rows), key=lambda method: scores.gap(rows, method).mean)


def gap_table(rows: Sequence[Row], paper: Published) -> Table:
    methods = ranked(rows)
    gaps = [scores.gap(rows, method) for method in methods]
    columns = {"method": methods, "gap, dB": [plus_minus(e.mean, e.margin, 2) for e in gaps]}
    if paper.gap_db:
        columns["paper's gap"] = [_figure(paper.gap_db.get(m)) for m in methods]
    columns[f"over {FAIL_DB:g} dB"] = [_figure(scores.fail_percent(rows, m), "%") for m in methods]
    if paper.fail_percent:
        columns["paper's rate"] = [_figure(paper.fail_percent.get(m), "%") for m in methods]
    columns["median time"] = [_time(np.median(scores.column(rows, m, "seconds"))) for m in methods]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def lead_table(rows: Sequence[Row]) -> Table:
    """Each pair once: the better method in the row."""
    methods = ranked(rows)
    table = [["", *methods[1:]]]
    for place, method in enumerate(methods[:-1]):
        leads = [scores.lead(rows, method, other) for other in methods[place + 1 :]]
        cells = [
            plus_minus(e.mean, e.margin, 2, "+") + " *" * (e.mean > e.margin + 1e-9) for e in leads
        ]
        table.append([method, *[""] * place, *cells])
    return table


def closing_lines(plan: Plan, rows: Sequence[Row]) -> list[str]:
    if not (rows := averaged(plan, rows)):
        return []
    table = gap_table(rows, published(plan))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in table
    ]
    interval = ", with 95% confidence intervals" * (len({row.run for row in rows}) > 1)
    title = f"Mean gap to the {reference_name(rows)} ({scope(plan, rows)}){interval}:"
    return [title, *lines, proof(rows)]


def _figure(value: float | None, unit: str = "") -> str:
    return "" if value is None else f"{value:.2f}{unit}"


def _time(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"
