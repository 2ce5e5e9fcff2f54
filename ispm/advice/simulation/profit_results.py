"""The tables, findings and warnings of searches for the most profitable catch or effort."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.simulation import tables
from ispm.advice.simulation.profit_search import EXTRA_YEARS, NPV, ProfitOptimum
from ispm.advice.simulation.wording import years_of
from ispm.errors import Message, counted, listing
from ispm.numerics.arrays import Floats, ratio

_RESAMPLES = 500
_HORIZON_MATTERS = 0.9  # The optimum over a longer projection, as a multiple of the plan's.

Optima: TypeAlias = Mapping[str, ProfitOptimum]
"""By the name of their scenario."""


def profit_tables(optima: Optima) -> dict[str, pd.DataFrame]:
    """The optimum and the profit curve of each scenario; nothing if there are none."""
    if not optima:
        return {}
    each = [({"scenario": name, "control": x.control.kind}, x) for name, x in optima.items()]
    return {
        "profit_optimum": tables.stacked((labels, _optimum_table(x)) for labels, x in each),
        "profit_curve": tables.stacked((labels, _curve_table(x)) for labels, x in each),
    }


def _optimum_table(optimum: ProfitOptimum) -> pd.DataFrame:
    own = tables.spread(_peaks(optimum, optimum.values))
    row = {
        "amount": optimum.amount,
        "monte_carlo_se": _monte_carlo_se(optimum),
        **{name: own[name] for name in tables.QUANTILES},
        NPV: np.nanmean(optimum.curve[optimum.amount][NPV][:, -1]),
        "longer_horizon_ratio": optimum.longer_horizon_ratio,
        "unit": _unit(optimum) or None,
    }
    return pd.DataFrame([row])


def _curve_table(optimum: ProfitOptimum) -> pd.DataFrame:
    curve = optimum.curve
    spreads = {
        name: tables.spread(np.stack([x[name] for x in curve.values()], axis=1))
        for name in curve[optimum.amount]
    }
    columns = {name: x["mean"] for name, x in spreads.items()}
    columns |= {name: spreads[NPV][name] for name in tables.QUANTILES}
    labels = {"amount": list(curve), "area": list(map(str, optimum.om.geography.reported.labels))}
    return tables.long(labels, columns).astype({"amount": float})


def _peaks(optimum: ProfitOptimum, values: Floats) -> Floats:
    """The best amount by each row of values: the top of a parabola through three of the curve."""
    amounts = np.array(list(optimum.curve))
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=1)
    around = best.clip(1, len(amounts) - 2)[:, None] + [-1, 0, 1]
    x = amounts[around]
    slopes = np.diff(np.take_along_axis(values, around, axis=1)) / np.diff(x)
    midpoints = (x[:, 1:] + x[:, :-1]) / 2
    way = ratio(slopes[:, 0], slopes[:, 0] - slopes[:, 1], np.nan)
    top = (midpoints[:, 0] + way * (midpoints[:, 1] - midpoints[:, 0])).clip(x[:, 0], x[:, 2])
    peaks = np.where(np.isnan(top), amounts[best], top)
    return np.where(np.isfinite(values).any(axis=1), peaks, np.nan)


def _monte_carlo_se(optimum: ProfitOptimum) -> float:
    """The optimum's, by a bootstrap of the draws; NaN at an end of the range, or with one draw.

    The slope and curvature at the optimum would understate it, since under a catch each draw's
    value drops steeply where its stock gives out.
    """
    values = optimum.values
    values = values[np.isfinite(values[:, list(optimum.curve).index(optimum.amount)])]
    if optimum.amount in optimum.ends or len(values) < 2:
        return np.nan
    rng = np.random.default_rng(0)
    means = [rng.choice(values, len(values)).mean(axis=0) for _ in range(_RESAMPLES)]
    return float(_peaks(optimum, np.array(means)).std())


def _unit(optimum: ProfitOptimum) -> str:
    return catch_unit(optimum.om) if optimum.control.kind == "catch" else ""


def _with_unit(optimum: ProfitOptimum, value: float) -> str:
    return f"{amount(value)} {_unit(optimum)}".rstrip()


def _sound(optimum: ProfitOptimum, at: float) -> int:
    return int(np.isfinite(optimum.curve[at][NPV][:, -1]).sum())


def profit_findings(optima: Optima) -> list[str]:
    """What is maximised, and each scenario's optimum, in words."""
    om = next(iter(optima.values())).om
    economics = om.accounts.economics
    assert economics is not None
    earners = listing(om.accounts.fleets[k] for k in om.accounts.earners)
    years = years_of(om, range(om.period.start, om.period.end))
    money = "revenue, since fishing has no cost," if economics.cost_per_lift == 0 else "profit"
    findings = [
        f"What is maximised is the expected net present value of {earners}: the mean over the "
        f"draws of its {money} in {years}, discounted at {100 * economics.discount_rate:g}% a "
        "year. The stock that is left has no value in it, and no threshold constrains it."
    ]
    for name, optimum in optima.items():
        row = _optimum_table(optimum).iloc[0]
        text = (
            f"{name}: it is greatest, at {amount(row[NPV])}, under a constant "
            f"{optimum.control.kind} of {_with_unit(optimum, optimum.amount)}"
        )
        if (error := row["monte_carlo_se"]) > 0:
            text += f" (Monte Carlo error {amount(float(f'{error:.2g}'))})"
        if row["q05"] < row["q95"]:
            low, high = (amount(float(f"{row[x]:.3g}")) for x in ("q05", "q95"))
            text += f". A draw's own optimum has a 90% interval of {low} to {high}"
        findings.append(f"{text}.")
    return findings


