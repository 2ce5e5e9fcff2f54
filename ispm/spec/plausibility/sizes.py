"""Size limits and asymptotic lengths that are far from the model's length bins."""

from collections.abc import Iterator

import numpy as np

from ispm.fields.functions import arguments_of
from ispm.fields.graph import Applied, Evaluator, walk
from ispm.numerics.arrays import Flags, Floats
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip

_LENGTH_ARGUMENTS = {"legal_share": "minimum", "von_bertalanffy": "l_inf"}


def is_far_from_bins(values: Floats, edges: Floats) -> Flags:
    """The positive lengths that no animal of the model is near."""
    low, high = edges[[0, -1]]
    return np.asarray((values > 0) & ((values < max(low / 4, high / 12)) | (values > 3 * high)))


def sizes_in_formulas(model: Model, value: Evaluator) -> Iterator[Slip]:
    """The warnings of such lengths that are written in a formula, and not read from a table."""
    edges = model.axes.edges
    seen = set()
    for check in (*model.limits, *model.run_limits):
        for call in walk([check.node]):
            if call in seen or not isinstance(call, Applied):
                continue
            seen.add(call)
            function = str(call.operation.key[0])
            if (name := _LENGTH_ARGUMENTS.get(function)) is None:
                continue
            node = arguments_of(call)[0].get(name)
            if node is None or node.reads or any(x in model.inputs.columns for x in walk([node])):
                continue
            sizes = np.ravel(value(node).values)
            if name == "minimum":  # A vast one is a way to protect every animal.
                sizes = sizes[sizes < edges[-1]]
            if (far := sizes[is_far_from_bins(sizes, edges)]).size:
                yield Origin(check.key).slip(
                    "input_spike",
                    f"the '{name}' of {function}() is {far[0]:.6g}, but the model's lengths run "
                    f"from {edges[0]:g} to {edges[-1]:g}.",
                    "Check its decimal point and its unit.",
                )
