"""The stock at equilibrium under any F multiplier, at the estimates and just beside them."""

from collections.abc import Sequence

import jax
import numpy as np

from ispm.advice.operating_model import kernels, management_measures
from ispm.advice.operating_model.changes import Change, ScenarioScope
from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.fishing_controls import future_schedule
from ispm.advice.operating_model.fleet_accounts import FleetAccounts
from ispm.advice.operating_model.kernels import EquilibriumKernel, Kernel
from ispm.advice.operating_model.projected_outputs import status_indicator
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points.baseline import INDICATOR, Baseline, PointValues, is_of_one_year
from ispm.advice.reference_points.inputs import by_area, open_at_equilibrium
from ispm.advice.simulation.performance import catch_rate_scale
from ispm.dynamics.recruitment import Recruitment
from ispm.fields.graph import Evaluator, Input, Node, Reads, frontier, walk
from ispm.fields.operations import product
from ispm.fields.specialise import at
from ispm.numerics.arrays import Floats, ratio
from ispm.numerics.threads import in_parallel
from ispm.spec.population.outputs import build_outputs

_SIZES = 9
_SIZE = "_minimum_size"
_RECRUITS = "<recruits>"


class Equilibria(Baseline):
    """The stock at equilibrium, as a function of a multiplier on some fleets' recent F.

    Attributes:
        has_curve: Whether recruits depend on the stock.
        has_size: Whether the minimum size can be changed.
        unit_rate: The F of the scaled fleets at equilibrium, at a multiplier of 1.
    """

    def __init__(self, conditioned: ConditionedModel, plan: Plan[ReferencePoints]) -> None:
        super().__init__(conditioned, plan)
        self.scale = self.joined(map(catch_rate_scale, self.blocks))
        self.unit_rate = float(self.fishing(self.drivers * self._open)[0, -1])
        if not self.unit_rate > 0:
            raise plan.error(
                "closed_at_equilibrium",
                "it closes all the fishing of the fleets that are scaled, so no F can be found.",
                "Remove it, or open a step in which they fish.",
                code="conflict",
            )

    def _further_kernels(self) -> list[Kernel]:
        om = self.om
        context = om.context
        self._open = open_at_equilibrium(om, self.plan)
        self.size = context.supplied[_SIZE] = Input(_SIZE, {}, Reads.CONTROL)
        plain = management_measures.changed_scope(
            self.plan, context, om.scope.changes, is_steady=True
        )
        self.has_size = "legal_share" in plain.note_fleets()
        resized = Change("legal_share(minimum)", "minimum_sizes", _SIZE, 0, when=f"{_SIZE} >= 0")
        changes = [*plain.changes, resized] if self.has_size else plain.changes
        scope = management_measures.changed_scope(self.plan, context, changes, is_steady=True)
        self.accounts = FleetAccounts(scope, self.plan, om.index)
        self.warnings += om.partial_measures(scope)
        self._limited = scope.fleets_under(resized, om.accounts.fleets) if self.has_size else []
        self.outputs = {
            x.name: x
            for x in build_outputs(scope)
            if x.name in om.outputs and (is_of_one_year(x) or is_of_one_year(x, "fleet"))
        }
        status_output = self.outputs.get(self.status.quantity)
        if status_output is None or not is_of_one_year(status_output):
            raise self.plan.error(
                "reference.quantity",
                f"'{self.status.quantity}' has no equilibrium by area.",
                "Name an output of the stock in one year.",
                code="unsupported",
            )
        schedule = future_schedule(om.controls, self.accounts, om.dynamics.schedule)[0]
        self.status_output = status_indicator(self.plan, scope, {status_output.name: status_output})
        self._recruited = [
            by_area(at(scope.state(x.name, "recruited"), "step", x.step))
            for x in schedule
            if isinstance(x.event, Recruitment)
        ]
        if not self._recruited:
            raise self.plan.error(
                "recruitment_years",
                "the model has no recruitment, so it has no equilibrium.",
                code="unsupported",
            )
        nodes = [x.node for x in (*self.outputs.values(), self.status_output)]
        kept = tuple(dict.fromkeys([*nodes, *self.accounts.nodes, *self._recruited]))
        controls = (om.driver_input, self.size)
        self.per_recruit = EquilibriumKernel(
            self.recruits.constant(schedule),
            om.dynamics.stock,
            kept,
            (*controls, *self.recruits.inputs),
        )
        plain.already_constant |= scope.already_constant
        management_measures.refuse_idle(self.plan, plain, set(walk(self.per_recruit.given)))
        formulas = [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
        if self.recruits.is_constant:
            formulas = []
        self.has_curve = any(x.reads_stock for x in formulas)
        self.with_curve = EquilibriumKernel(
            schedule, om.dynamics.stock, kept, controls, self._curve_inputs(scope, formulas)
        )
        return [self.per_recruit, self.with_curve] if self.has_curve else [self.per_recruit]

    def _curve_inputs(self, scope: ScenarioScope, formulas: list[Node]) -> tuple[Node, ...]:
        """The yearly inputs of the formulas for recruits, whose means a curve is given."""
        inputs = frontier(formulas, lambda x: x.is_hoisted or "length" in x.shape)
        averaged = [
            x
            for x in inputs
            if x.is_hoisted
            and "year" in x.shape
            and "length" not in x.shape
            and x not in scope.switches.values()
        ]
        past = set(walk(averaged))
        for change, switch in scope.switches.items():
            if switch in past and change.mean_of is None:
                raise self.plan.error(
                    change.key,
                    "it alters recruitment, which is the mean of the past here.",
                    "Remove it, or give 'recruits'.",
                    code="conflict",
                )
        return tuple(averaged)

    def at(self, f_multiplier: float, n_perturbations: int = 1, size: float = -1.0) -> PointValues:
        """The equilibrium values of the first perturbations, at an F multiplier and size limit."""
        rates = self.rates(f_multiplier, n_perturbations) * self._open
        per_recruit = self._equilibrium_values(self.per_recruit, rates, size)
        equilibrium = (
            self._equilibrium_values(self.with_curve, rates, size)
            if self.has_curve
            else dict(per_recruit)
        )
        del equilibrium[_RECRUITS]
        recruits = per_recruit[_RECRUITS]
        names = {"yield": "catch", "eggs": INDICATOR, "value": "revenue"}
        equilibrium |= {
            f"{name}_per_recruit": ratio(per_recruit[x], recruits, np.nan)
            for name, x in names.items()
            if x in per_recruit
        }
        return {
            "F": self.fishing(rates),
            "relative_effort": np.full_like(recruits, max(f_multiplier, 0.0)),
            **equilibrium,
        }

    def usual_sizes(self, conditioned: ConditionedModel) -> list[float]:
        """Minimum sizes to try, from a little below the present one to a third above it."""
        om = self.om
        inputs: dict[str, Floats] = om.inputs(conditioned.centre, None, om.axes.history)
        curves = (om.scope.fleet_curve(self._limited[0], x) for x in ("selectivity", "retention"))
        node = product(*curves)
        edges = om.axes.edges
        smallest = edges[0]
        if not node.reads_stock and "length" in node.shape:
            value = Evaluator.of(
                {**om.context.inputs.arrays, **{name: x[0] for name, x in inputs.items()}}
            )
            kept = value(node).take("year", om.axes.history).expand({"length": len(edges) - 1})
            smallest = edges[np.argmax(kept.sum(set(kept.axes) - {"length"}).values > 0)]
        step = float(f"{0.05 * smallest:.1g}") or float(np.diff(edges).min())
        return [x for x in smallest + step * np.arange(-2, _SIZES - 2) if edges[0] <= x < edges[-1]]

    def _equilibrium_values(
        self, kernel: EquilibriumKernel, rates: Floats, size: float
    ) -> PointValues:
        om = self.om
        count = len(rates)
        years = self.recruits.years
        weights = np.isin(np.arange(om.axes.history), years) / len(years)
        shared = (om.usual_data[kernel], np.int64(om.axes.history), weights)
        controls = self.blocks[0].laid_out(rates)
        recruits = self.mean_recruits if kernel is self.per_recruit else []

        def solve_equilibrium(perturbation: int) -> list[Floats]:
            point = (
                self.blocks[perturbation // self.block_size].varied(kernel),
                np.int64(perturbation % self.block_size),
                [controls[perturbation], np.float64(size), *(x[perturbation] for x in recruits)],
            )
            return list(jax.device_get(kernels.solve_equilibrium(kernel, shared, point)))

        each: Sequence[list[Floats]] = (
            [solve_equilibrium(0), *in_parallel(solve_equilibrium, range(1, count))]
            if count > 1
            else [solve_equilibrium(0)]
        )
        records = dict(zip(kernel.kept, map(np.stack, zip(*each, strict=True)), strict=True))
        read = records.__getitem__
        quantities = self.output_values(self.outputs, read)
        quantities[INDICATOR] = self.status.indicator(
            self.blocks[0], {om.status_output.node: records[self.status_output.node]}.__getitem__
        )
        quantities |= self.fleet_values(self.accounts, read)
        quantities[_RECRUITS] = self.regions.total(
            np.sum([read(x).reshape(count, -1) for x in self._recruited], axis=0)
        )
        if self.accounts.economics is not None:
            money = self.accounts.money(read, self.scale[:count])
            quantities |= {
                name: self.regions.total(x) for name, x in money.items() if name != "landed"
            }
        return quantities