def profit_warnings(optima: Optima) -> Iterator[Message]:
    """The reasons not to take each optimum as it stands."""
    for optimum in optima.values():
        for check in (_at_an_end, _not_taken, _short_horizon, _unsound):
            for code, problem, fix in check(optimum):
                yield Message(code, problem, fix, place=optimum.om.plan.place(optimum.control.key))


def _at_an_end(optimum: ProfitOptimum) -> Iterator[tuple[str, str, str]]:
    code = "optimum_at_end_of_range"
    if optimum.amount == 0:
        problem = "the optimum is 0: no fishing in the range makes a profit."
        yield code, problem, "Check the units of the price, the cost_per_lift and the catch_rate."
    elif optimum.amount in optimum.ends:
        end, beyond = ("top", "above") if optimum.amount == optimum.ends[1] else ("bottom", "below")
        problem = (
            f"profit is greatest at the {end} of the range, {_with_unit(optimum, optimum.amount)}, "
            f"so the optimum may lie {beyond} it."
        )
        yield code, problem, "Widen the range."


def _not_taken(optimum: ProfitOptimum) -> Iterator[tuple[str, str, str]]:
    """One draw's losses at the cap on F can outweigh all the others' profits, so any will do."""
    at_or_next = [x for x in optimum.curve if x >= optimum.amount][:2]
    shortfalls = {x: (optimum.curve[x]["p_shortfall"] > 0).any(axis=1).sum() for x in at_or_next}
    if short := [x for x, count in shortfalls.items() if count]:
        where = "the optimum" if short[0] == optimum.amount else "the next amount above the optimum"
        fix = "See catch_taken."
        if optimum.control.kind == "catch":
            fix = "Read p_shortfall in profit_curve.csv, or search over relative_effort."
        yield (
            "optimum_not_taken",
            f"at {where}, a catch cannot be taken in {shortfalls[short[0]]:,} of "
            f"{counted(_sound(optimum, short[0]), 'draw')}. A fleet then fishes as hard as the "
            "model allows, whatever that costs, so the optimum may depend on that cap, and change "
            "with the number of draws by more than its Monte Carlo error.",
            fix,
        )


def _short_horizon(optimum: ProfitOptimum) -> Iterator[tuple[str, str, str]]:
    years = optimum.om.period.end - optimum.om.period.start
    if np.isnan(optimum.longer_horizon_ratio):
        yield (
            "short_horizon",
            f"the model cannot be run for {years + EXTRA_YEARS} years, so it is not known whether "
            f"a horizon of {counted(years, 'year')} rewards running the stock down.",
            "See final_ratio.",
        )
    elif optimum.longer_horizon_ratio < _HORIZON_MATTERS:
        yield (
            "short_horizon",
            f"a horizon of {counted(years, 'year')} rewards running the stock down. At the "
            f"estimates and without noise, the optimum over {years + EXTRA_YEARS} years is "
            f"{1 - optimum.longer_horizon_ratio:.0%} lower.",
            "Project more years.",
        )


def _unsound(optimum: ProfitOptimum) -> Iterator[tuple[str, str, str]]:
    most = max(_sound(optimum, x) for x in optimum.curve)
    if fewer := [x for x in optimum.curve if _sound(optimum, x) < most]:
        yield (
            "unsound_draws",
            f"the numbers are not finite, or are negative, in more draws at {amount(fewer[0])} "
            "than at other amounts, so the profit curve does not rest on one set of draws.",
            "Narrow the range.",
        )
