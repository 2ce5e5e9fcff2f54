"""What integrating over a penalised fit's recruitment would do to its reference points."""

from dataclasses import replace

import pandas as pd

from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points import tables
from ispm.advice.reference_points.points import Solution, solve_points
from ispm.advice.uncertainty.penalised_fit import Effect, PenalisedFit
from ispm.errors import InputError, Message
from ispm.runs.parallel.batch import Batch
from ispm.spec.population.outputs import ALL


def warn_penalised_fit(
    solution: Solution, points: pd.DataFrame, plan: Plan[ReferencePoints], batch: Batch
) -> list[Message]:
    """A warning, if the fit is penalised and that matters to the F or the catch at any point.

    Args:
        points: The solution's table of them.
    """
    inputs = solution.conditioned.inputs
    fit = inputs.fit
    if (penalised := PenalisedFit.of(fit, solution.conditioned.model, batch.here)) is None:
        return []
    effects = []
    if penalised.integrated is not None:
        parameters = fit.parameters.assign(estimate=penalised.integrated)
        moved = replace(inputs, fit=replace(fit, parameters=parameters, covariance=None))
        try:
            other = tables.point_tables(solve_points(moved, plan, batch))[0]
        except InputError:  # The plan suits the fit, so this is no fault of the user's.
            return list(replace(penalised, integrated=None).warnings([]))
        rows = points.merge(other, on=["point", "quantity", "area"])
        is_advised = rows["quantity"].isin(["F", "catch"]) & (rows["point"] != "recent")
        rows = rows[is_advised & (rows["area"] == ALL) & (rows["estimate_x"] > 0)]
        effects = [
            Effect(f"the {x['quantity']} at {x['point']}", x["estimate_y"] / x["estimate_x"] - 1)
            for x in rows.to_dict("records")
        ]
    return list(penalised.warnings(effects))
