"""The plan's own formulas, and the recruits that reference points are worked out under."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points.settings import RECRUITS, averaged_years
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule
from ispm.errors import listing
from ispm.fields.graph import Evaluator, Input, Node, Reads, cells_of, number
from ispm.fields.operations import sum_over
from ispm.fields.specialise import at, unrolled
from ispm.numerics.arrays import Floats
from ispm.spec.resolve.ranges import NOT_NEGATIVE, RangeCheck


def _formula(om: OperatingModel, value: float | str, key: str, axes: Sequence[str]) -> Node:
    """A formula of the plan's, which may vary by year and by some other axes."""
    node = om.scope.resolve(value, key)
    if extra := [axis for axis in node.shape if axis not in ("year", *axes)]:
        raise om.plan.error(
            key, f"it cannot vary by {listing(extra)}.", "Select a label, as in x[sex == 'male']."
        )
    if Reads.WHOLE_HISTORY in node.reads:
        raise om.plan.error(key, "it cannot read the stock of other years.", code="unsupported")
    return node


def cell_formula(om: OperatingModel, value: str | None, key: str) -> Node | None:
    """A formula by step, fleet and area, for the history to record."""
    return None if value is None else unrolled(_formula(om, value, key, ["step", "fleet", "area"]))


def open_at_equilibrium(om: OperatingModel, plan: Plan[ReferencePoints]) -> Floats:
    """The share of the pattern that is fished at equilibrium, by step, fleet and area."""
    key = "closed_at_equilibrium"
    cell = ("step", "fleet", "area")
    node = _formula(om, plan.settings.closed_at_equilibrium or "0", key, cell)
    if node.reads:
        raise plan.error(key, "it may use only tables and labels.")
    field = Evaluator.of(om.context.inputs.arrays)(node).take("year", om.axes.history)
    closed = np.reshape(field.expand(om.axes.shape(cell)).values, list(map(om.axes.size, cell)))
    if not ((closed >= 0) & (closed <= 1)).all():
        raise plan.error(key, "it is a share, so it should be between 0 and 1.")
    return np.asarray(1.0 - closed[:, om.positions])


def natural_mortality(
    om: OperatingModel, plan: Plan[ReferencePoints], scaled: Sequence[int]
) -> Node | None:
    """The one natural mortality on which Tier 4's Fmsy rests; None under any other rule."""
    rule = plan.settings.overfishing_limit
    if rule is None or rule.tier != 4:
        return None
    key = "overfishing_limit.natural_mortality"
    context = om.context
    instant = [
        name
        for name in (om.accounts.fleets[k] for k in scaled)
        if context.event_of(name) in context.events("harvest")
    ]
    if instant and "natural_mortality" not in rule.model_fields_set:
        raise plan.error(
            key,
            f"it is missing, and the rate of '{instant[0]}' is a harvest rate, which M is not.",
            'Give the harvest rate that stands for it, as in "1 - exp(-M)".',
            code="missing",
        )
    node = _formula(om, rule.natural_mortality, key, [])
    if node.reads_stock:
        raise plan.error(
            key, "it depends on the stock.", "Give one that does not.", code="unsupported"
        )
    return node


class FutureRecruits:
    """The recruits of each step of each recruitment event, where they do not follow the stock.

    Attributes:
        years: The positions of the years that are averaged.
        is_constant: Whether the plan sets them, in place of any stock-recruit curve, for the year
            after the fit as well as at equilibrium.
        limits: The range that the plan's formula must keep within.
        recorded: What the history must record. Their means are the values of `inputs`.
    """

    def __init__(self, om: OperatingModel, plan: Plan[ReferencePoints]) -> None:
        settings = plan.settings
        history = om.axes.history
        whole = averaged_years(plan, om.context, RECRUITS)
        self.years = whole or om.recruitment_years(history)
        if self.years.stop > history:
            raise plan.error("recruitment_years", f"give years up to {om.year(history - 1)}.")
        self._is_whole = whole is not None
        self._formula = None
        self.limits = list[RangeCheck]()
        self.is_constant = self._is_whole or settings.recruits is not None
        added = [
            at(om.scope.state(x.name, "recruited"), "step", x.step)
            for x in om.future.schedule
            if isinstance(x.event, Recruitment)
        ]
        if self.is_constant and not added:
            key = f"averaging_years.{RECRUITS}" if whole else "recruits"
            raise plan.error(key, "the model has no recruitment.", "Remove it.", code="no_effect")
        if settings.recruits is not None:
            self._formula = _formula(om, settings.recruits, "recruits", ["step", "area"])
            if self._formula.reads_stock:
                raise plan.error(
                    "recruits",
                    "it depends on the stock, so it is not constant.",
                    "Leave it out, for the model's own stock-recruit curve.",
                    code="unsupported",
                )
            self.limits.append(RangeCheck("recruits", "it", self._formula, NOT_NEGATIVE))
            added = []
        self.recorded = added if whole else [by_area(x) for x in added]
        self.inputs = [
            Input(f"_recruits {k}", cells_of(x), Reads.CONTROL) for k, x in enumerate(self.recorded)
        ]

    def constant(self, schedule: Schedule) -> Schedule:
        """A year's events, with these recruits."""
        inputs = iter(self.inputs)

        def recruitment(event: Recruitment, step: int) -> Recruitment:
            if self._formula is not None:
                return replace(event, recruits=at(self._formula, "step", step))
            shares = number(1) if self._is_whole else event.shares
            return replace(event, recruits=next(inputs), shares=shares)

        return tuple(
            replace(x, event=recruitment(x.event, x.step))
            if isinstance(x.event, Recruitment)
            else x
            for x in schedule
        )


def by_area(recruited: Node) -> Node:
    """Recruits of all kinds and lengths together."""
    return sum_over(recruited, [axis for axis in recruited.shape if axis not in ("year", "area")])
