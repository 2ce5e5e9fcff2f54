"""Build the quantities that a run reports, by area, zone and total."""

from dataclasses import dataclass

import numpy as np

from ispm.dynamics.year import Schedule
from ispm.errors import choices, listing
from ispm.fields.axes import Axes, Label
from ispm.fields.graph import Applied, Earlier, Node, State, walk
from ispm.fields.operations import calculate, mix, sum_over, window
from ispm.fields.specialise import at, unrolled
from ispm.inference.intervals import Scale
from ispm.spec.document import schema
from ispm.spec.population.fleets import is_catch_in_weight
from ispm.spec.population.year_start import YearStart
from ispm.spec.resolve.next_start import next_start_scope
from ispm.spec.resolve.scope import RESULTS, BuildContext, Scope

ALL = "all"

_PASS_THROUGH = ("+", "-", "negative", "sum", "take", "stack", "window", "lag", "cumsum", "where")


@dataclass(frozen=True)
class Output:
    """One output. Along `area`, its labels go on to the zones and the total.

    Attributes:
        scale: That of its intervals; None if it is to be worked out from the formula.
    """

    name: str
    unit: str
    node: Node
    labels: dict[str, tuple[Label, ...]]
    scale: Scale | None


def standard_outputs(context: BuildContext) -> dict[str, schema.OutputSettings]:
    """The outputs that need no formula, among those that make sense for a model."""
    events = list(context.spec.events)
    deaths = context.events("mortality", "harvest")
    steps = context.axes["step"].labels if "step" in context.axes else (None,)
    has_fleets = bool(context.spec.fleets)

    def over_events(result: str, kind: str) -> str:
        return " + ".join(f"{name}.{result}" for name in context.events(kind))

    def by_event(*results: str) -> str:
        fleets = "sum({}, over = fleet)" if has_fleets else ""
        parts = []
        for name in deaths:
            mixture = getattr(context.spec.events[name], "mixture", None)
            terms = [
                (fleets if r != "natural_deaths" else "{}").format(f"{name}.{r}")
                for r in results
                if r in RESULTS[context.spec.events[name].kind]
            ]
            joined = " + ".join(filter(None, terms))
            parts.append(f"sum({joined}, over = {mixture.axis})" if mixture and joined else joined)
        return " + ".join(filter(None, parts))

    def in_step(formula: str, step: Label | None) -> str:
        return formula if step is None else f"({formula})[step == {step!r}]"

    stock = f"before({(deaths or events)[0]})"
    females = "[sex == 'female']" if "sex" in context.axes else ""
    landed = by_event("landed")
    weight_unit = context.spec.roles.catch_unit if is_catch_in_weight(context) else None
    end = f"after({events[-1]})"
    selections: dict[str, dict[str, Label | None]] = {
        "recruits": {"value": over_events("recruited", "recruitment"), "unit": "animals"},
        "biomass": {"value": f"{stock} * weight", "step": steps[0]},
        "legal_biomass": {"value": f"{stock} * (weight * legal)", "step": steps[0]},
        "egg_production": {"value": f"({stock} * eggs){females}", "step": steps[0], "unit": "eggs"},
        "catch": {"value": landed and f"({landed}) * weight", "unit": weight_unit},
        "numbers_start": {"value": in_step(f"before({events[0]})", steps[0]), "unit": "animals"},
        "numbers_end": {"value": in_step(end, steps[-1]), "unit": "animals"},
        "arrivals": {"value": over_events("arrivals", "movement"), "unit": "animals"},
        "departures": {"value": over_events("departures", "movement"), "unit": "animals"},
        "deaths": {"value": by_event("natural_deaths", "discard_deaths"), "unit": "animals"},
        "catch_numbers": {"value": landed, "unit": "animals"},
    }
    if has_fleets and (rates := over_events("F", "mortality")):
        within = "[step, fleet]" if "step" in context.axes else "fleet"
        selections["F"] = {
            "value": f"sum({rates}, over = {within})",
            "totals": False,
            "unit": "per year",
        }
    if landed:
        catch = (
            f"sum(({landed}) * weight, over = step)"
            if steps[0] is not None
            else f"({landed}) * weight"
        )
        left = in_step(f"{end} * (weight * legal)", steps[-1])
        selections["harvest_rate"] = {
            "value": catch,
            "per": f"{catch} + {left}",
            "unit": "per year",
            "scale": "logit",
        }
    return {
        name: schema.OutputSettings.model_validate({"scale": "log", **keys})
        for name, keys in selections.items()
        if keys["value"]
    }


def through_next_start(outputs: list[Output], scope: Scope, schedule: Schedule) -> list[Output]:
    """The outputs, with the year after the last for those that are of the start of a year."""
    axes = scope.axes
    if not axes.next_start or axes.future:
        return outputs
    start = YearStart(schedule, scope.context.inputs, axes.years)
    longer = build_outputs(next_start_scope(scope.context))
    return [
        new if new.node.shape.get("year", 0) > axes.years and start.is_of_start(new.node) else old
        for old, new in zip(outputs, longer, strict=True)
    ]


