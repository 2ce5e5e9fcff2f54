"""Management strategy evaluation: each procedure in a closed loop with each operating model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.operating_model.stock_status import require_same_status
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import UserRules
from ispm.advice.procedures.refit_doubts import DOUBTS
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.advice.simulation.checks import faults
from ispm.advice.simulation.penalised_bias import warn_penalised_fit
from ispm.advice.simulation.rebuilding import rebuilding_summary, rebuilding_tables, with_no_fishing
from ispm.advice.simulation.replicates import Replicates, run_simulation, runner_of
from ispm.advice.simulation.runner import SimulationSetup
from ispm.advice.simulation.slips import slips_of
from ispm.advice.simulation.wording import together
from ispm.errors import Message
from ispm.runs.parallel.batch import Batch
from ispm.runs.result import Fit
from ispm.runs.study import Study, summarise
from ispm.spec.document.document import ResolvedSpec

_BY = ["operating_model", "procedure"]


def check_procedures(plan: Plan[schema.MSEPlan]) -> None:
    """Refuse management procedures whose keys contradict each other."""
    for name, procedure in plan.settings.procedures.items():
        key = f"procedures.{name}"
        assessment = procedure.assessment
        rule = procedure.rule
        is_egg_rule = isinstance(rule, schema.EggProduction)
        if rule is None and (assessment is not None or "lag" in procedure.model_fields_set):
            raise plan.error(
                f"{key}.rule",
                "it is missing, so nothing would use the data or the assessment.",
                "Add one.",
                code="missing",
            )
        if is_egg_rule and (assessment is None or assessment.perfect):
            raise plan.error(
                f"{key}.assessment",
                "the egg-production rule needs an assessment's uncertainty.",
                "Give assessment = {}.",
                code="missing",
            )
        if rule and (idle := sorted({"max_draws", "monte_carlo_error"} & rule.model_fields_set)):
            raise plan.error(
                f"{key}.rule.{idle[0]}",
                "in a closed loop the rule takes the same number of draws at every decision.",
                f"Remove it, and set that number as {key}.assessment.draws.",
                code="no_effect",
            )
        if assessment is not None and assessment.perfect and len(assessment.model_fields_set) > 1:
            raise plan.error(
                f"{key}.assessment",
                "a perfect one has no other keys.",
                "Remove them.",
                code="conflict",
            )
        if procedure.recruitment is not None and not is_egg_rule:
            raise plan.error(
                f"{key}.recruitment",
                "a procedure cannot choose it.",
                "Give it to an operating model.",
                code="conflict",
            )


def evaluate_strategies(
    base: Fit,
    om_inputs: Mapping[str, ProjectionInputs],
    assessments: Mapping[str, tuple[ResolvedSpec, Fit | None]],
    plan: Plan[schema.MSEPlan],
    rules: UserRules,
    batch: Batch,
    doubts: Sequence[Message] = (),
) -> Study:
    """The performance of each management procedure under each operating model.

    Args:
        doubts: The warnings of the operating and estimation models that the base does not have.
    """
    settings = plan.settings
    planned = {name: (x, f"procedures.{name}.") for name, x in settings.procedures.items()}
    outcomes: dict[tuple[str, str], Replicates] = {}
    assumptions = []
    of_models: list[Message] = []
    slips: list[Message] = []
    for name, inputs in om_inputs.items():
        om_settings = (
            settings.operating_models.get(name, schema.OperatingModelSettings()),
            f"operating_models.{name}.",
        )
        procedures = with_no_fishing(planned, schema.Procedure, plan, inputs)
        setup = SimulationSetup(
            inputs,
            plan,
            settings.years,
            settings.replicates,
            procedures,
            rules,
            om_settings,
            assessments,
        )
        runner = runner_of(setup, batch.here)
        if outcomes:
            first = next(iter(outcomes.values())).om
            require_same_status(first, next(iter(runner.operating_models.values())), name)
        outcomes |= {
            (name, x): outcome for x, outcome in run_simulation(setup, batch, f"{name}, ").items()
        }
        assumed = assumption_table(runner.conditioned, runner.operating_models, runner.central)
        assumed = assumed.rename(columns={"scenario": "procedure"})
        assumptions.append(({"operating_model": name}, assumed))
        place = f"operating model '{name}'"
        of_models += inputs.warnings(place)
        own = {x: outcomes[name, x] for x in procedures}
        of_models += warn_penalised_fit(runner, own, {}, batch.here, place)
        slips += [slip for procedure in procedures for slip in slips_of(runner.central(procedure))]
    each = [(dict(zip(_BY, names, strict=True)), outcome) for names, outcome in outcomes.items()]
    study_tables = {
        "decision": tables.stacked((x, tables.decision_table(y)) for x, y in each),
        "performance": tables.stacked((x, _performance(y)) for x, y in each),
        "projection": tables.stacked((x, tables.quantile_table(y)) for x, y in each),
        **rebuilding_tables(each, settings.rebuilding),
        "replicates": tables.stacked((x, tables.replicate_table(y)) for x, y in each),
        "worms": tables.stacked((x, tables.worm_table(y, settings.worms)) for x, y in each),
        "assumptions": tables.stacked(assumptions),
        "runs": batch.statuses(),
    }
    om = each[0][1].om
    named = {", ".join(names): outcome for names, outcome in outcomes.items()}
    of_replicates, failures = faults(named)
    refitting = [x for (_, name), x in outcomes.items() if name in assessments]
    refits = {
        "total": sum(x.total_decisions for x in refitting),
        "failed": sum(x.failed_refits for x in refitting),
    }
    counts = " or ".join(map(str, sorted({x.count for x in outcomes.values()})))
    findings = [
        f"Simulated: {counts} replicates of {settings.years} years.",
        *(tables.headline(name, outcome) for name, outcome in named.items()),
    ]
    if refitting:
        fallback = ", and used the rule's fallback" if refits["failed"] else ""
        findings.append(f"{refits['failed']} of {refits['total']} refits failed{fallback}.")
    figures: dict[str, Any] = {
        "years": settings.years,
        "replicates": settings.replicates,
        "seed": settings.seed,
        "quantity": om.status_output.name,
        "limit": settings.reference.limit,
        "refits": refits,
        "refit_warnings": {code: sum(x.tally(code) for x in refitting) for code in DOUBTS},
    }
    if settings.rebuilding is not None:
        figures["rebuilding"] = rebuilding_summary(each, settings.rebuilding)
        findings += figures["rebuilding"]["notes"]
    warnings = [*doubts, *together(of_models), *together(slips), *of_replicates]
    summary = summarise("mse", base, study_tables["runs"], findings, warnings, failures, **figures)
    summary["simulated"] |= any(x.document.simulated for x in om_inputs.values())
    return Study(summary, study_tables)


def _performance(outcome: Replicates) -> pd.DataFrame:
    sound = outcome.is_sound
    areas = outcome.om.geography.reported.labels
    parts = [
        tables.long(
            {"measure": [name], "area": list(map(str, areas))},
            tables.spread(values[sound]),
        )
        for name, values in outcome.performance_metrics.items()
    ]
    return pd.concat(parts, ignore_index=True)
