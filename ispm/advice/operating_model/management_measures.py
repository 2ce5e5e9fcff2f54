"""Turn a scenario's measures and a plan's variation into changes of the model."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from ispm.advice.operating_model.changes import Change, ScenarioScope
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.errors import choices
from ispm.fields.axes import Axes
from ispm.fields.graph import Input, Node, Reads
from ispm.spec.document.overrides import DEFINITIONS, leaves
from ispm.spec.resolve.scope import BuildContext

_ARGUMENTS = {
    "minimum_size": "legal_share(minimum)",
    "maximum_size": "legal_share(maximum)",
    "escape_gap": "escape_gap(gap)",
}
_CURVES = ("selectivity", "retention", "high_grading", "discard_mortality", "relative_F")


def first_year(context: BuildContext, changes: schema.Changes, start: int) -> int:
    """The position of the year from which some changes hold."""
    return (
        start
        if changes.from_year is None
        else changes.from_year - int(context.axes["year"].labels[0])
    )


def check_first_year(
    plan: Plan[schema.Common], changes: schema.Changes, key: str, first: int, last: int
) -> None:
    """Refuse a `from_year` that is outside the projection, or that delays nothing."""
    if changes.from_year is None:
        return
    if not first <= changes.from_year <= last:
        raise plan.error(f"{key}from_year", f"give a year from {first} to {last}.")
    if not changes.changes and all(
        getattr(changes, name, None) is None for name in (*_ARGUMENTS, "protected", "closed")
    ):
        raise plan.error(
            f"{key}from_year",
            "it delays changes and measures, and there are none.",
            "To delay a catch or an effort, give it as a list by year.",
            code="no_effect",
        )


def changes_of(
    plan: Plan[schema.Common], context: BuildContext, settings: schema.Changes, key: str, start: int
) -> Iterator[Change]:
    """The changes that a scenario's `changes`, size limits and protection ask for."""
    first = first_year(context, settings, start)
    for parts, value in leaves(settings.changes):
        target = ".".join(parts)
        change_key = f"{key}changes.{target}"
        check_target(plan, context, target, change_key)
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise plan.error(change_key, "it should be a number, or a formula in quotes.")
        yield Change(target, change_key, value if isinstance(value, str) else float(value), first)
    for name, target in _ARGUMENTS.items():
        if (value := getattr(settings, name, None)) is not None:
            yield Change(target, key + name, value, first)
    if (protected := getattr(settings, "protected", None)) is not None:
        for name in (name for name, fleet in context.spec.fleets.items() if fleet.driven_by):
            kept = f"1 - ({protected})"
            yield Change(f"fleets.{name}.retention", f"{key}protected", kept, first, scales=True)


def variations_of(
    plan: Plan[schema.Common],
    context: BuildContext,
    variations: Mapping[str, schema.Variation],
    start: int,
) -> Iterator[Change]:
    """The changes that multiply their targets by a random factor each year."""
    for k, (name, variation) in enumerate(variations.items()):
        for target in variation.of or [name]:
            check_target(plan, context, target, f"variation.{name}")
            yield Change(
                target, f"variation.{name}", factor_name(k), start, scales=True, is_random=True
            )


def factor_name(position: int) -> str:
    """The name of the input that holds a variation's factors."""
    return f"_factor_{position}"


def factor_inputs(axes: Axes, variations: Mapping[str, schema.Variation]) -> dict[str, Node]:
    """The input of each variation's factors by year, which each replicate draws."""
    years = {"year": len(axes["year"].labels)}
    names = map(factor_name, range(len(variations)))
    return {name: Input(name, years, Reads.PARAMETERS) for name in names}


def changed_scope(
    plan: Plan[schema.Common],
    context: BuildContext,
    changes: Sequence[Change],
    *,
    is_steady: bool = False,
) -> ScenarioScope:
    """A scope under some changes. Size limits that no fleet would read are refused."""
    scope = ScenarioScope(context, changes, is_steady=is_steady)
    of_arguments = [change for change in changes if change.is_of_argument]
    called = scope.note_fleets() if of_arguments else set()
    for change in of_arguments:
        if (function := change.target.partition("(")[0]) not in called:
            raise plan.error(
                change.key,
                f"no fleet's curves call {function}(), or one does with several minima. So this "
                "model has that built into its tables or formulas, and ispm cannot tell what it "
                "would do to them.",
                "Give replacement curves instead: add them in [tables], and name what they "
                "replace, as in changes.legal = 'new_legal'.",
                code="unsupported",
            )
    return scope


def refuse_idle(plan: Plan[schema.Common], scope: ScenarioScope, read: Collection[Node]) -> None:
    """Refuse changes that nothing reads."""
    used = {change.key for change, switch in scope.switches.items() if switch in read}
    used |= {change.key for change in scope.already_constant}
    for change in scope.changes:
        if change.key not in used:
            raise plan.error(
                change.key,
                f"nothing that is projected reads {change.target}, so it would have no effect.",
                "Remove it.",
                code="no_effect",
            )


def check_target(plan: Plan[schema.Common], context: BuildContext, target: str, key: str) -> None:
    """Refuse to change what the model does not have."""
    spec = context.spec
    known = [name for section in DEFINITIONS for name in getattr(spec, section)]
    known += [
        f"{n}.{c}"
        for n, x in context.inputs.tables.items()
        for c in x.keyed.other_columns
        if c.isidentifier()
    ]
    known += [f"fleets.{name}.{curve}" for name in spec.fleets for curve in _CURVES]
    if target not in known:
        raise plan.error(
            key,
            f"'{target}' is not a name of the model.",
            choices(target, known),
            code="unknown_name",
        )
