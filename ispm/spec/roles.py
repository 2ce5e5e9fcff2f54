"""The parts that a model's outputs and parameters play. A spec declares them, or they are guessed.

A guess reads names and the shape of formulas, so two specs that are algebraically equal may get
different ones.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import jax

from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule
from ispm.errors import Message, choices, listing
from ispm.fields.graph import Applied, Node, Reads, is_equilibrium, number, walk
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.population.fleets import catch_weight, is_catch_in_weight
from ispm.spec.population.outputs import ALL, Output
from ispm.spec.resolve.scope import BuildContext, Scope

_ACCUMULATING = ("cumsum", "cumprod")


@dataclass(frozen=True)
class Roles:
    """A model's roles, whether declared or guessed.

    Attributes:
        headline: The output that diagnostics and reports lead with.
        status: The output by which advice judges the stock. It is `headline` if declared.
        recruitment_deviations: The parameters by year that are deviations of recruitment.
        random_walk_steps: The parameters by year that are added up over the years.
        catch_unit: Empty if it is not known.
    """

    headline: str | None
    status: str | None
    recruitment_deviations: list[str]
    random_walk_steps: list[str]
    catch_unit: str


def roles_of(
    scope: Scope, schedule: Schedule, outputs: Sequence[Output], predictions: Iterable[Node]
) -> Roles:
    """A model's roles. A declared one that does not suit the model is refused.

    Args:
        predictions: The nodes that the data sets read.
    """
    context = scope.context
    roots = [*jax.tree.leaves(schedule), *(x.node for x in outputs), *predictions]
    nodes = list(walk(roots))
    _check_status(context, outputs)
    _check_parameters(context, schedule, nodes)
    _check_catch_unit(context)
    declared = context.spec.roles.status
    totals = [x.name for x in outputs if _has_yearly_total(x)]
    yearly = [x for x in outputs if "year" in x.labels]
    timely = [x.name for x in yearly if Reads.WHOLE_HISTORY not in x.node.reads]
    return Roles(
        headline=next(iter(foremost_first(totals, declared)), None),
        status=declared or guess_status(timely),
        recruitment_deviations=recruitment_deviations(context, schedule),
        random_walk_steps=random_walk_steps(context, nodes),
        catch_unit=catch_unit(scope, yearly),
    )


def role_warnings(
    scope: Scope, schedule: Schedule, outputs: Collection[Output]
) -> Iterator[Message]:
    """Warnings of declared roles that the model's own formulas or units contradict."""
    context = scope.context
    roles = context.spec.roles
    if roles.recruitment_deviations is not None:
        read = _read_by_recruits(context, schedule)
        if omitted := [x for x in read if x not in roles.recruitment_deviations]:
            yield Message(
                "role_contradicted",
                f"roles.recruitment_deviations leaves out {listing(omitted)}, on which recruitment "
                "depends. Projections will resample it, whatever a plan says of recruitment.",
                place="roles.recruitment_deviations",
            )
    if roles.random_walk_steps is not None:
        summed = _parameters_under(context, walk(jax.tree.leaves(schedule)), _ACCUMULATING)
        if omitted := [x for x in summed if x not in roles.random_walk_steps]:
            yield Message(
                "role_contradicted",
                f"roles.random_walk_steps leaves out {listing(omitted)}, which the events add up "
                "over the years.",
                "Its total will drift in the future, unless you add it to the role.",
                place="roles.random_walk_steps",
            )
    if roles.catch_unit is not None:
        unit = _unit_of_outputs(scope, [x for x in outputs if "year" in x.labels])
        if unit not in ("", "animals", roles.catch_unit):
            yield Message(
                "role_contradicted",
                f"roles.catch_unit is '{roles.catch_unit}', but an output in the same unit as the "
                f"catches is labelled '{unit}'.",
                "Nothing is converted, so correct one of the two.",
                place="roles.catch_unit",
            )


