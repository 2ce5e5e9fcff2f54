"""Find the sets of parameters that sum to zero, and centre their starts."""

from collections.abc import Mapping, Sequence

import numpy as np

from ispm.errors import choices
from ispm.fields.axes import Label
from ispm.numerics.arrays import Flags
from ispm.observations.parameters import Parameters
from ispm.observations.zero_sums import ZeroSums
from ispm.spec.resolve.scope import BuildContext

_ROUNDING = 1e-4  # Of values that are typed in, against the sum of their sizes.


def with_zero_sums(
    context: BuildContext,
    settings: Parameters,
    elements: Sequence[tuple[str, Mapping[str, Label]]],
    is_fitted: Flags,
) -> Parameters:
    """The settings, with any constraints that the spec asks for.

    Args:
        elements: The parameter and the labels of each element of the vector.
        is_fitted: False for the elements of a projection's years.
    """
    along = {
        name: _summed_axes(context, name)
        for name, declared in context.spec.parameters.items()
        if declared.sum_to_zero is not False
    }
    sets: dict[tuple[str, tuple[Label, ...]], list[int]] = {}
    for at, (name, labels) in enumerate(elements):
        if name in along:
            others = tuple(x for axis, x in labels.items() if axis not in along[name])
            sets.setdefault((name, others), []).append(at)
    if not sets:
        return settings
    members = np.stack([np.isin(np.arange(len(elements)), x) for x in sets.values()], axis=1)
    sums = ZeroSums(members, is_fitted)
    settings = settings._replace(zero_sums=sums).starting_at(settings.start)
    totals, sizes = sums.sums(settings.start), sums.sums(np.abs(settings.start))
    for (name, others), total, size in zip(sets, totals, sizes, strict=True):
        # Fixed values that sum to zero over all years do not once the last are cut.
        if abs(total) > _ROUNDING * max(size, 1.0) and not context.axes.cut:
            where = f" for {', '.join(map(str, others))}" if others else ""
            raise context.error(
                f"parameters.{name}.start",
                f"its values{where} are all fixed, and sum to {total:g}, not to zero.",
                "Subtract their mean, or remove 'sum_to_zero'.",
                code="conflict",
            )
    return settings


def _summed_axes(context: BuildContext, name: str) -> Sequence[str]:
    declared = context.spec.parameters[name]
    key = f"parameters.{name}.sum_to_zero"
    if not declared.by:
        raise context.error(key, "it has only one value.", "Give it 'by'.", code="conflict")
    is_normal = declared.prior is None or declared.prior.normal is not None
    if declared.bounds or declared.scale != "linear" or declared.random or not is_normal:
        raise context.error(
            key,
            "a parameter that sums to zero has no bounds or scale, no prior but a normal one, and "
            "is not a random effect.",
            "Leave those out, and transform it in a formula, as in exp(deviation).",
            code="conflict",
        )
    if not isinstance(axis := declared.sum_to_zero, str):
        return declared.by
    if axis not in declared.by:
        raise context.error(
            key, f"it is not by '{axis}'.", choices(axis, declared.by), code="unknown_name"
        )
    return [axis]
