"""Next year's catch limits by a rule, and their risks under each view of the stock."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.operating_model.units import catch_unit
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import RuleEvaluation, UserRules, within_limits
from ispm.advice.procedures.egg_production_rule import CatchLimits
from ispm.advice.procedures.evidence import AvailableData
from ispm.advice.procedures.feedback_loop import limit_in_force, rule_control
from ispm.advice.simulation import tables
from ispm.advice.simulation.advice_tables import (
    advice_findings,
    advice_table,
    limits_table,
    risk_table,
    workings_table,
)
from ispm.advice.simulation.assumptions import assumption_table
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.egg_limits import solve_egg_rule, warn_monte_carlo_error
from ispm.advice.simulation.input_assumptions import parameter_assumption
from ispm.advice.simulation.penalised_bias import warn_penalised_fit
from ispm.advice.simulation.pooling import (
    POOLED,
    Pool,
    compare_catches,
    require_poolable,
    require_same_scope,
)
from ispm.advice.simulation.replicates import Replicates, run_simulation, runner_of
from ispm.advice.simulation.risks import warn_risks_differ
from ispm.advice.simulation.runner import Runner, SimulationSetup
from ispm.advice.simulation.slips import slips_of
from ispm.advice.simulation.wording import together
from ispm.errors import Message, listing
from ispm.inference.optimise import Progress
from ispm.numerics.arrays import Floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise

ADVISED = "advised"
CURRENT = "current"
_CAPPED = "the limit on change"
_YEARS = 5

View: TypeAlias = tuple[str, str]
"""The name of a run, and the kind of its uncertainty."""


@dataclass(frozen=True)
class _Decision:
    """What a rule decides under one view of the stock, or under a pool of them.

    Attributes:
        current: The limits in force.
        workings: The table of what the rule read.
        slips: Warnings of its numbers, of what it read, and of what it asks for.
    """

    limits: CatchLimits
    current: Floats
    workings: pd.DataFrame
    slips: list[Message]


def advise_catch_limits(
    views: Mapping[View, ProjectionInputs],
    plan: Plan[schema.Advice],
    rules: UserRules,
    batch: Batch,
    doubts: Sequence[Message] = (),
) -> Study:
    """The catch limits of the first view or of the plan's pool, and each view's limits and risks.

    Every view's risks are under the advised limits, and on as many draws as those needed.

    Args:
        doubts: The warnings of the other runs that the first does not have.
    """
    settings = plan.settings
    rule, years = _rule_and_years(plan)
    first = next(iter(views))
    stated = settings.pool or {first[0]: 1.0}
    weights = {(name, first[1]): x / sum(stated.values()) for name, x in stated.items()}
    setups = {}
    for view, inputs in views.items():
        names = [ADVISED, CURRENT] if view == first or view in weights else [ADVISED]
        scenarios = dict.fromkeys(names, (settings, ""))
        setups[view] = SimulationSetup(inputs, plan, years, settings.draws, scenarios, rules)
    runners = {
        view: runner_of(setups[view], batch.here) for view in dict.fromkeys([first, *weights])
    }
    base_runner = runners[first]
    members = {view[0]: x for view, x in runners.items() if view != first}
    other_catches = []
    for name, runner in members.items():
        require_poolable(base_runner, runner, ADVISED, name)
        other_catches += compare_catches(base_runner, runner, ADVISED, name)
    batch.progress("solving for the limits")
    decision = _decided(base_runner, {runners[x]: y for x, y in weights.items()}, batch.progress)
    draws = decision.limits.draws
    targets = {ADVISED: decision.limits.catch, CURRENT: decision.current}

    own_limits: dict[View, CatchLimits] = {}
    outcomes: dict[str, dict[View, Replicates]] = {ADVISED: {}, CURRENT: {}}
    for view, setup in setups.items():
        if view == first and not members:
            own_limits[view] = decision.limits
        else:
            runner = runners.get(view) or runner_of(setup, batch.here)
            require_same_scope(base_runner, runner, ADVISED, view[0])
            batch.progress(f"solving for the limits of {view[0]}, by {view[1]}")
            own_limits[view] = _decided(runner, {runner: 1.0}, batch.progress, draws).limits
        solved = replace(setup, count=draws, targets={x: targets[x] for x in setup.scenarios})
        for name, outcome in run_simulation(solved, batch, f"{', '.join(view)}, ").items():
            outcomes[name][view] = outcome

    base = views[first].fit
    advised, at_current = (
        Pool([outcomes[name][x] for x in weights], list(weights.values())) for name in targets
    )
    om = outcomes[ADVISED][first].om
    labels = {view: {"run": view[0], "uncertainty": x.source} for view, x in views.items()}
    compared = [(labels[x], own_limits[x], Pool([outcomes[ADVISED][x]], [1.0])) for x in views]
    if members:
        compared.append(({**labels[first], "run": POOLED}, decision.limits, advised))
    yearly_risks = partial(risk_table, limit=settings.reference.limit)
    assumptions = assumption_table(base_runner.conditioned, {ADVISED: om}, base_runner.central)
    results = {
        "advice": advice_table(decision.limits, decision.current, advised, at_current),
        "workings": decision.workings,
        "sensitivity": tables.stacked((x, limits_table(y, pool)) for x, y, pool in compared),
        "risk": tables.stacked((x, pool.mean(yearly_risks)) for x, _, pool in compared),
        "projection": tables.stacked(
            ({"scenario": name}, tables.quantile_table(x[first])) for name, x in outcomes.items()
        ),
        "history": tables.quantile_table(outcomes[ADVISED][first], is_past=True),
        "assumptions": assumptions.drop(columns="scenario"),
        "runs": batch.statuses(),
    }
    of_replicates, failures = faults(_named(outcomes, labels))
    solutions = {plan.place("rule"): decision.limits}
    solutions |= {_place(x): y for x, y in own_limits.items() if y is not decision.limits}
    warnings = [
        *together(decision.slips),
        *together(message for place, x in solutions.items() for message in x.warnings(place)),
        *(
            message
            for view, runner in runners.items()
            for message in warn_penalised_fit(
                runner,
                {ADVISED: outcomes[ADVISED][view]},
                targets,
                batch.here,
                "" if view == first else _place(view),
            )
        ),
        *doubts,
        *together(other_catches),
        *together(
            message
            for view, inputs in views.items()
            for message in inputs.warnings("" if view[0] == first[0] else _place(view))
        ),
        *of_replicates,
        *together(
            message if view == first else message.at(_place(view))
            for view in weights
            for message in _held_on_bounds(views[view])
        ),
        *_hessian_against_mcmc(outcomes[ADVISED], views, first[0]),
        *warn_monte_carlo_error(decision.limits, rule),
        *disagreement(base, results["history"], om.status_output.name),
    ]
    control = rule_control(om)
    assert control is not None
    shares = {view[0]: weight for view, weight in weights.items()} if members else {}
    figures = {
        "rule": rule.kind,
        "fleets": [om.accounts.fleets[k] for k in control.fleets],
        "year": om.year(om.period.start),
        "final_year": om.year(om.period.end - 1),
        "quantity": om.status_output.name,
        "limit": settings.reference.limit,
        "unit": catch_unit(om),
        "draws": draws,
        "seed": settings.seed,
        "on_bound": base.summary["on_bound"],
        "pool": shares,
    }
    parameters = parameter_assumption(base_runner.conditioned)
    findings = advice_findings(results["advice"], decision.limits, advised, parameters)
    if members:
        findings.insert(1, _pool_finding(shares, draws, rule))
    summary = summarise("advise", base, results["runs"], findings, warnings, failures, **figures)
    return Study(summary, results)


def _rule_and_years(plan: Plan[schema.Advice]) -> tuple[schema.Rule, int]:
    """A plan's rule, and how many years to project. A plan that lacks anything is refused."""
    settings = plan.settings
    rule = settings.rule
    if rule is None:
        raise plan.error("rule", "it is missing.", "Add [rule], with its 'kind'.", code="missing")
    if not settings.reference.has_threshold:
        raise plan.error(
            "reference.years",
            "it is missing.",
            "Give the years that set the threshold, as in [1983, 1986], or reference.value.",
            code="missing",
        )
    years = settings.years or getattr(rule, "years", _YEARS)
    if years < getattr(rule, "years", 0):
        raise plan.error(
            "years", "the rule looks further ahead than that.", "Leave it out.", code="conflict"
        )
    return rule, years


