"""Project a fit under some scenarios."""

from dataclasses import replace
from typing import Any

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import UserRules
from ispm.advice.procedures.feedback_loop import limit_in_force
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table, in_words
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.rebuilding import rebuilding_summary, rebuilding_tables, with_no_fishing
from ispm.advice.simulation.replicates import run_simulation, runner_of
from ispm.advice.simulation.runner import SimulationSetup
from ispm.advice.simulation.slips import slips_of
from ispm.advice.simulation.wording import together
from ispm.errors import Message
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise


def project_scenarios(
    inputs: ProjectionInputs, plan: Plan[schema.Projection], rules: UserRules, batch: Batch
) -> Study:
    """The projection of a fit under each of a plan's scenarios."""
    settings = plan.settings
    scenarios = {name: (x, f"scenarios.{name}.") for name, x in settings.scenarios.items()}
    scenarios = with_no_fishing(scenarios, schema.ScenarioSettings, plan, inputs)
    setup = SimulationSetup(inputs, plan, settings.years, settings.draws, scenarios, rules)
    runner = runner_of(setup, batch.here)
    targets = {}
    asked = {}
    unmet: list[Message] = []
    for name, scenario in settings.scenarios.items():
        if isinstance(scenario.rule, schema.EggProduction):
            if scenario.rule.years > settings.years:
                raise plan.error(
                    "years",
                    f"the rule of '{name}' looks {scenario.rule.years} years ahead.",
                    "Project as many.",
                    code="conflict",
                )
            batch.progress(f"solving for the catch of {name}")
            solution = runner.largest_catch(name, limit_in_force(runner.central(name))[0])
            targets[name] = solution.catch
            asked[name] = solution.asked
            unmet += solution.warnings(plan.place(f"scenarios.{name}.rule"))
    outcomes = run_simulation(replace(setup, targets=targets), batch)
    each = [({"scenario": name}, outcome) for name, outcome in outcomes.items()]
    scenario_tables = {
        "projection": tables.stacked((x, tables.quantile_table(y)) for x, y in each),
        "decision": tables.stacked((x, tables.decision_table(y)) for x, y in each),
        **rebuilding_tables(each, settings.rebuilding),
        "history": tables.quantile_table(each[0][1], is_past=True),
        "worms": tables.stacked((x, tables.worm_table(y, settings.worms)) for x, y in each),
        "assumptions": assumption_table(
            runner.conditioned, runner.operating_models, runner.central
        ),
        "runs": batch.statuses(),
    }
    om = each[0][1].om
    findings = in_words(scenario_tables["assumptions"])
    findings += [tables.headline(name, outcome) for name, outcome in outcomes.items()]
    warnings, failures = faults(outcomes)
    warnings += together(
        slip for name in scenarios for slip in slips_of(runner.central(name), asked.get(name))
    )
    warnings += disagreement(inputs.fit, scenario_tables["history"], om.status_output.name)
    figures: dict[str, Any] = {
        "years": settings.years,
        "draws": settings.draws,
        "seed": settings.seed,
        "quantity": om.status_output.name,
        "limit": settings.reference.limit,
    }
    if settings.rebuilding is not None:
        figures["rebuilding"] = rebuilding_summary(each, settings.rebuilding)
        findings += figures["rebuilding"]["notes"]
    summary = summarise(
        "project",
        inputs.fit,
        scenario_tables["runs"],
        findings,
        [*inputs.warnings(), *together(unmet), *warnings],
        failures,
        **figures,
    )
    return Study(summary, scenario_tables)
