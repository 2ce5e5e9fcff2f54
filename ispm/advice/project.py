"""Project a fit under some scenarios."""

import uuid
from dataclasses import replace
from typing import Any

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import UserRules
from ispm.advice.procedures.egg_production_rule import CatchLimits
from ispm.advice.procedures.feedback_loop import limit_in_force
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table, in_words
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.egg_limits import solve_egg_rule, warn_monte_carlo_error
from ispm.advice.simulation.penalised_bias import warn_penalised_fit
from ispm.advice.simulation.profit_results import profit_findings, profit_tables, profit_warnings
from ispm.advice.simulation.profit_search import maximise_profit
from ispm.advice.simulation.rebuilding import rebuilding_summary, rebuilding_tables, with_no_fishing
from ispm.advice.simulation.replicates import run_simulation, runner_of
from ispm.advice.simulation.risks import joint_finding, probability_table
from ispm.advice.simulation.runner import Runner, SimulationSetup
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
    scenarios = with_no_fishing(scenarios, schema.ProjectedScenario, plan, inputs)
    setup = SimulationSetup(inputs, plan, settings.years, settings.draws, scenarios, rules)
    runner = runner_of(setup, batch.here)
    solutions = _egg_limits(runner, plan, batch)
    draws = max((x.draws for x in solutions.values()), default=settings.draws)
    targets = {name: x.catch for name, x in solutions.items()}
    asked = {name: x.asked for name, x in solutions.items()}
    unmet: list[Message] = []
    for name, solution in solutions.items():
        place = plan.place(f"scenarios.{name}.rule")
        rule = settings.scenarios[name].rule
        assert rule is not None
        unmet += [*solution.warnings(place), *warn_monte_carlo_error(solution, rule, place)]
    optima = {
        name: maximise_profit(runner, name, draws, batch)
        for name, scenario in settings.scenarios.items()
        if scenario.maximise_profit is not None
    }
    if optima:
        scenarios |= {name: (x.scenario, scenarios[name][1]) for name, x in optima.items()}
        setup = replace(setup, scenarios=scenarios, token=uuid.uuid4().hex)
        runner = runner_of(setup, batch.here)
    outcomes = run_simulation(replace(setup, count=draws, targets=targets), batch)
    each = [({"scenario": name}, outcome) for name, outcome in outcomes.items()]
    scenario_tables = {
        "projection": tables.stacked((x, tables.quantile_table(y)) for x, y in each),
        "decision": tables.stacked((x, tables.decision_table(y)) for x, y in each),
        **rebuilding_tables(each, settings.rebuilding),
        **profit_tables(optima),
        "history": tables.quantile_table(each[0][1], is_past=True),
        "worms": tables.stacked((x, tables.worm_table(y, settings.worms)) for x, y in each),
        "assumptions": assumption_table(
            runner.conditioned, runner.operating_models, runner.central
        ),
        "runs": batch.statuses(),
    }
    om = each[0][1].om
    findings = in_words(scenario_tables["assumptions"])
    for name, outcome in outcomes.items():
        findings.append(tables.headline(name, outcome))
        if name in solutions:
            findings[-1] += f" {joint_finding(probability_table(outcome), outcome.sound)}"
    warnings, failures = faults(outcomes)
    warnings += together(
        slip for name in scenarios for slip in slips_of(runner.central(name), asked.get(name))
    )
    warnings += warn_penalised_fit(runner, outcomes, targets, batch.here)
    warnings += disagreement(inputs.fit, scenario_tables["history"], om.status_output.name)
    figures: dict[str, Any] = {
        "years": settings.years,
        "draws": draws,
        "seed": settings.seed,
        "quantity": om.status_output.name,
        "limit": settings.reference.limit,
    }
    if settings.rebuilding is not None:
        figures["rebuilding"] = rebuilding_summary(each, settings.rebuilding)
        findings += figures["rebuilding"]["notes"]
    if optima:
        figures["maximise_profit"] = {"notes": profit_findings(optima)}
        findings += figures["maximise_profit"]["notes"]
    summary = summarise(
        "project",
        inputs.fit,
        scenario_tables["runs"],
        findings,
        [*inputs.warnings(), *together(unmet), *profit_warnings(optima), *warnings],
        failures,
        **figures,
    )
    return Study(summary, scenario_tables)


def _egg_limits(
    runner: Runner, plan: Plan[schema.Projection], batch: Batch
) -> dict[str, CatchLimits]:
    """The limits of each scenario that has the egg-production rule, all on the same draws."""

    def solved(name: str, draws: int | None = None) -> CatchLimits:
        batch.progress(f"solving for the catch of {name}")
        current = limit_in_force(runner.central(name))[0]
        return solve_egg_rule({runner: 1.0}, name, current, batch.progress, draws)

    solutions = {}
    for name, scenario in plan.settings.scenarios.items():
        if isinstance(scenario.rule, schema.EggProduction):
            if scenario.rule.years > plan.settings.years:
                raise plan.error(
                    "years",
                    f"the rule of '{name}' looks {scenario.rule.years} years ahead.",
                    "Project as many.",
                    code="conflict",
                )
            solutions[name] = solved(name)
    most = max((x.draws for x in solutions.values()), default=0)
    return {name: x if x.draws == most else solved(name, most) for name, x in solutions.items()}
