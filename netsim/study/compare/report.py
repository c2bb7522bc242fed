"""A comparison's report.html."""

from collections.abc import Sequence

from fusion.results.page import Page, Section, styled
from netsim.study.compare import figures, scores, tables
from netsim.study.compare.plan import Plan, spell
from netsim.study.compare.published import ILL_CONDITIONED_LEAD_DB, published
from netsim.study.compare.scores import FAIL_DB, Row
from netsim.study.compare.trial import DRAWS
from netsim.study.estimate import plus_minus

MOST_FAILURES = 200  # listed on the page


def report(plan: Plan, everything: Sequence[Row], failures: Sequence[Sequence[object]]) -> str:
    """failures: (run, budget, what ran, cause) of each job that failed."""
    page = Page(f"Selection methods at C = {plan.sensors}, L = {plan.lags}, K = {plan.filters}")
    page.lead.append(
        f"Each run is a random point-source problem with 1 to {2 * plan.sensors} targets and "
        f"1 to {2 * plan.sensors} interferers. A case is one run at one budget, "
        f"M = {spell(plan.budgets)}. Every method gets the same cases."
    )
    if "random" in plan.methods:
        page.lead.append(f"In each case, random scores the mean of {DRAWS:,} draws.")
    if failures:
        text = (
            "Cases with a failed job are left out for every method, and a method that always "
            "failed is left out altogether. results.csv has every cause."
        )
        header = ("run", "M", "job", "cause")
        title = f"Failed jobs: {len(failures)}"
        page.sections.append(Section(title, text, header=header, rows=failures[:MOST_FAILURES]))
    rows = scores.paired(everything)
    if averaged := tables.averaged(plan, rows):
        page.lead.append(tables.proof(rows))
        with styled():
            page.sections += [
                *_gaps(plan, averaged),
                Section("GRQ against M", _bands(plan), figures.against_budget(rows)),
                _ill_conditioned(plan, rows),
                Section(
                    "Time per selection",
                    "One call of fusion.select on one thread, after compilation. Other jobs "
                    "running at the same time can slow it.",
                    figures.times(rows),
                ),
            ]
    page.sections.append(Section("Command", code=plan.command))
    return page.html()


def _bands(plan: Plan) -> str:
    if plan.runs == 1:
        return "One run, so there are no standard errors."
    return "Means over the runs, with one standard error either side."


def _gaps(plan: Plan, rows: Sequence[Row]) -> list[Section]:
    paper, several = published(plan), len({row.run for row in rows}) > 1
    text = f"{tables.scope(plan, rows)}. " + (
        "± is a 95% confidence interval, in which each run's mean gap counts once. "
        if several
        else "A confidence interval needs at least two runs. "
    )
    text += f"The fail rate is the share of cases with a gap over {FAIL_DB:g} dB."
    if paper.runs:
        text += f" The paper's figures are from {paper.runs} runs of its own."
    header, *body = tables.gap_table(rows, paper)
    title = f"Mean gap to the {tables.reference_name(rows)}"
    sections = [Section(title, text, figures.mean_gaps(rows, paper), header, body)]
    header, *body = tables.lead_table(rows)
    if body:
        text = "By how many dB the row beats the column, on the same runs."
        if several:
            text += " * marks a 95% interval that excludes zero, not adjusted for the many pairs."
        sections.append(Section("Paired differences", text, header=header, rows=body))
    return sections


def _ill_conditioned(plan: Plan, rows: Sequence[Row]) -> Section:
    title = "Ill-conditioned noise"
    rows = scores.ill_conditioned(rows, plan.sensors)
    if not (averaged := tables.averaged(plan, rows)):
        return Section(title, "No run has between 2 and C/2 interferers.")
    paper = published(plan, ill_conditioned=True)
    text = (
        f"Only the runs with 2 to {plan.sensors // 2} interferers, where sensor noise alone sets "
        f"the least eigenvalues of R2. The table is for {tables.scope(plan, averaged)}."
    )
    if {"gs-l1inf", "backward"} <= set(scores.methods_in(averaged)):
        lead = scores.lead(averaged, "gs-l1inf", "backward")
        text += f" gs-l1inf less backward: {plus_minus(lead.mean, lead.margin, 2, '+')} dB"
        text += f" (paper: +{ILL_CONDITIONED_LEAD_DB}, {paper.runs} runs)." if paper.runs else "."
    header, *body = tables.gap_table(averaged, paper)
    return Section(title, text, figures.against_budget(rows), header, body)