def _named(
    outcomes: Mapping[str, Mapping[View, Replicates]], labels: Mapping[View, Mapping[str, str]]
) -> dict[str, Replicates]:
    """The replicates of each scenario and view, by what warnings call them."""
    first = next(iter(labels))
    named = {}
    for scenario, by_view in outcomes.items():
        at_limit = f"at the {scenario} limit"
        for view, outcome in by_view.items():
            run = ", ".join(labels[view].values())
            run += f", {at_limit}" if scenario == CURRENT else ""
            named[at_limit if view == first else run] = outcome
    return named


def _pool_finding(weights: Mapping[str, float], draws: int, rule: schema.Rule) -> str:
    runs = listing((f"{name} ({x:.3g})" for name, x in weights.items()), len(weights))
    is_pooled = isinstance(rule, schema.EggProduction)
    return (
        f"They pool these runs by their weights, with {draws:,} draws from each: {runs}. "
        f"The limits are those of the {'pool' if is_pooled else 'base fit'}, and the projected "
        "series and their charts are those of the base fit."
    )


def _place(view: View) -> str:
    return f"run '{view[0]}'" + (" by MCMC" if view[1] == "mcmc" else "")


def _held_on_bounds(inputs: ProjectionInputs) -> Iterator[Message]:
    if inputs.source == "hessian" and (held := inputs.fit.summary["on_bound"]):
        yield Message(
            "risks_omit_bounds",
            "Held on a bound, so the Hessian's risks leave out their uncertainty: "
            f"{listing(held, 4)}.",
            "An MCMC would include it.",
        )


