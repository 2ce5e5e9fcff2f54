"""Next year's catch limits by a rule, and their risks under each view of the stock."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.stock_status import require_same_status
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
from ispm.advice.simulation.input_assumptions import parameter_assumption
from ispm.advice.simulation.replicates import Replicates, run_simulation, runner_of
from ispm.advice.simulation.runner import Runner, SimulationSetup
from ispm.advice.simulation.slips import slips_of
from ispm.advice.simulation.wording import together
from ispm.errors import Message, listing
from ispm.numerics.arrays import Floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise

ADVISED = "advised"
CURRENT = "current"
_CAPPED = "the limit on change"
_YEARS = 5
_NOISY = 0.02

View: TypeAlias = tuple[str, str]
"""The name of a run, and the kind of its uncertainty."""


@dataclass(frozen=True)
class _Decision:
    """What a rule decides under one view of the stock.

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
    """The first view's catch limits, with each view's own limits and its risks under the first's.

    Args:
        doubts: The warnings of the other runs that the first does not have.
    """
    settings = plan.settings
    rule, years = _rule_and_years(plan)
    decisions: dict[View, _Decision] = {}
    outcomes: dict[View, Replicates] = {}
    first = next(iter(views))
    for view, inputs in views.items():
        names = [ADVISED, CURRENT] if view == first else [ADVISED]
        setup = SimulationSetup(
            inputs, plan, years, settings.draws, dict.fromkeys(names, (settings, "")), rules
        )
        runner = runner_of(setup, batch.here)
        om = runner.operating_models[ADVISED]
        if view != first:
            _require_same_scope(outcomes[first].om, om, view[0])
        batch.progress(f"solving for the limits of {view[0]}, by {view[1]}")
        decisions[view] = _decided(runner, rule)
        targets = {ADVISED: decisions[first].limits.catch, CURRENT: decisions[first].current}
        scenarios = run_simulation(
            replace(setup, targets={x: targets[x] for x in names}), batch, f"{', '.join(view)}, "
        )
        outcomes[view] = scenarios[ADVISED]
        if view == first:
            at_current = scenarios[CURRENT]
            assumptions = assumption_table(runner.conditioned, {ADVISED: om}, runner.central)
            parameters = parameter_assumption(runner.conditioned)

    base = views[first].fit
    decision = decisions[first]
    advised = outcomes[first]
    om = advised.om
    labels = {view: {"run": view[0], "uncertainty": x.source} for view, x in views.items()}
    results = {
        "advice": advice_table(decision.limits, decision.current, advised, at_current),
        "workings": decision.workings,
        "sensitivity": tables.stacked(
            (labels[x], limits_table(decisions[x].limits.catch, outcomes[x])) for x in views
        ),
        "risk": tables.stacked(
            (labels[x], risk_table(outcomes[x], settings.reference.limit)) for x in views
        ),
        "projection": tables.stacked(
            ({"scenario": name}, tables.quantile_table(x))
            for name, x in ((ADVISED, advised), (CURRENT, at_current))
        ),
        "history": tables.quantile_table(advised, is_past=True),
        "assumptions": assumptions.drop(columns="scenario"),
        "runs": batch.statuses(),
    }
    others = {", ".join(labels[x].values()): outcomes[x] for x in outcomes if x != first}
    of_replicates, failures = faults(
        {"at the advised limit": advised, **others, "at the current limit": at_current}
    )
    warnings = [
        *together(decision.slips),
        *together(
            message
            for view, x in decisions.items()
            for message in x.limits.warnings(plan.place("rule") if view == first else _place(view))
        ),
        *doubts,
        *together(
            message
            for view, inputs in views.items()
            for message in inputs.warnings("" if view[0] == first[0] else _place(view))
        ),
        *of_replicates,
        *_held_on_bounds(views[first]),
        *_monte_carlo_error(decision.limits, advised.sound),
        *disagreement(base, results["history"], om.status_output.name),
    ]
    control = rule_control(om)
    assert control is not None
    figures = {
        "rule": rule.kind,
        "fleets": [om.accounts.fleets[k] for k in control.fleets],
        "year": om.year(om.period.start),
        "final_year": om.year(om.period.end - 1),
        "quantity": om.status_output.name,
        "limit": settings.reference.limit,
        "unit": catch_unit(om),
        "draws": settings.draws,
        "seed": settings.seed,
        "on_bound": base.summary["on_bound"],
    }
    findings = advice_findings(results["advice"], decision.limits, advised, parameters)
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


def _require_same_scope(first: OperatingModel, other: OperatingModel, name: str) -> None:
    """Refuse a run whose limits or risks could not be set beside the first's."""
    require_same_status(first, other, name)

    def scope(om: OperatingModel) -> object:
        control = rule_control(om)
        return control and control.regions.labels, om.year(om.period.start)

    if scope(first) != scope(other):
        raise first.plan.error(
            "rule",
            f"the run '{name}' has other zones than the fit, or another last year.",
            "Leave it out of the sensitivity runs.",
            code="conflict",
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


def _monte_carlo_error(limits: CatchLimits, draws: int) -> Iterator[Message]:
    if (noise := np.nansum(limits.noise)) > _NOISY * (total := limits.catch.sum()):
        yield Message(
            "monte_carlo_error",
            f"With {draws} draws, the limits have a Monte Carlo error of about "
            f"{noise / total:.0%}.",
            "Four times as many would halve it.",
        )


def _decided(runner: Runner, rule: schema.Rule) -> _Decision:
    """A rule's decision. All but the egg rule read only the estimates."""
    trajectories = runner.central(ADVISED)
    control = rule_control(om := runner.operating_models[ADVISED])
    assert control is not None
    current = limit_in_force(trajectories)
    evaluation = RuleEvaluation(
        control, AvailableData(trajectories, 1, trajectories.known_outputs()), current
    )
    if isinstance(rule, schema.EggProduction):
        limits = runner.largest_catch(ADVISED, current[0])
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
    limits = CatchLimits(
        control.regions, limit, reasons, 0 * limit, asked, fails=np.zeros(len(limit), bool)
    )
    workings = workings_table(evaluation, rule, asked)
    return _Decision(limits, current[0], workings, slips_of(trajectories, asked))
