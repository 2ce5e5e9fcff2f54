"""Build the term of an observation that has one value to a row."""

import numpy as np

from ispm.errors import InputError, Message
from ispm.fields.field import Field
from ispm.fields.graph import Constant, Evaluator, Node
from ispm.fields.operations import calculate, product, sum_over
from ispm.fields.specialise import unrolled
from ispm.observations.values import Groups, ValueTerm
from ispm.spec.document import schema
from ispm.spec.likelihood.predictions import in_active_steps
from ispm.spec.likelihood.rows import Rows
from ispm.spec.resolve import ranges
from ispm.tables.keys import Cells

_FEW_ROWS = 5
_AVERAGED = ("year", "step", "fleet", "area")


def value_term(
    rows: Rows,
    settings: schema.Catch | schema.Index | schema.Settlement,
    predicted: Node,
    active_steps: Constant | None = None,
) -> ValueTerm:
    """The term.

    Args:
        active_steps: The steps that each fleet's rows span, if they name none.
    """
    key = f"{rows.key}.catchability"
    catchability = getattr(settings, "catchability", 1.0)
    if catchability is None:
        raise rows.context.error(
            key,
            "it is missing.",
            "Give a number, a parameter, or { solved_by = [...] } with the axes along which it "
            "differs.",
            code="missing",
        )
    catchability_groups = calibrates = None
    average = getattr(settings, "average", None)
    if isinstance(catchability, schema.SolvedCatchability):
        catchability_groups, _ = rows.groups("catchability", catchability.solved_by)
        if "using" in catchability.model_fields_set:
            calibrates = _calibrating(rows, catchability.using, catchability_groups)
    elif not isinstance(settings, schema.Catch):
        factor = rows.scope.resolve(catchability, key)
        rows.limits.append(
            ranges.RangeCheck(key, "'catchability'", unrolled(factor), ranges.POSITIVE)
        )
        kept = (*factor.shape, *rows.cells[0], *(() if average is None else _AVERAGED))
        predicted = product(sum_over(predicted, list(set(predicted.shape) - set(kept))), factor)
    if isinstance(settings, schema.Index) and average is None and not settings.predicted:
        _refuse_summed_stock(rows, active_steps, catchability_groups)
    sigma, sigma_groups = _sigma(rows, settings)
    sd = rows.each(
        "sd", _default_sd(rows, settings) if settings.sd is None else settings.sd, ranges.POSITIVE
    )
    freedom = settings.student_t
    count = len(rows.cells)
    return ValueTerm(
        name=rows.data.name,
        shape=(("row", count),),
        distribution=settings.distribution,
        sd_is_constant=not sd.reads,
        observed=rows.supply("observed", rows.data.values[:, 0]),
        predicted=(
            rows.gather(predicted, "predicted")[0]
            if average is None
            else _averaged(rows, predicted, average, active_steps)
        ),
        sd=sd,
        sigma=sigma,
        weight=rows.weights(settings.weight),
        used=rows.supply("used", np.ones(count)),
        catchability_groups=catchability_groups,
        sigma_groups=sigma_groups,
        calibrates=calibrates,
        freedom=None if freedom is None else rows.each("student_t", freedom, ranges.FREEDOM),
    )


def _refuse_summed_stock(rows: Rows, active_steps: Constant | None, groups: Groups | None) -> None:
    """A stock that is added up over time counts its animals again, unless a scale absorbs that."""

    def moments(cells: Cells) -> int:
        if active_steps is None:
            steps = len(cells["step"])
        else:
            steps = int(
                active_steps.value.values[:, list(cells.get("fleet", [0]))].any(axis=1).sum()
            )
        return steps * len(cells.get("year", [0]))

    spans = np.array([moments(cells) for cells in rows.cells])
    if groups is None:
        usual = np.ones_like(spans)
    else:
        group = Evaluator.of(rows.context.inputs.arrays)(groups.of_row).values
        usual = np.array([spans[group == k].min() for k in range(groups.count)])[group]
    if (spans > usual).any():
        first = int(np.argmax(spans > usual))
        raise InputError(
            f"it spans {spans[first]} steps, and the stock would be added up over them.",
            "Say when it was measured, with a column 'step' or at = { step = ... }; or give "
            f"{rows.key}.average = 1 for the mean.",
            code="ambiguous",
            place=rows.data.keyed.sheet.place(rows.data.first_rows[first]),
        )