def declared_status(*documents: ResolvedSpec) -> str | None:
    """The status output of the first of these specs that declares one."""
    names = (document.tree.get("roles", {}).get("status") for document in documents)
    return next(filter(None, names), None)


def foremost_first(names: Iterable[str], status: str | None) -> list[str]:
    """Outputs in the order in which managers ask for them, after any declared status output."""
    words = ("biomass", "egg", "harvest", "recruit")

    def rank(name: str) -> int:
        if name == status:
            return -1
        return next((k for k, word in enumerate(words) if word in name), len(words))

    return sorted(names, key=rank)


def guess_status(names: Sequence[str]) -> str | None:
    """The output by which advice judges the stock: one of eggs, or else the foremost."""
    eggs = sorted((x for x in names if "egg" in x), key=lambda x: x != "egg_production")
    return next(iter(eggs or foremost_first(names, None)), None)


def stock_size_outputs(names: Sequence[str], status: str | None) -> list[str]:
    """The outputs to which a rule of thumb for spawning biomass applies.

    They are the declared status output, or else the foremost biomass and the guess of eggs.
    """
    names = [name for name in names if "recruit" not in name]
    if status is not None:
        return [name for name in names if name == status]
    guesses = (*foremost_first(names, None)[:1], guess_status(names))
    return [x for x in names if x in guesses and ("biomass" in x or "egg" in x)]


def recruitment_deviations(context: BuildContext, schedule: Schedule) -> list[str]:
    """The parameters that are deviations of recruitment.

    The guess is each parameter by year that the number of recruits reads, other than through the
    spawners or an equilibrium.
    """
    if (declared := context.spec.roles.recruitment_deviations) is not None:
        return declared
    return _read_by_recruits(context, schedule)


def _read_by_recruits(context: BuildContext, schedule: Schedule) -> list[str]:
    def is_apart(node: Node) -> bool:
        return is_equilibrium(node) or "length" in node.shape

    recruits = [event.recruits for event in _recruitment_events(schedule)]
    return _yearly_parameters(context, walk(recruits, is_apart))


def random_walk_steps(context: BuildContext, nodes: Collection[Node]) -> list[str]:
    """The parameters that are the steps of a random walk.

    The guess is each parameter by year that any of these nodes accumulates along the years.
    """
    if (declared := context.spec.roles.random_walk_steps) is not None:
        return declared
    return _parameters_under(context, nodes, _ACCUMULATING)


def lagged_parameters(context: BuildContext, nodes: Collection[Node]) -> list[str]:
    """The parameters by year that any of these nodes reads in a later year than their own."""
    return _parameters_under(context, nodes, ["lag"])


def catch_unit(scope: Scope, outputs: Collection[Output]) -> str:
    """The unit of catch; empty if it is not known.

    The guess for a catch in weight is the unit of an output of catch or biomass that shares it.
    """
    spec = scope.context.spec
    if spec.roles.catch_unit is not None:
        return spec.roles.catch_unit
    return _unit_of_outputs(scope, outputs)


def _unit_of_outputs(scope: Scope, outputs: Collection[Output]) -> str:
    spec = scope.context.spec
    fleets = [name for name, fleet in spec.fleets.items() if fleet.driven_by]
    if not fleets:
        return ""
    if not is_catch_in_weight(scope.context):
        return "animals"
    for word in ("catch", "biomass"):
        for output in (x for x in outputs if x.name.endswith(word) and x.unit):
            if _is_unscaled_weight(scope, catch_weight(scope, fleets[0]), output.node):
                return output.unit
    return ""


def _is_unscaled_weight(scope: Scope, weight: Node, node: Node) -> bool:
    """Whether a node is in the unit of `weight`. An output in tonnes of weights in kg is not."""
    of_means = {number(1), *(number(scope.axes.size(x)) for x in scope.axes.by_name)}

    def is_product(x: Node) -> bool:
        return isinstance(x, Applied) and x.operation.key[0] in ("*", "/") and x != weight

    parts = list(walk([node], lambda x: not (x.reads_stock or is_product(x))))
    factors = {x for part in parts if is_product(part) for x in part.arguments}
    return weight in parts and all(x.shape or x == weight or x in of_means for x in factors)


