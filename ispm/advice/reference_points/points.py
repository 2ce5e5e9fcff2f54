"""Work out all the reference points that a plan asks of one fit."""

from collections.abc import Iterator
from dataclasses import dataclass

from ispm.advice.operating_model.conditioning import ConditionedModel, ProjectionInputs
from ispm.advice.operating_model.stock_status import status_warnings
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points import overfishing
from ispm.advice.reference_points.baseline import (
    INDICATOR,
    SHORTFALL,
    Baseline,
    PointValues,
    ReferencePoint,
)
from ispm.advice.reference_points.equilibrium import Equilibria
from ispm.advice.reference_points.settings import limit_slips, needs_equilibria, outdated_years
from ispm.advice.reference_points.solve import ReferencePointSolver
from ispm.advice.simulation.plan_slips import setting_slips
from ispm.errors import Message, listing
from ispm.runs.parallel.batch import Batch

_NEGLIGIBLE = 1e-3  # Of a catch that is held.


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit's reference points, and what they were solved with.

    Attributes:
        solver: None if no equilibrium was needed.
        targets: By region, the values that status is measured against: those at the first share,
            or the Tier 4 proxies.
    """

    conditioned: ConditionedModel
    baseline: Baseline
    solver: ReferencePointSolver | None
    points: list[ReferencePoint]
    targets: dict[int, PointValues]
    warnings: list[Message]


def solve_points(inputs: ProjectionInputs, plan: Plan[ReferencePoints], batch: Batch) -> Solution:
    """Each reference point that the plan asks for and the model has."""
    settings = plan.settings
    conditioned = ConditionedModel(
        inputs, batch.here.build(inputs.fit.document), plan, 1, batch.here.functions
    )
    baseline = (Equilibria if needs_equilibria(settings) else Baseline)(conditioned, plan)
    regions = list(range(len(baseline.regions)))
    solver = None
    points = list[ReferencePoint]()
    if isinstance(baseline, Equilibria):
        solver = ReferencePointSolver(baseline, batch.progress)
        points += solver.points()
    targets = solver.targets if solver else {}
    if baseline.status.has_threshold:
        threshold = baseline.threshold()
        for name, share in (("threshold", 1.0), ("limit", settings.reference.limit)):
            points.append(ReferencePoint(name, {INDICATOR: share * threshold}, regions))
    if (rule := settings.overfishing_limit) is not None:
        if rule.tier == 3:
            proxy = overfishing.tier_3_proxy(baseline, targets.get(regions[-1]))
        else:
            proxy = overfishing.tier_4_proxy(baseline, rule)
            targets = {regions[-1]: proxy}
        points += overfishing.limit_points(baseline, rule, proxy)
    warnings = [
        *inputs.warnings(),
        *setting_slips(baseline.om),
        *limit_slips(plan),
        *outdated_years(plan, baseline.om.year(baseline.om.axes.history - 1)),
        *status_warnings(baseline.om),
        *baseline.warnings,
        *(solver.warnings if solver else []),
        *_shortfalls(points),
    ]
    return Solution(conditioned, baseline, solver, points, targets, warnings)


def _shortfalls(points: list[ReferencePoint]) -> Iterator[Message]:
    names = [
        x.name
        for x in points
        if SHORTFALL in x.values and not x.values[SHORTFALL][0, 0] < _NEGLIGIBLE
    ]
    if names:
        yield Message(
            "catch_shortfall",
            f"At {listing(dict.fromkeys(names))}, the stock cannot supply the catch that is held, "
            "so less is taken.",
            "The table by_fleet has what is.",
            place="held_at_catch",
        )
