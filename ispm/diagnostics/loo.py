"""Compare models by leave-one-out cross-validation.

ArviZ leaves each record out by Pareto-smoothed importance sampling (Vehtari et al. 2017).
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from ispm.diagnostics.same_data import require_same_data
from ispm.errors import InputError, Message, counted, listing
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs.arviz_data import CONSTANTS, log_densities
from ispm.runs.result import Fit
from ispm.runs.study import Study

_LEAST_DRAWS = 100
_HIGH_K = 0.7
_SMALL_DIFFERENCE = 4.0  # In elpd, below which its standard error is not reliable.
_MEANING = (
    "The elpd is the expected log predictive density of each value or sample, left out in turn, "
    "times its weight. The rest of its year stays in, and informs that year's deviations, so this "
    "tests how well a model fills gaps, and not how well it forecasts: for that, use retro."
)


class LeaveOneOut(NamedTuple):
    """What cross-validation adds to a comparison of fits."""

    tables: dict[str, pd.DataFrame]
    findings: list[str]
    warnings: list[Message]


def leave_one_out(fits: Mapping[str, Fit], posteriors: Mapping[str, Study]) -> LeaveOneOut:
    """Each model's elpd, against that of the best, given the MCMC of each fit."""
    draws = {name: _usable_draws(name, study) for name, study in posteriors.items()}
    measures = {
        name: {str(data_set): x.attrs["measure"] for data_set, x in tree[CONSTANTS].items()}
        for name, tree in draws.items()
    }
    require_same_data(fits, measures)
    pointwise = pd.concat(
        [rows for name, study in posteriors.items() for rows in _pointwise(name, study)],
        ignore_index=True,
    )
    if pointwise.empty:
        raise InputError("No observation has a weight above 0.", code="insufficient_data")
    best = pointwise.groupby("run")["elpd"].sum().idxmax()
    # Records are matched by their order, since their rows may differ from file to file.
    record = pointwise.groupby(["run", "observation"]).cumcount()
    of_best = pointwise["elpd"].where(pointwise["run"] == best)
    paired = of_best.groupby([pointwise["observation"], record]).transform("max")
    differences = pointwise.assign(elpd_diff=pointwise["elpd"] - paired)
    totals = _totals(differences, ["run"]).sort_values("elpd", ascending=False, ignore_index=True)
    tables = {
        "loo": totals,
        "loo_by_observation": _totals(differences, ["run", "observation"]),
        "loo_pointwise": pointwise,
    }
    warnings = [
        *_warn_unconverged(posteriors),
        *_warn_high_k(pointwise),
        *_warn_solved(draws),
    ]
    return LeaveOneOut(tables, [*_findings(totals), _MEANING], warnings)


def _usable_draws(name: str, study: Study) -> xr.DataTree:
    """A posterior that has enough draws, and the constants of all its data sets."""
    draws = study.draws
    if draws is None or _count(draws) < _LEAST_DRAWS:
        problem = f"its posterior has fewer than {_LEAST_DRAWS} draws."
        fix = f"Run mcmc with more {option('draws')}."
        raise InputError(problem, fix, code="insufficient_data", place=name)
    if "log_likelihood" not in draws:
        raise InputError("it has no observations.", code="insufficient_data", place=name)
    known = draws.children.get(CONSTANTS, ())
    if lacking := [x for x in draws["log_likelihood"] if x not in known]:
        raise InputError(
            f"its posterior lacks the constants of the likelihood of {listing(lacking)}.",
            "If an earlier ispm drew it, run mcmc again. A likelihood whose weights, sample sizes "
            "or constants are estimated has none.",
            code="unsupported",
            place=name,
        )
    return draws


def _count(draws: xr.DataTree) -> int:
    return draws["posterior"].sizes["chain"] * draws["posterior"].sizes["draw"]


def _pointwise(name: str, study: Study) -> Iterator[pd.DataFrame]:
    """For each data set, a row for each record that has any weight."""
    assert study.draws is not None
    count = _count(study.draws)
    # How far the chains fall short of independent draws, which sets the length of the tail.
    efficiency = np.nan_to_num(study.tables["parameters"]["ess_bulk"].mean() / count, nan=1.0)
    highest = min(1 - 1 / np.log10(count), _HIGH_K)
    for data_set, array in log_densities(study.draws).items():
        values = np.moveaxis(array.values, -1, 0)
        is_scored = values.any(axis=(1, 2))
        found = [_left_out(x, float(min(efficiency, 1.0))) for x in values[is_scored]]
        elpd, k, p_loo = np.reshape(found, (-1, 3)).T
        labels = {"run": name, "observation": data_set, "row": array[array.dims[-1]][is_scored]}
        yield pd.DataFrame(
            {**labels, "elpd": elpd, "p_loo": p_loo, "pareto_k": k, "high_pareto_k": k > highest}
        )


