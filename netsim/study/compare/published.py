"""The paper's own figures, for M = 2..12 (sections 4.3 to 4.5)."""

from dataclasses import dataclass, field

from netsim.study.compare.plan import Plan

BUDGETS = tuple(range(2, 13))


@dataclass(frozen=True)
class Published:
    runs: int = 0
    gap_db: dict[str, float] = field(default_factory=dict)
    fail_percent: dict[str, float] = field(default_factory=dict)


# By (C, L, K, whether of the ill-conditioned subset only).
_FIGURES = {
    (25, 3, 1, False): Published(
        250,
        # One table of the paper has 3.53 for forward; its other differences all agree with 3.35.
        {
            "gs-l1inf": 1.83,
            "backward": 2.51,
            "forward": 3.35,
            "gs-l1inf-diagonal": 4.33,
            "stecs": 5.48,
            "random": 8.73,
        },
        {"gs-l1inf": 0.44, "backward": 3.71},
    ),
    (25, 3, 1, True): Published(60, {}, {"gs-l1inf": 0.91, "backward": 11.52}),
    (25, 2, 2, False): Published(
        100, {"gs-l1inf": 1.51, "backward": 2.10, "forward": 3.18, "stecs": 5.35, "random": 9.09}
    ),
}
ILL_CONDITIONED_LEAD_DB = 1.53  # of gs-l1inf over backward


def published(plan: Plan, ill_conditioned: bool = False) -> Published:
    """Empty unless the setting is the paper's."""
    if not set(BUDGETS) <= set(plan.budgets):
        return Published()
    return _FIGURES.get((plan.sensors, plan.lags, plan.filters, ill_conditioned), Published())


def averaged_budgets(plan: Plan) -> tuple[int, ...]:
    """What the tables average over: beside the paper's figures, the same budgets as there."""
    return BUDGETS if published(plan).runs else plan.budgets
