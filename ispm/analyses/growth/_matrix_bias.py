"""Where animals start within their bin, and the warning of a matrix whose mean is biased."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from ispm.dynamics.growth_bias import GROWTH_BIAS, GrowthMatrixInputs, growth_bias
from ispm.errors import Message
from ispm.option_names import override

WithinBin = Annotated[
    Literal["midpoint", "uniform"],
    Field(description="Where in their bin animals start. 'uniform' keeps the mean increment."),
]


def bias_warnings(
    inputs: GrowthMatrixInputs, *, unit: str, against_censoring: str, labels: Sequence[str] = ()
) -> list[Message]:
    """A warning, if the mean increment of growth.csv is not the fitted one.

    Args:
        against_censoring: The override that lifts the bias of the rule that none shrink.
        labels: What to call each matrix, if the inputs are of several.
    """
    if (bias := growth_bias(inputs)) is None:
        return []
    steps = ["bins of one width"] if "unequal_bins" in bias.causes else []
    if inputs.within_bin == "midpoint":
        steps.append(override("within_bin", "uniform"))
    if "no_shrinkage" in bias.causes:
        steps.append(against_censoring)
    problem = bias.describe(unit, labels[bias.index[0]] if labels else "")
    fix = f"To keep the fitted mean, use {' and '.join(steps)}."
    return [Message(GROWTH_BIAS, problem, fix, place="growth.csv")]