def _left_out(log_density: Floats, efficiency: float) -> tuple[float, float, float]:
    """One record's elpd, Pareto k and effective number of parameters, from its chains."""
    from arviz_stats.base import array_stats  # It is slow to import.

    if np.ptp(log_density) < 1e-8:  # No parameter moves it, so leaving it out changes nothing.
        return float(log_density.mean()), np.nan, 0.0
    try:
        with np.errstate(all="ignore"):
            elpd, k, p_loo = map(float, array_stats.loo(log_density, r_eff=efficiency))
    except ValueError:  # The tail is one draw, at which a chain was stuck.
        elpd = k = p_loo = np.nan
    if np.isfinite(elpd + k):
        return elpd, k, p_loo
    log_count = np.log(log_density.size)
    unsmoothed = float(log_count - logsumexp(-log_density))
    return unsmoothed, np.inf, float(logsumexp(log_density) - log_count - unsmoothed)


def _totals(pointwise: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    def se_of_sum(x: "pd.Series[float]") -> float:
        return float(np.sqrt(len(x)) * x.std(ddof=0))

    return pointwise.groupby(by, sort=False, as_index=False).agg(
        elpd=("elpd", "sum"),
        se=("elpd", se_of_sum),
        elpd_diff=("elpd_diff", "sum"),
        se_diff=("elpd_diff", se_of_sum),
        p_loo=("p_loo", "sum"),
        n=("elpd", "size"),
        high_pareto_k=("high_pareto_k", "sum"),
    )


def _findings(totals: pd.DataFrame) -> Iterator[str]:
    best, *others = totals.to_dict("records")
    yield f"The highest leave-one-out elpd is that of {best['run']}, {best['elpd']:.1f}."
    for row in others:
        gap = -row["elpd_diff"]
        is_clear = gap > max(_SMALL_DIFFERENCE, 2 * row["se_diff"])
        verdict = "so it predicts worse" if is_clear else "which is too little to tell them apart"
        if best["high_pareto_k"] or row["high_pareto_k"]:
            verdict = "but high Pareto k values make that unreliable"
        yield f"That of {row['run']} is lower by {gap:.1f} (se {row['se_diff']:.1f}), {verdict}."


def _warn_unconverged(posteriors: Mapping[str, Study]) -> Iterator[Message]:
    for name, study in posteriors.items():
        for failure in study.summary["failures"][:1]:
            problem = "its MCMC has not converged, so its elpd may be wrong."
            yield Message("mcmc_not_converged", problem, failure, place=name)


def _warn_high_k(pointwise: pd.DataFrame) -> Iterator[Message]:
    for name, rows in pointwise[pointwise["high_pareto_k"]].groupby("run", sort=False):
        counts = listing(f"{n} of {x}" for x, n in rows["observation"].value_counts().items())
        yield Message(
            "high_pareto_k",
            f"Pareto k is too high for {counted(len(rows), 'record')} ({counts}), and reaches "
            f"{rows['pareto_k'].max():.2f}. Each moves the posterior too far to be left out by "
            "reweighting the draws, so its elpd is probably too high.",
            "The table 'loo_pointwise' has their rows. Look for outliers, and for data that a "
            "deviation of their own can follow, such as catches. 'loo_by_observation' compares the "
            "other data sets apart.",
            place=str(name),
        )


def _warn_solved(draws: Mapping[str, xr.DataTree]) -> Iterator[Message]:
    for name, tree in draws.items():
        if solved := [x for x, array in tree[CONSTANTS].items() if array.attrs["solved"]]:
            yield Message(
                "loo_solved_values",
                f"the catchability or sigma of {listing(solved)} is solved from all the rows, "
                "even the one left out, which may raise the elpd by about 1 for each value.",
                "If the models solve different numbers of values, allow for that, or estimate them "
                "as parameters.",
                place=name,
            )
