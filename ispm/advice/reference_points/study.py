"""The study of a fit's reference points, beside those of any sensitivity runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points import statements, tables
from ispm.advice.reference_points.baseline import shown_as
from ispm.advice.reference_points.penalised_bias import warn_penalised_fit
from ispm.advice.reference_points.points import solve_points
from ispm.advice.reference_points.settings import check_plan
from ispm.advice.simulation.tables import stacked
from ispm.advice.simulation.wording import together
from ispm.errors import InputError, Message
from ispm.runs.parallel.batch import Batch
from ispm.runs.result import Fit
from ispm.runs.study import Study, summarise


def reference_points(
    fits: Mapping[str, Fit],
    plan: Plan[ReferencePoints],
    batch: Batch,
    doubts: Sequence[Message] = (),
) -> Study:
    """The first fit's reference points, status and results per recruit, and the others' points.

    Args:
        doubts: The warnings of the other fits that the first does not have.
    """
    check_plan(plan)
    settings = plan.settings
    (base_name, base), *others = fits.items()
    batch.progress("compiling")
    solution = solve_points(_inputs(base, plan), plan, batch)
    baseline = solution.baseline
    om = baseline.om
    points, by_fleet = tables.point_tables(solution)
    results = {"reference_points": points, "status": tables.status_table(solution)}
    if solver := solution.solver:
        results["curves"] = tables.curve_table(solver)
        results["per_recruit"] = tables.per_recruit_table(solver, solution.conditioned)
    results |= {"assumptions": tables.assumptions(solution), "by_fleet": by_fleet}

    by_run = {base_name: points}
    of_runs = list[Message]()
    for name, fit in others:
        batch.progress(f"solving for the reference points of {name}")
        place = f"run '{name}'"
        try:
            other = solve_points(_inputs(fit, plan), plan, batch)
        except InputError as fault:
            problem = f"The plan does not suit it, so it is left out. {fault}"
            of_runs.append(Message("runs_left_out", problem, place=place))
            continue
        by_run[name] = tables.point_tables(other)[0]
        of_runs += [x.at(place) for x in other.warnings if x not in solution.warnings]
    if others:
        results["sensitivity"] = stacked(({"run": name}, x) for name, x in by_run.items())

    premises = list(statements.premises(baseline))
    notes = solver.notes if solver else []
    findings = [*premises, *statements.headlines(baseline, points, by_fleet), *notes]
    if len(by_run) > 1:
        findings.append(f"The table 'sensitivity' has the points of {len(by_run)} runs.")
    rule = settings.overfishing_limit
    figures: dict[str, Any] = {
        "quantity": shown_as(om.status_output.name),
        "limit": settings.reference.limit,
        "share": settings.share,
        "notes": [*premises, *notes],
        "year": om.year(om.axes.history),
        "tier": rule and rule.tier,
        "limit_quantity": baseline.limit_quantity,
    }
    penalised = warn_penalised_fit(solution, points, plan, batch)
    warnings = [*solution.warnings, *penalised, *doubts, *together(of_runs)]
    runs = pd.DataFrame({"status": [], "restarted": []})
    return Study(summarise("refpoints", base, runs, findings, warnings, **figures), results)


def _inputs(fit: Fit, plan: Plan[ReferencePoints]) -> ProjectionInputs:
    outputs = list(fit.series["quantity"].unique())
    return ProjectionInputs(fit, plan.added_to(fit.document, outputs), "hessian")