def _averaged(
    rows: Rows, predicted: Node, average: float | str, active_steps: Constant | None
) -> Node:
    """A weighted mean over the times, places and fleets that a row spans."""
    key = f"{rows.key}.average"
    weights = rows.scope.resolve(average, key)
    spanned = {axis: size for axis, size in predicted.shape.items() if axis in _AVERAGED}
    if not set(weights.shape) <= set(spanned):
        raise rows.context.error(key, f"it may vary only by {', '.join(spanned)}.")
    rows.limits.append(ranges.RangeCheck(key, "'average'", unrolled(weights), ranges.NOT_NEGATIVE))
    everywhere = product(weights, Constant(Field(np.ones(tuple(spanned.values())), tuple(spanned))))
    whole, _ = rows.gather(in_active_steps(everywhere, active_steps), "average")
    places = [rows.data.keyed.sheet.place(row) for row in rows.data.first_rows]
    rows.limits.append(
        ranges.RangeCheck(key, "its total weight", whole, ranges.POSITIVE, places=places)
    )
    others = [axis for axis in predicted.shape if axis not in (*spanned, *rows.cells[0])]
    weighted, _ = rows.gather(product(sum_over(predicted, others), weights), "predicted")
    return calculate("/", weighted, whole)


def _calibrating(rows: Rows, using: float | str, groups: Groups) -> Node:
    key = f"{rows.key}.catchability.using"
    node = rows.each("catchability.using", using, ranges.SHARE)
    if node.reads:
        raise rows.context.error(key, "it may use only numbers, labels and tables.")
    value = Evaluator.of(rows.context.inputs.arrays)
    group = value(groups.of_row).values
    used = np.bincount(group, value(node).expand({"row": len(group)}).values)[group]
    if not (used > 0).all():
        place = rows.data.keyed.sheet.place(rows.data.first_rows[int(np.argmin(used > 0))])
        raise InputError(
            f"no row of its group is picked by {key}, so its catchability is unknown.",
            "Add such a row, or exclude this one.",
            code="insufficient_data",
            place=place,
        )
    return node


def _sigma(rows: Rows, settings: schema.Values) -> tuple[Node, Groups | None]:
    if not isinstance(settings.sigma, schema.SolvedSigma):
        return rows.each(
            "sigma", 1.0 if settings.sigma is None else settings.sigma, ranges.POSITIVE
        ), None
    groups, sizes = rows.groups("sigma", settings.sigma.solved_by)
    if settings.sigma.floor == 0 and min(sizes.values()) < _FEW_ROWS:
        rows.warnings.append(
            Message(
                "sigma_without_floor",
                f"'{rows.data.name}' solves a sigma from as few as {min(sizes.values())} rows with "
                "no floor, so the objective may fall without limit.",
                "Give sigma a 'floor'.",
                place=f"'{rows.data.name}'",
            )
        )
    return rows.each("sigma.floor", settings.sigma.floor, ranges.NOT_NEGATIVE), groups


def _default_sd(rows: Rows, settings: schema.Values) -> float | str:
    has_cv = "cv" in rows.data.keyed.other_columns
    errors = rows.data.error_column
    if settings.distribution == "lognormal" and (has_cv or errors):
        return "data.cv"
    if settings.distribution == "normal" and errors:
        return f"data.{errors}"
    if settings.sigma is None:
        raise rows.context.error(
            f"{rows.key}.sd",
            "nothing says how precise the data are.",
            "Give 'sd' or 'sigma', or add a column 'cv' (lognormal) or 'sd' (normal) to "
            f"{rows.data.keyed.sheet.name}.",
            code="missing",
        )
    if has_cv or errors:
        rows.warnings.append(
            Message(
                "precision_column",
                f"'{rows.data.name}' does not use its column '{errors or 'cv'}', which is not on "
                f"the scale of a {settings.distribution}.",
                "Set 'sd' to use it.",
                place=f"'{rows.data.name}'",
            )
        )
    return 1.0
