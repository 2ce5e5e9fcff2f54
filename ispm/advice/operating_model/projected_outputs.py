"""Which of a model's outputs and data sets mean anything in the future."""

from collections.abc import Iterable, Mapping

import jax

from ispm.advice.operating_model.changes import ScenarioScope
from ispm.advice.operating_model.fleet_accounts import FleetAccounts
from ispm.advice.operating_model.kernels import is_by_row
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.dynamics.year import Schedule
from ispm.errors import InputError, choices, listing
from ispm.fields.graph import Applied, Input, Node, Reads, walk
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.outputs import Output, build_outputs
from ispm.spec.roles import guess_status


class ProjectableOutputs:
    """Drops the outputs that depend on historical catch, effort or F.

    A scenario replaces those drivers, so such outputs would not reflect its fishing.
    """

    def __init__(self, builder: DynamicsBuilder, accounts: FleetAccounts, future: Schedule) -> None:
        self.builder = builder
        names = list(builder.spec.fleets)
        by_rate = [
            fleet.driver
            for moment in builder.dynamics.schedule
            for fleet in getattr(moment.event, "fleets", ())
            if fleet.weight is None
            and not accounts.by_effort[accounts.fleets.index(names[fleet.position])]
        ]
        read = walk([*builder.drivers, *by_rate])
        yearly = {x for x in read if isinstance(x, Input) and "year" in x.shape}
        self._stale = yearly - set(walk(jax.tree.leaves(future)))

    def outputs(self, end: int) -> tuple[dict[str, Output], list[str]]:
        """The yearly outputs that can be projected, and the names of those that cannot."""
        outputs = [x for x in build_outputs(self.builder.scope) if "year" in x.node.shape]
        dropped = [
            x.name for x in outputs if self._is_stale([x.node]) or x.node.shape["year"] < end
        ]
        return {x.name: x for x in outputs if x.name not in dropped}, dropped

    def check(self, terms: Mapping[str, object]) -> None:
        """Refuse data sets that cannot be simulated a year at a time."""
        for name, term in terms.items():
            place = self.builder.context.sources.document.place(f"observations.{name}")
            nodes = walk(jax.tree.leaves(term), lambda x: x.is_hoisted and not is_by_row(x))
            if any(map(_spans_years, nodes)):
                raise InputError(
                    "it reads the stock of other years, so cannot be simulated a year at a time.",
                    "Write it with lag(), or leave it out of the operating model.",
                    code="unsupported",
                    place=place,
                )
            if self._is_stale(jax.tree.leaves(getattr(term, "predicted", ()))):
                raise InputError(
                    "its prediction reads what drove the fleets in the past, which a procedure "
                    "replaces.",
                    "Write it with the results of the event that fishes.",
                    code="unsupported",
                    place=place,
                )

    def _is_stale(self, nodes: Iterable[Node]) -> bool:
        read = walk(nodes, lambda x: Reads.EQUILIBRIUM in x.reads and not x.reads_stock)
        return not self._stale.isdisjoint(read)


def _spans_years(node: Node) -> bool:
    along = node.operation.along if isinstance(node, Applied) else ()
    return node.reads_stock and "year" in along and not is_by_row(node)


def status_indicator(
    plan: Plan[schema.Common], scope: ScenarioScope, outputs: Mapping[str, Output]
) -> Output:
    """The output by which the stock is judged: the plan's, the spec's, or else a guess.

    It keeps the fitted size limits, or a higher limit would seem to shrink a legal biomass.
    """
    names = list(outputs)
    name = plan.settings.reference.quantity
    if name is None and (name := scope.context.spec.roles.status) and name not in outputs:
        raise plan.error(
            "reference.quantity",
            f"it is missing, and the model's roles.status, '{name}', cannot be projected year by "
            "year.",
            f"Name an output that can: {listing(names)}.",
            code="missing",
        )
    if name is None:
        name = guess_status(names)
    if name is None or name not in outputs:
        raise plan.error(
            "reference.quantity",
            f"'{name}' is not an output that is known year by year.",
            choices(name, names),
            code="unknown_name",
        )
    if scope.at_fitted_sizes is scope:
        return outputs[name]
    return next(x for x in build_outputs(scope.at_fitted_sizes) if x.name == name)