def build_outputs(scope: Scope) -> list[Output]:
    """The outputs that a spec asks for, or else the usual ones."""
    context = scope.context
    standard = standard_outputs(context)
    wanted = context.spec.outputs
    if not wanted:
        usual = ["recruits", *(["biomass", "catch"] if context.defines("weight") else [])]
        wanted = {name: schema.OutputSettings() for name in usual if name in standard}
    outputs = []
    for name, declared in wanted.items():
        if declared.value is None:
            if name not in standard:
                raise context.error(
                    f"outputs.{name}",
                    "it needs a 'value', unless it is a standard output.",
                    choices(name, standard),
                    code="unknown_name",
                )
            changed_keys = {key: getattr(declared, key) for key in declared.model_fields_set}
            if declared.per is not None:  # It is then another quantity.
                changed_keys.setdefault("scale", None)
            declared = standard[name].model_copy(
                update={**changed_keys, "value": standard[name].value}
            )
        outputs.append(_build(scope, name, declared))
    return outputs


def _build(scope: Scope, name: str, declared: schema.OutputSettings) -> Output:
    context = scope.context
    axes = scope.axes
    key = f"outputs.{name}"
    parts = {
        part: scope.resolve(formula, f"{key}.{part}")
        for part in ("value", "per")
        if (formula := getattr(declared, part)) is not None
    }
    for axis in [*declared.by, *(["step"] if declared.step is not None else [])]:
        if axis not in parts["value"].shape:
            raise context.error(
                key,
                f"its value does not vary by '{axis}'.",
                choices(axis, parts["value"].shape),
                code="unknown_name",
            )
    if declared.step is not None:
        (step,) = context.steps([declared.step], f"{key}.step")
        parts = {part: at(node, "step", step) for part, node in parts.items()}
    kept = {"year", "area", *declared.by}
    has_totals = declared.totals is not False and "area" in parts["value"].shape
    regions, members = regions_of(context) if has_totals else ((), np.zeros(0))

    def reduced(node: Node) -> Node:
        summed = [axis for axis in node.shape if axis not in kept]
        if "step" in summed and node.shape["step"] > 1 and _reads_standing_stock(node):
            raise context.error(
                key,
                "it would add up the same animals in every step.",
                "Choose one with 'step', keep them all with by = ['step'], or write mean(..., "
                "over = step).",
                code="conflict",
            )
        added = [*summed, *(["area"] if has_totals and axes.size("area") > 1 else [])]
        if added and not (declared.totals or declared.per or _is_additive(node)):
            raise context.error(
                key,
                f"it would be added up over {listing(added)}, which may make no sense for it.",
                "For a ratio, put the divisor in 'per'. Otherwise set totals = true to add it up, "
                "or totals = false and 'by' to report each cell.",
            )
        node = unrolled(sum_over(node, summed))
        return mix(node, "area", members) if has_totals and "area" in node.shape else node

    node = reduced(parts["value"])
    if "per" in parts:
        if "area" in parts["per"].shape and "area" not in node.shape:
            raise context.error(
                key, "'per' is by area, but 'value' is not.", "Add it up with sum()."
            )
        node = calculate("/", node, reduced(parts["per"]))
    if node.shape.get("year", 0) > axes.years:
        node = window(node, "year", 0, axes.years)
    labels = {axis: axes[axis].labels[:size] for axis, size in node.shape.items()}
    labels |= {"area": regions} if has_totals else {}
    return Output(name, declared.unit or "", node, labels, declared.scale)


def regions_of(context: BuildContext) -> tuple[tuple[Label, ...], np.ndarray]:
    """The labels of areas, zones and the total, and which areas each holds."""
    axes: Axes = context.axes
    if "area" not in axes:
        return (ALL,), np.ones((1, 1))
    areas = axes["area"].labels
    members = {label: np.eye(len(areas))[i] for i, label in enumerate(areas)}
    groups: dict[Label, np.ndarray] = {ALL: np.ones(len(areas))}
    if "zone" in axes and axes["zone"].base == "area":
        zone = axes["zone"]
        groups = {**{z: 1.0 * (zone.membership == i) for i, z in enumerate(zone.labels)}, **groups}
    for label, group in groups.items():
        if not np.array_equal(members.setdefault(label, group), group):
            raise context.error(
                "axes.area",
                f"'{label}' is an area, and also stands for a zone or the total in results.",
                "Rename one.",
            )
    return tuple(members), np.array(list(members.values()))


def _reads_standing_stock(node: Node) -> bool:
    return any(
        isinstance(part, State) and part.result in ("before", "after") and "step" in part.shape
        for part in walk([node], lambda part: "step" not in part.shape)
    )


def _is_additive(node: Node) -> bool:
    """Whether a node is an amount, such as animals or their weight, rather than a rate or ratio."""
    if isinstance(node, State):
        return node.result not in ("Z", "H", "F", "shortfall")
    if isinstance(node, Earlier):
        return _is_additive(node.source)
    if not isinstance(node, Applied) or not node.reads_stock:
        return False
    name = node.operation.key[0]
    arguments = node.arguments
    amounts = [argument for argument in arguments if argument.reads_stock]
    if name == "/":
        return "area" not in arguments[1].shape and _is_additive(arguments[0])
    if name == "*":
        return sum(map(_is_additive, amounts)) == 1
    return name in _PASS_THROUGH and all(map(_is_additive, amounts))
