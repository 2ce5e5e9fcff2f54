"""Next year's catch limits by a rule, and their risks under each view of the stock."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import Subject
from ispm.advice.operating_model.fishing_controls import Order
from ispm.advice.operating_model.model import World
from ispm.advice.operating_model.units import amount
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import Decision, UserRules, within_limits
from ispm.advice.procedures.egg_production_rule import Solution
from ispm.advice.procedures.evidence import Knowledge
from ispm.advice.procedures.feedback_loop import limit_in_force, ruled
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.performance import STATUS, Series
from ispm.advice.simulation.replicates import Replicates, run_trial, runner_of
from ispm.advice.simulation.runner import Runner, Trial
from ispm.errors import listing
from ispm.numerics.arrays import Floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise
from ispm.spec.population.outputs import ALL

ADVISED, CURRENT = "advised", "current"
_UNCONSTRAINED = "unconstrained_limit"
_YEARS = 5
_NOISY = 0.02
_LEAP = 20


def advise(
    views: Mapping[tuple[str, str], Subject],
    plan: Plan[schema.Advice],
    rules: UserRules,
    batch: Batch,
) -> Study:
    """The advice of the first view, with every view's own limits and its risks under that advice.

    Args:
        views: By the name of the run and the kind of its uncertainty.
    """
    settings, rule = plan.settings, plan.settings.rule
    if rule is None:
        raise plan.error("rule", "it is missing. Add [rule], with its 'kind'.")
    if settings.reference.years is None:
        raise plan.error(
            "reference.years",
            "it is missing. Give the years that set the threshold, as in [1983, 1986].",
        )
    years = settings.years or getattr(rule, "years", _YEARS)
    if years < getattr(rule, "years", 0):
        raise plan.error("years", "the rule looks further ahead than that. Leave it out.")
    found: dict[tuple[str, str], tuple[Solution, dict[str, Replicates]]] = {}
    for view, subject in views.items():
        names = [ADVISED] if found else [ADVISED, CURRENT]
        trial = Trial(
            subject, plan, years, settings.draws, dict.fromkeys(names, (settings, "")), rules
        )
        runner = runner_of(trial, batch.here)
        batch.progress(f"solving for the limits of {view[0]}, by {view[1]}")
        solution, current, own_workings = _decided(runner, rule)
        scope = solution.regions.labels, runner.basis.model.axes.last_year
        if not found:
            first_scope, workings = scope, own_workings
            targets = {ADVISED: solution.catch, CURRENT: current}
            assumptions = assumption_table(runner.basis, {ADVISED: runner.worlds[ADVISED]}).drop(
                columns="scenario"
            )
        elif scope != first_scope:
            raise plan.error(
                "rule",
                f"the run '{view[0]}' has other zones than the fit, or another last year. Leave it "
                "out of the sensitivity runs.",
            )
        outcomes = run_trial(
            replace(trial, targets={x: targets[x] for x in names}), batch, f"{', '.join(view)}, "
        )
        found[view] = solution, outcomes
    first, base = next(iter(found.values())), next(iter(views.values()))
    each = [({"scenario": name}, outcome) for name, outcome in first[1].items()]
    by_view = [({"run": run, "uncertainty": kind}, x) for (run, kind), x in found.items()]
    results = {
        "advice": _advice(*first, targets[CURRENT]),
        "workings": workings,
        "sensitivity": tables.stacked(
            (view, _limits(own.catch, outcomes[ADVISED])) for view, (own, outcomes) in by_view
        ),
        "risk": tables.stacked(
            (view, _risk(outcomes[ADVISED], settings.reference.limit))
            for view, (_, outcomes) in by_view
        ),
        "projection": tables.stacked((x, tables.quantile_table(y)) for x, y in each),
        "history": tables.quantile_table(each[0][1], is_past=True),
        "assumptions": assumptions,
        "runs": batch.statuses(),
    }
    world, held = first[1][ADVISED].world, base.fit.summary["on_bound"]
    warnings, failures = faults({", ".join(view): x[1][ADVISED] for view, x in found.items()})
    warnings += [
        f"Held on a bound, so the Hessian's risks leave out their uncertainty: {listing(held, 50)}."
    ] * bool(held)
    warnings += first[0].cautions()
    asked = workings["value"][workings["quantity"] == _UNCONSTRAINED]
    warnings += _leap(asked.sum(), targets[CURRENT].sum())
    if (noise := first[0].noise.sum()) > _NOISY * (total := first[0].catch.sum()):
        warnings.append(
            f"With {settings.draws} draws, the limits have a Monte Carlo error of about "
            f"{noise / total:.0%}. Four times as many would halve it."
        )
    warnings += disagreement(base.fit, results["history"], world.judged.name)
    order = ruled(world)
    assert order is not None
    figures = {
        "rule": rule.kind,
        "fleets": [world.accounts.fleets[k] for k in order.fleets],
        "year": world.year(world.conditions.start),
        "final_year": world.year(world.conditions.end - 1),
        "quantity": world.judged.name,
        "limit": settings.reference.limit,
        "unit": _series(first[1][ADVISED], "catch_taken").unit,
        "draws": settings.draws,
        "seed": settings.seed,
        "on_bound": held,
    }
    summary = summarise(
        "advise",
        base.fit,
        results["runs"],
        _findings(results["advice"], figures, "now" if rule.current else "the last catch was"),
        [*dict.fromkeys(x for view in views.values() for x in view.cautions), *warnings],
        failures,
        **figures,
    )
    return Study(summary, results)


def _decided(runner: Runner, rule: schema.Rule) -> tuple[Solution, Floats, pd.DataFrame]:
    """The catch that a rule sets, the limit in force, and the workings.

    All but the egg rule read only the estimates.
    """
    course, order = runner.central(ADVISED), ruled(world := runner.worlds[ADVISED])
    assert order is not None
    current = limit_in_force(course)
    if isinstance(rule, schema.EggProduction):
        return (
            runner.largest_catch(ADVISED, current[0]),
            current[0],
            _workings(world, order, rule, {}),
        )
    decision = Decision(order, Knowledge(course, 1, course.known_outputs()), current)
    catch = decision.by(rule, runner.trial.rules)
    if lacking := [x for x, y in zip(order.regions.labels, catch[0], strict=True) if np.isnan(y)]:
        raise runner.plan.error(
            "rule",
            f"its indicator has no value for {listing(lacking)} in {world.year(course.year - 1)}. "
            "Give it as a number, or raise 'average'.",
        )
    limit = within_limits(catch[0], current[0], rule)
    reasons = ["the rule" if x else "the limit on change" for x in limit == catch[0]]
    workings = _workings(world, order, rule, {**decision.levels, _UNCONSTRAINED: catch})
    return Solution(order.regions, limit, reasons, 0 * limit), current[0], workings


def _workings(
    world: World, order: Order, rule: schema.Rule, levels: Mapping[str, Floats]
) -> pd.DataFrame:
    def source(name: str, region: int) -> tuple[str | None, str | None]:
        if not isinstance(given := getattr(rule, name, None), schema.IndicatorSource):
            return None, None
        survey = world.surveys.get(f"{order.key}.{name}")
        if survey is None or (count := survey.counts[region]) == 1:
            return given.name, None
        return given.name, f"{'total' if given.total else 'mean'} of {count} series"

    rows = [
        (str(area), name, *source(name, r), values[0, r])
        for r, area in enumerate(order.regions.labels)
        for name, values in levels.items()
    ]
    types = {**dict.fromkeys(["area", "quantity", "source", "combined"], "str"), "value": "float"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _leap(limit: float, current: float) -> list[str]:
    if not limit * current or 1 / _LEAP < limit / current < _LEAP:
        return []
    return [
        f"The rule asks for {limit / current:.3g} times the current limit. Check that its numbers, "
        "and what it reads, are in the model's unit of catch."
    ]


def _series(outcome: Replicates, name: str) -> Series:
    return next(x for x in outcome.series if x.name == name).within(
        outcome.world.geography.reported
    )


def _with_total(values: Floats, outcome: Replicates) -> Floats:
    """By the zones and the total, where the rule may have set only the total."""
    geography, order = outcome.world.geography, ruled(outcome.world)
    is_whole = order is not None and order.regions.labels == geography.whole.labels
    zones = np.full(len(geography.reported) - 1, np.nan) if is_whole else values
    return np.append(zones, values.sum())


def _limits(limit: Floats, outcome: Replicates) -> pd.DataFrame:
    rows = tables.decision_table(outcome)[["area", "p_above_threshold", "p_above_limit"]]
    rows.insert(1, "catch_limit", _with_total(limit, outcome))
    return rows


def _advice(
    solution: Solution, outcomes: Mapping[str, Replicates], current: Floats
) -> pd.DataFrame:
    advised = outcomes[ADVISED]
    rows = _limits(solution.catch, advised)
    requested = np.nanmean(_series(advised, "catch_requested").values[:, 0], axis=0)
    others = requested - rows["catch_limit"].to_numpy()
    rows.insert(2, "monte_carlo_se", _with_total(solution.noise, advised))
    rows.insert(3, "current_limit", _with_total(current, advised))
    rows.insert(4, "other_catch", np.where(np.abs(others) < 1e-9 * requested, 0.0, others))
    reasons = dict(
        zip(rows["area"][rows["catch_limit"].notna()], solution.bounded_by, strict=False)
    )
    now = tables.decision_table(outcomes[CURRENT])["p_above_threshold"]
    return rows.assign(
        p_above_threshold_at_current=now, bounded_by=rows["area"].map(reasons).astype("str")
    )


def _risk(outcome: Replicates, limit: float) -> pd.DataFrame:
    status, world = _series(outcome, STATUS), outcome.world
    values = status.values[outcome.checks["is_sound"] > 0]
    labels = {
        "year": [world.year(x) for x in range(world.conditions.start, world.conditions.end)],
        "area": list(map(str, status.labels["area"])),
    }
    return tables.long(
        labels,
        {
            "p_above_threshold": (values > 1).mean(axis=0),
            "p_above_limit": (values > limit).mean(axis=0),
        },
    )


def _findings(advice: pd.DataFrame, figures: Mapping[str, object], now: str) -> list[str]:
    unit, findings = f" {figures['unit']}".rstrip(), []
    for x in advice.to_dict("records"):
        text = "The whole stock: " if x["area"] == ALL else f"Zone {x['area']}: "
        if pd.notna(x["catch_limit"]):
            others = f", with {amount(x['other_catch'])} more for other fleets"
            text += (
                f"a limit of {amount(x['catch_limit'])}{unit} for {figures['year']} ({now} "
                f"{amount(x['current_limit'])}){others if x['other_catch'] else ''}. "
            )
        findings.append(
            f"{text}In {figures['final_year']}, {figures['quantity']} is above the threshold with "
            f"probability {x['p_above_threshold']:.2f}, and above the limit with "
            f"{x['p_above_limit']:.2f}."
        )
    return findings