def _hessian_against_mcmc(
    outcomes: Mapping[View, Replicates], views: Mapping[View, ProjectionInputs], run: str
) -> Iterator[Message]:
    by_source = {x.source: outcomes[view] for view, x in views.items() if view[0] == run}
    if {"hessian", "mcmc"} <= by_source.keys():
        yield from warn_risks_differ(by_source["hessian"], by_source["mcmc"])


def _decided(
    runner: Runner, pool: Mapping[Runner, float], progress: Progress, draws: int | None = None
) -> _Decision:
    """A rule's decision. All but the egg rule read only one run's estimates.

    Args:
        pool: The runs whose draws the egg rule reads, with their weights.
        draws: How many it is to take, if not as many as it needs.
    """
    trajectories = runner.central(ADVISED)
    control = rule_control(om := runner.operating_models[ADVISED])
    rule = om.scenario.rule
    assert control is not None
    assert rule is not None
    current = limit_in_force(trajectories)
    evaluation = RuleEvaluation(
        control, AvailableData(trajectories, 1, trajectories.known_outputs()), current
    )
    if isinstance(rule, schema.EggProduction):
        limits = solve_egg_rule(pool, ADVISED, current[0], progress, draws)
        workings = workings_table(evaluation, rule, None)
        return _Decision(limits, current[0], workings, slips_of(trajectories, limits.asked))
    asked = np.array(evaluation.by(rule, runner.setup.rules)[0])
    if lacking := [x for x, y in zip(control.regions.labels, asked, strict=True) if np.isnan(y)]:
        unknown = (name for name, x in evaluation.indicators.items() if np.isnan(x).any())
        last = (evaluation.last_years(rule, name)[-1] for name in unknown)
        last_year = om.year(max(last, default=trajectories.year - 1))
        zones = f" in {listing(lacking)}" if len(control.regions.labels) > 1 else ""
        raise runner.plan.error(
            "rule",
            f"its indicator has no value for {last_year}{zones}.",
            "Give it as a number, or raise 'average'.",
            code="missing",
        )
    limit = within_limits(asked, current[0], rule)
    reasons = ["the rule" if x else _CAPPED for x in limit == asked]
    noise, fails = np.zeros(len(limit)), np.zeros(len(limit), bool)
    limits = CatchLimits(
        control.regions, limit, reasons, noise, noise, asked, fails, runner.setup.count
    )
    workings = workings_table(evaluation, rule, asked)
    return _Decision(limits, current[0], workings, slips_of(trajectories, asked))
