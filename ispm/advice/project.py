"""Project a fit under some scenarios."""

from dataclasses import replace

from ispm.advice.operating_model.conditioning import Subject
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import UserRules
from ispm.advice.procedures.feedback_loop import limit_in_force
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table, in_words
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.replicates import run_trial, runner_of
from ispm.advice.simulation.runner import Trial
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise


def project(
    subject: Subject, plan: Plan[schema.Projection], rules: UserRules, batch: Batch
) -> Study:
    settings = plan.settings
    scenarios = {name: (x, f"scenarios.{name}.") for name, x in settings.scenarios.items()}
    trial = Trial(subject, plan, settings.years, settings.draws, scenarios, rules)
    runner, targets, unmet = runner_of(trial, batch.here), {}, []
    for name, scenario in settings.scenarios.items():
        if isinstance(scenario.rule, schema.EggProduction):
            if scenario.rule.years > settings.years:
                raise plan.error(
                    "years",
                    f"the rule of '{name}' looks {scenario.rule.years} years ahead. Project as "
                    "many.",
                )
            batch.progress(f"solving for the catch of {name}")
            solution = runner.largest_catch(name, limit_in_force(runner.central(name))[0])
            targets[name] = solution.catch
            unmet += [f"{name}: {x}" for x in solution.cautions()]
    outcomes = run_trial(replace(trial, targets=targets), batch)
    each = [({"scenario": name}, outcome) for name, outcome in outcomes.items()]
    found = {
        "projection": tables.stacked((x, tables.quantile_table(y)) for x, y in each),
        "decision": tables.stacked((x, tables.decision_table(y)) for x, y in each),
        "history": tables.quantile_table(each[0][1], is_past=True),
        "worms": tables.stacked((x, tables.worm_table(y, settings.worms)) for x, y in each),
        "assumptions": assumption_table(runner.basis, runner.worlds),
        "runs": batch.statuses(),
    }
    world = each[0][1].world
    findings = in_words(found["assumptions"]) + tables.headlines(
        found["decision"], ["scenario"], world
    )
    warnings, failures = faults(outcomes)
    warnings += disagreement(subject.fit, found["history"], world.judged.name)
    figures = {
        "years": settings.years,
        "draws": settings.draws,
        "seed": settings.seed,
        "quantity": world.judged.name,
        "limit": settings.reference.limit,
    }
    summary = summarise(
        "project",
        subject.fit,
        found["runs"],
        findings,
        [*subject.cautions, *unmet, *warnings],
        failures,
        **figures,
    )
    return Study(summary, found)
