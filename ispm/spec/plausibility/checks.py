"""Run every check of a model's inputs, and put the warnings in order."""

from collections.abc import Iterable, Mapping
from typing import get_args

import numpy as np

from ispm.errors import Message
from ispm.fields.graph import Evaluator, Node
from ispm.observations.parameters import VALUES
from ispm.spec.model import Model
from ispm.spec.plausibility.columns import misleading_columns
from ispm.spec.plausibility.indices import index_warnings
from ispm.spec.plausibility.known_inputs import known_input_warnings
from ispm.spec.plausibility.length_bins import midpoints_as_edges
from ispm.spec.plausibility.missing_catch import missing_catch_warnings
from ispm.spec.plausibility.missing_value_codes import missing_value_codes
from ispm.spec.plausibility.pounds import changes_of_pounds
from ispm.spec.plausibility.precision import precision_warnings
from ispm.spec.plausibility.removals import removals_of, sudden_changes
from ispm.spec.plausibility.scale import scale_warnings
from ispm.spec.plausibility.sizes import sizes_in_formulas
from ispm.spec.plausibility.slips import Slip, SlipCode
from ispm.spec.population.initial_state import DynamicsBuilder

_MOST_DESCRIBED = 2


def likely_mistakes(
    model: Model, periods: DynamicsBuilder, closures: Mapping[str, Node]
) -> list[Message]:
    """The warnings about a model's inputs: the gravest first, and one of each kind for a file."""
    value = Evaluator.of({**model.inputs.arrays, VALUES: model.arguments.parameters.start})
    with np.errstate(all="ignore"):
        removals = removals_of(model, periods.scope, closures, value)
        slips = [
            *missing_value_codes(model),
            *misleading_columns(model),
            *sudden_changes(removals),
            *scale_warnings(model, periods, removals, value),
            *missing_catch_warnings(model, removals, value),
            *known_input_warnings(model, removals, {k: value(x) for k, x in closures.items()}),
            *sizes_in_formulas(model, value),
            *index_warnings(model, periods.scope),
            *precision_warnings(model),
            *midpoints_as_edges(model, periods.context.sources),
        ]
        # A plainer slip in the same file is the likelier cause of a step in its totals.
        flagged = {slip.file for slip in slips}
        slips += [slip for slip in changes_of_pounds(removals) if slip.file not in flagged]
    alike: dict[tuple[str, str], list[Message]] = {}
    for slip in sorted(_once_each(slips), key=lambda slip: get_args(SlipCode).index(slip.code)):
        alike.setdefault((slip.code, slip.file), []).append(slip.message())
    return [_together(list(dict.fromkeys(messages))) for messages in alike.values()]


def _once_each(slips: Iterable[Slip]) -> list[Slip]:
    """The slips, less those that say again of a code for a missing value that it is out of line."""
    slips = list(slips)
    coded = {(x.file, row) for x in slips if x.code == "missing_value_code" for row in x.rows}

    def is_explained(slip: Slip) -> bool:
        uncoded = [row for row in slip.rows if (slip.file, row) not in coded]
        # A change along a curve names two rows, of which only one need be at fault.
        return len(uncoded) < min(len(slip.rows), 2 if slip.code == "implausible_curve" else 1)

    return [x for x in slips if x.code == "missing_value_code" or not is_explained(x)]


def _together(messages: list[Message]) -> Message:
    first, *others = messages
    problems = [first.problem]
    for other in others[: _MOST_DESCRIBED - 1]:
        where = "" if other.place == first.place else f" {other.place}:"
        problems.append(f"Also{where} {other.problem}")
    if rest := others[_MOST_DESCRIBED - 1 :]:
        problems.append(f"Of {len(rest)} more like these, the first is at {rest[0].place}.")
    fixes = dict.fromkeys(x.fix for x in messages[:_MOST_DESCRIBED])
    return Message(first.code, " ".join(problems), " ".join(fixes), place=first.place)
