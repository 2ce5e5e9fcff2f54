"""Extend a model into the future, and build it there under some changes.

The operating model, the estimation model and the reference points all come from `extend_model`.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax

from ispm.advice.operating_model.changes import Change, ScenarioScope
from ispm.advice.operating_model.closed_fleets import (
    estimated_fleets,
    hold_discard_mortality,
    reopen_estimated_rates,
)
from ispm.advice.operating_model.extend_years import FutureRows, future_context
from ispm.advice.operating_model.management_measures import changed_scope
from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.fields.graph import Node, walk
from ispm.spec.build import model_in
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.schema import Spec
from ispm.spec.model import Model
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.parameters import Layout, lay_out_parameters
from ispm.spec.resolve.functions import UserFunctions
from ispm.spec.resolve.scope import BuildContext


@dataclass(frozen=True, eq=False)
class ExtendedModel:
    """A model whose axes, tables and parameters go on after its history.

    What is built from it has its own copy of the inputs, so scenarios do not affect each other.

    Attributes:
        designs: The sampling design of each of its data sets.
        first_observed: The position of the first year with any data.
        held_discard_mortality: For each fleet that goes on with the discard mortality of the last
            year that it fished: the table that gives it, and that year's position.
    """

    context: BuildContext
    plan: Plan[schema.Common]
    functions: UserFunctions
    layout: Layout
    designs: dict[str, SamplingDesign]
    first_observed: int
    held_discard_mortality: Mapping[str, tuple[str, int]]

    def dynamics_under(
        self, changes: Sequence[Change], supplied: Mapping[str, Node]
    ) -> tuple[DynamicsBuilder, ScenarioScope]:
        """The dynamics under some changes, and the scope that resolves further formulas.

        Args:
            supplied: Names that formulas may read, for inputs that the caller gives on each run.
        """
        builder = DynamicsBuilder(self._own_context(supplied), self._scope_under(changes))
        assert isinstance(builder.scope, ScenarioScope)
        return builder, builder.scope

    def model_under(self, changes: Sequence[Change]) -> Model:
        """The whole model under some changes, with its objective, ready to fit."""
        return model_in(self._own_context({}), self.functions, None, self._scope_under(changes))

    def with_parameters_of(self, model: Model) -> "ExtendedModel":
        """The same, with the starts of a model that was built from it, and with no data sets."""
        layout = replace(self.layout, settings=model.arguments.parameters)
        return replace(self, layout=layout, designs={})

    def _own_context(self, supplied: Mapping[str, Node]) -> BuildContext:
        context = copy.copy(self.context)
        context.inputs = context.inputs.copy()
        context.supplied = {**context.supplied, **supplied}
        return context

    def _scope_under(self, changes: Sequence[Change]) -> Callable[[BuildContext], ScenarioScope]:
        return lambda context: changed_scope(self.plan, context, changes)


def extend_model(
    fitted: Model,
    document: ResolvedSpec,
    plan: Plan[schema.Common],
    functions: UserFunctions,
    years: int,
    *,
    spec: Spec | None = None,
    data_years: range = range(0),
) -> ExtendedModel:
    """A model that runs on for some years after its history.

    Args:
        document: The fitted model's, with what the plan adds to it.
        spec: What to build in place of the document's own spec.
        data_years: The positions of the future years in which data sets get rows to fill in.
    """
    history = fitted.axes.years
    recent = min(plan.settings.recent_years, history)
    fished = estimated_fleets(fitted)
    latest = fitted.next_start_records
    designs = {
        x.name: SamplingDesign(x, history, recent, fished, latest.get(x.name)) for x in fitted.data
    }
    first_year = int(fitted.axes["year"].labels[0])
    rows = {
        name: FutureRows(x.data, [(k, first_year + year) for k, year in x.future_rows(data_years)])
        for name, x in designs.items()
    }
    context = future_context(
        document,
        spec or document.validated(),
        functions,
        max(years + _years_of_lead(fitted), int(fitted.axes.next_start)),
        rows,
        plan.settings.tables,
    )
    dated = [x.years[x.years >= 0] for x in designs.values()]
    first_observed = min((int(x.min()) for x in dated if x.size), default=0)
    if data_years:
        reopen_estimated_rates(fitted, context.inputs)
    held = hold_discard_mortality(fitted, context.inputs)
    layout = lay_out_parameters(context)
    return ExtendedModel(context, plan, functions, layout, designs, first_observed, held)


def _years_of_lead(model: Model) -> int:
    """How far beyond a year a model must run to predict all that it reports or fits of it."""
    roots = jax.tree.leaves([model.structure.terms, model.structure.outputs])
    lengths = [x.shape["year"] for x in walk(roots) if "year" in x.shape]
    return model.axes.years - min([model.axes.years, *lengths])
