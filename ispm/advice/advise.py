"""Next year's catch limits by a rule, and their risks under each view of the stock."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.operating_model.fishing_controls import FishingControl
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.stock_status import require_same_status
from ispm.advice.operating_model.units import amount
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.procedures.control_rules import RuleEvaluation, UserRules, within_limits
from ispm.advice.procedures.egg_production_rule import CatchLimits
from ispm.advice.procedures.evidence import AvailableData
from ispm.advice.procedures.feedback_loop import limit_in_force, rule_control
from ispm.advice.simulation import tables
from ispm.advice.simulation.assumptions import assumption_table
from ispm.advice.simulation.checks import disagreement, faults
from ispm.advice.simulation.performance import STATUS, Series
from ispm.advice.simulation.replicates import Replicates, run_simulation, runner_of
from ispm.advice.simulation.runner import Runner, SimulationSetup
from ispm.errors import listing
from ispm.numerics.arrays import Floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.study import Study, summarise
from ispm.spec.population.outputs import ALL

ADVISED = "advised"
CURRENT = "current"
_UNCONSTRAINED = "unconstrained_limit"
_YEARS = 5
_NOISY = 0.02
_LEAP = 20


def advise_catch_limits(
    views: Mapping[tuple[str, str], ProjectionInputs],
    plan: Plan[schema.Advice],
    rules: UserRules,
    batch: Batch,
) -> Study:
    """The first view's catch limits, with each view's own limits and its risks under the first's.

    Args:
        views: By the name of the run and the kind of its uncertainty.
    """
    settings = plan.settings
    rule = plan.settings.rule
    if rule is None:
        raise plan.error("rule", "it is missing.", "Add [rule], with its 'kind'.", code="missing")
    if settings.reference.years is None:
        raise plan.error(
            "reference.years",
            "it is missing.",
            "Give the years that set the threshold, as in [1983, 1986].",
            code="missing",
        )
    years = settings.years or getattr(rule, "years", _YEARS)
    if years < getattr(rule, "years", 0):
        raise plan.error(
            "years", "the rule looks further ahead than that.", "Leave it out.", code="conflict"
        )
    found: dict[tuple[str, str], tuple[CatchLimits, dict[str, Replicates]]] = {}
    for view, inputs in views.items():
        names = [ADVISED] if found else [ADVISED, CURRENT]
        setup = SimulationSetup(
            inputs, plan, years, settings.draws, dict.fromkeys(names, (settings, "")), rules
        )
        runner = runner_of(setup, batch.here)
        if found:
            first_om = next(iter(found.values()))[1][ADVISED].om
            require_same_status(first_om, runner.operating_models[ADVISED], view[0])
        batch.progress(f"solving for the limits of {view[0]}, by {view[1]}")
        solution, current, own_workings = _decided(runner, rule)
        scope = solution.regions.labels, runner.conditioned.model.axes.last_year
        if not found:
            first_scope = scope
            workings = own_workings
            targets = {ADVISED: solution.catch, CURRENT: current}
            assumptions = assumption_table(
                runner.conditioned, {ADVISED: runner.operating_models[ADVISED]}
            ).drop(columns="scenario")
        elif scope != first_scope:
            raise plan.error(
                "rule",
                f"the run '{view[0]}' has other zones than the fit, or another last year.",
                "Leave it out of the sensitivity runs.",
                code="conflict",
            )
        outcomes = run_simulation(
            replace(setup, targets={x: targets[x] for x in names}), batch, f"{', '.join(view)}, "
        )
        found[view] = solution, outcomes
    first = next(iter(found.values()))
    base = next(iter(views.values()))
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
    om = first[1][ADVISED].om
    held = base.fit.summary["on_bound"]
    warnings, failures = faults({", ".join(view): x[1][ADVISED] for view, x in found.items()})
    if held:
        warnings.append(
            "Held on a bound, so the Hessian's risks leave out their uncertainty: "
            f"{listing(held, 50)}."
        )
    warnings += first[0].cautions()
    asked = workings["value"][workings["quantity"] == _UNCONSTRAINED]
    warnings += _leap(asked.sum(), targets[CURRENT].sum())
    if (noise := first[0].noise.sum()) > _NOISY * (total := first[0].catch.sum()):
        warnings.append(
            f"With {settings.draws} draws, the limits have a Monte Carlo error of about "
            f"{noise / total:.0%}. Four times as many would halve it."
        )
    warnings += disagreement(base.fit, results["history"], om.status_output.name)
    control = rule_control(om)
    assert control is not None
    figures = {
        "rule": rule.kind,
        "fleets": [om.accounts.fleets[k] for k in control.fleets],
        "year": om.year(om.period.start),
        "final_year": om.year(om.period.end - 1),
        "quantity": om.status_output.name,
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


def _decided(runner: Runner, rule: schema.Rule) -> tuple[CatchLimits, Floats, pd.DataFrame]:
    """The catch limits that a rule sets, the limits in force, and the table of workings.

    All but the egg rule read only the estimates.
    """
    trajectories = runner.central(ADVISED)
    control = rule_control(om := runner.operating_models[ADVISED])
    assert control is not None
    current = limit_in_force(trajectories)
    if isinstance(rule, schema.EggProduction):
        return (
            runner.largest_catch(ADVISED, current[0]),
            current[0],
            _workings(om, control, rule, {}),
        )
    evaluation = RuleEvaluation(
        control, AvailableData(trajectories, 1, trajectories.known_outputs()), current
    )
    catch = evaluation.by(rule, runner.setup.rules)
    if lacking := [x for x, y in zip(control.regions.labels, catch[0], strict=True) if np.isnan(y)]:
        last_year = om.year(trajectories.year - 1)
        raise runner.plan.error(
            "rule",
            f"its indicator has no value for {listing(lacking)} in {last_year}.",
            "Give it as a number, or raise 'average'.",
            code="missing",
        )
    limit = within_limits(catch[0], current[0], rule)
    reasons = ["the rule" if x else "the limit on change" for x in limit == catch[0]]
    workings = _workings(om, control, rule, {**evaluation.indicators, _UNCONSTRAINED: catch})
    return CatchLimits(control.regions, limit, reasons, 0 * limit), current[0], workings


def _workings(
    om: OperatingModel, control: FishingControl, rule: schema.Rule, indicators: Mapping[str, Floats]
) -> pd.DataFrame:
    """A table of the indicators that the rule read, by region."""

    def source(name: str, region: int) -> tuple[str | None, str | None]:
        if not isinstance(given := getattr(rule, name, None), schema.IndicatorSource):
            return None, None
        index = om.regional_indices.get(f"{control.key}.{name}")
        if index is None or (count := index.counts[region]) == 1:
            return given.name, None
        return given.name, f"{'total' if given.total else 'mean'} of {count} series"

    rows = [
        (str(area), name, *source(name, r), values[0, r])
        for r, area in enumerate(control.regions.labels)
        for name, values in indicators.items()
    ]
    types = {**dict.fromkeys(["area", "quantity", "source", "combined"], "str"), "value": "float"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _leap(limit: float, current: float) -> list[str]:
    """A warning if the rule asks for a limit so far from the current one that units may differ."""
    if not limit * current or 1 / _LEAP < limit / current < _LEAP:
        return []
    return [
        f"The rule asks for {limit / current:.3g} times the current limit. Check that its numbers, "
        "and what it reads, are in the model's unit of catch."
    ]


def _series(outcome: Replicates, name: str) -> Series:
    return next(x for x in outcome.series if x.name == name).within(outcome.om.geography.reported)


def _with_total(values: Floats, outcome: Replicates) -> Floats:
    """Values by zone and for the total. Zones are NaN if the rule set only the total."""
    geography = outcome.om.geography
    control = rule_control(outcome.om)
    is_whole = control is not None and control.regions.labels == geography.whole.labels
    zones = np.full(len(geography.reported) - 1, np.nan) if is_whole else values
    return np.append(zones, values.sum())


def _limits(limit: Floats, outcome: Replicates) -> pd.DataFrame:
    rows = tables.decision_table(outcome)[["area", "p_above_threshold", "p_above_limit"]]
    rows.insert(1, "catch_limit", _with_total(limit, outcome))
    return rows


def _advice(
    solution: CatchLimits, outcomes: Mapping[str, Replicates], current: Floats
) -> pd.DataFrame:
    """The table of advice: limits and probabilities by zone."""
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
    """The probabilities of being above the threshold and the limit, by year and zone."""
    status = _series(outcome, STATUS)
    om = outcome.om
    values = status.values[outcome.checks["is_sound"] > 0]
    labels = {
        "year": [om.year(x) for x in range(om.period.start, om.period.end)],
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
    unit = f" {figures['unit']}".rstrip()
    findings = []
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