def _recruitment_events(schedule: Schedule) -> list[Recruitment]:
    return [x.event for x in schedule if isinstance(x.event, Recruitment)]


def _yearly_parameters(context: BuildContext, nodes: Iterable[Node]) -> list[str]:
    read = context.inputs.parameters_in(nodes)
    return [name for name, x in context.spec.parameters.items() if name in read and "year" in x.by]


def _parameters_under(
    context: BuildContext, nodes: Iterable[Node], operations: Collection[str]
) -> list[str]:
    """The parameters by year that go into some operations along the years."""
    arguments = (
        x.arguments[0]
        for x in nodes
        if isinstance(x, Applied)
        and "year" in x.operation.along
        and x.operation.key[0] in operations
    )
    return _yearly_parameters(context, walk(arguments))


def _has_yearly_total(output: Output) -> bool:
    axes = output.labels.keys() - {"area"}
    return axes == {"year"} and ALL in output.labels.get("area", (ALL,))


def _check_status(context: BuildContext, outputs: Sequence[Output]) -> None:
    name = context.spec.roles.status
    by_name = {x.name: x for x in outputs}
    if name is None:
        return
    if name not in by_name:
        raise context.error(
            "roles.status",
            f"'{name}' is not an output.",
            f"{choices(name, by_name)} Or add it in [outputs].",
            code="unknown_name",
        )
    if not _has_yearly_total(by_name[name]):
        raise context.error(
            "roles.status",
            f"'{name}' does not have one value a year for the whole stock.",
            "Name an output that is by year, with no 'by' and without totals = false.",
        )


def _check_parameters(context: BuildContext, schedule: Schedule, nodes: Collection[Node]) -> None:
    parameters = context.spec.parameters
    yearly = [name for name, parameter in parameters.items() if "year" in parameter.by]

    def check(role: str, suitable: Collection[str], problem: str) -> None:
        key = f"roles.{role}"
        for name in getattr(context.spec.roles, role):
            if name not in parameters:
                advice = choices(name, yearly) if yearly else "The model has none by year."
                raise context.error(
                    key, f"'{name}' is not a parameter.", advice, code="unknown_name"
                )
            if name not in yearly:
                advice = f"Name one that is: {listing(yearly)}." if yearly else "Remove it."
                raise context.error(key, f"'{name}' is not by year.", advice)
            # A retrospective peel may have cut every year in which it acts.
            if name not in suitable and not context.axes.cut:
                raise context.error(key, problem.format(name))

    if context.spec.roles.recruitment_deviations:
        read = walk(jax.tree.leaves(_recruitment_events(schedule)))
        check(
            "recruitment_deviations",
            _yearly_parameters(context, read),
            "no recruitment event reads '{}'. Use it in the formula for recruits, or remove it.",
        )
    if context.spec.roles.random_walk_steps:
        check(
            "random_walk_steps",
            _parameters_under(context, nodes, [*_ACCUMULATING, "lag"]),
            "nothing carries '{0}' into later years, so it is not the steps of a walk. Add it up, "
            "as in cumsum({0}, over = year), or remove it.",
        )


def _check_catch_unit(context: BuildContext) -> None:
    unit = context.spec.roles.catch_unit
    if unit is None:
        return
    if not unit.strip():
        raise context.error(
            "roles.catch_unit",
            "it is empty.",
            "Give a unit, such as 'kg' or 't'.",
            code="missing",
        )
    if not any(fleet.driven_by for fleet in context.spec.fleets.values()):
        raise context.error(
            "roles.catch_unit",
            "no fleet fishes, so there is no catch.",
            "Remove it.",
            code="no_effect",
        )
