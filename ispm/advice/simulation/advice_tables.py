"""Lay out catch limits, their workings and their risks, as tables and in words."""

import numpy as np
import pandas as pd

from ispm.advice.operating_model.stock_status import status_name
from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import RuleEvaluation
from ispm.advice.procedures.egg_production_rule import CatchLimits
from ispm.advice.procedures.feedback_loop import rule_control
from ispm.advice.shapes import RegionCatches
from ispm.advice.simulation import tables
from ispm.advice.simulation.performance import STATUS, Series
from ispm.advice.simulation.pooling import Pool
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.risks import joint_finding, probability_table
from ispm.advice.simulation.wording import chance
from ispm.errors import counted, listing
from ispm.numerics.arrays import Floats
from ispm.spec.population.outputs import ALL

_TEXT_COLUMNS = ("area", "quantity", "source", "combined")


def workings_table(
    evaluation: RuleEvaluation, rule: schema.Rule, asked: RegionCatches | None
) -> pd.DataFrame:
    """By region, the indicators that a rule read, and what it asked for."""
    om = evaluation.available.om
    rows = []
    for r, area in enumerate(evaluation.control.regions.labels):
        for name, values in evaluation.indicators.items():
            row = {"area": str(area), "quantity": name, "value": values[0, r]}
            if isinstance(source := getattr(rule, name), schema.IndicatorSource):
                has_value = np.isfinite(evaluation.history(rule, name)[0, :, r])
                years = [om.year(x) for x in evaluation.last_years(rule, name) if has_value[x]]
                row |= {"source": source.name, "years": listing(years) or None}
                index = om.regional_indices.get(evaluation.key(name))
                if index is not None and (count := index.counts[r]) > 1:
                    row["combined"] = f"{'total' if source.total else 'mean'} of {count} series"
            rows.append(row)
        if asked is not None:
            rows.append({"area": str(area), "quantity": "unconstrained_limit", "value": asked[r]})
    types = {**dict.fromkeys(_TEXT_COLUMNS, "str"), "value": "float", "years": "str"}
    table = pd.DataFrame(rows, columns=list(types))
    return table.astype(types).where(table.notna())


def _series(outcome: Replicates, name: str) -> Series:
    return next(x for x in outcome.series if x.name == name).within(outcome.om.geography.reported)


def status_of(outcome: Replicates) -> Series:
    """The stock over its threshold in the projected years, in the zones and the total."""
    return _series(outcome, STATUS)


def _with_total(values: Floats, outcome: Replicates) -> Floats:
    """Values by zone and for the total. Zones are NaN if the rule set only the total."""
    geography = outcome.om.geography
    control = rule_control(outcome.om)
    is_whole = control is not None and control.regions.labels == geography.whole.labels
    zones = np.full(len(geography.reported) - 1, np.nan) if is_whole else values
    return np.append(zones, values.sum())


def limits_table(solution: CatchLimits, pool: Pool) -> pd.DataFrame:
    """Some limits by zone, beside the final probabilities of some replicates."""
    rows = pool.mean(probability_table)
    rows.insert(1, "catch_limit", _with_total(solution.catch, pool.outcomes[0]))
    return rows.assign(monte_carlo_se=_with_total(solution.noise, pool.outcomes[0]))


def _requested(outcome: Replicates) -> pd.DataFrame:
    first_year = _series(outcome, "catch_requested").values[outcome.is_sound, 0]
    return pd.DataFrame({"catch": first_year.mean(axis=0)})


def advice_table(
    solution: CatchLimits, current: Floats, advised: Pool, at_current: Pool
) -> pd.DataFrame:
    """The table of advice: limits and probabilities by zone."""
    rows = limits_table(solution, advised)
    requested = advised.mean(_requested)["catch"].to_numpy()
    others = requested - rows["catch_limit"].to_numpy()
    rows.insert(2, "monte_carlo_se", rows.pop("monte_carlo_se"))
    rows.insert(3, "current_limit", _with_total(current, advised.outcomes[0]))
    rows.insert(4, "other_catch", np.where(np.abs(others) < 1e-9 * requested, 0.0, others))
    reasons = dict(
        zip(rows["area"][rows["catch_limit"].notna()], solution.bounded_by, strict=False)
    )
    now = at_current.mean(probability_table)["p_above_threshold"]
    rows.insert(7, "p_above_threshold_at_current", now)
    rows.insert(8, "bounded_by", rows["area"].map(reasons).astype("str"))
    return rows


def risk_table(outcome: Replicates, limit: float) -> pd.DataFrame:
    """The probabilities of being above the threshold and the limit, by year and zone."""
    status = status_of(outcome)
    om = outcome.om
    values = status.values[outcome.is_sound]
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


def advice_findings(
    advice: pd.DataFrame, solution: CatchLimits, pool: Pool, parameters: str
) -> list[str]:
    """What the probabilities rest on, and then each zone's limit and risks."""
    om = pool.outcomes[0].om
    assert om.scenario.rule is not None
    unit = f" {catch_unit(om)}".rstrip()
    final_year = om.year(om.period.end - 1)
    now = "now" if om.scenario.rule.current else "the last catch was"
    zones = list(map(str, solution.regions.labels))
    asked = dict(zip(zones, solution.asked, strict=True))
    is_capped = dict(zip(zones, (solution.catch != solution.asked) & ~solution.fails, strict=True))
    shared = " of runs that share their random numbers" if len(pool.weights) > 1 else ""
    findings = [
        f"Risks are from {counted(pool.sound, 'draw')}{shared}, with the limits kept until "
        f"{final_year}. Parameters are {parameters}."
    ]
    for x in advice.to_dict("records"):
        text = "The whole stock: " if x["area"] == ALL else f"Zone {x['area']}: "
        if pd.notna(limit := x["catch_limit"]):
            others = f", with {amount(x['other_catch'])} more for other fleets"
            text += (
                f"a limit of {amount(limit)}{unit} for {om.year(om.period.start)} ({now} "
                f"{amount(x['current_limit'])}){others if x['other_catch'] else ''}. "
            )
            if is_capped.get(x["area"]):
                cap = "max_decrease" if limit > asked[x["area"]] else "max_increase"
                text += (
                    f"The rule asks for {amount(asked[x['area']])}, which {cap} does not allow. "
                )
        findings.append(
            f"{text}In {final_year}, {status_name(om)} is above the threshold "
            f"{chance(x['p_above_threshold'], pool.sound)}, and above the limit "
            f"{chance(x['p_above_limit'], pool.sound)}."
        )
    findings[-1] += f" {joint_finding(advice, pool.sound)}"
    return findings
