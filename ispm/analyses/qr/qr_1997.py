"""Dynamic qR without effort (Prescott et al. 1997).

It has more parameters than data, so many histories fit exactly. The one that is given lies nearest
the report's starting values, which are each year's steady state. That makes the answer a property
of the data and not of an optimiser.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ispm.analyses.framework.method import Method, MethodResult, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import (
    AGES,
    CATCHES,
    AgeSchedule,
    DiscreteSettings,
    fitted_catches,
    in_sequence,
    series_chart,
)
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.errors import Message, listing
from ispm.numerics.arrays import Floats

_CATCH_CV = 0.002  # A relative error in a catch that costs as much as an e-fold move from a start.
_MIN_START = 0.02
_SHIFT = 0.8


def qr_1997(settings: DiscreteSettings, catches: Records, at_age: Records) -> MethodResult:
    """Estimate each year's harvest rate and recruits from the catches in weight and in number."""
    ages = AgeSchedule.read(at_age)
    catches.need(3, "dynamic qR")
    years, order = in_sequence(catches, "year")
    observed = np.array([catches.positive(column)[order] for column in CATCHES])
    ages.check_mean_weight(observed[1].sum() / observed[0].sum(), catches.name)
    equilibrium = np.array(
        [settings.equilibrium_harvest_rate(w / n, ages.weight) for n, w in observed.T]
    )
    max_rate = 0.98 * (1 - settings.natural_death_share)
    is_heavy = observed[1] / observed[0] > ages.weight.mean()
    start = np.where(np.isnan(equilibrium), ~is_heavy, equilibrium).clip(_MIN_START, max_rate)
    mle, shifted_mle = (_fit(settings, ages, observed, x) for x in (start, _SHIFT * start))
    names = ["harvest_rate", "recruits", "biomass"]
    if ages.eggs is not None:
        names.append("egg_production")
    rows = pd.concat([estimates(name, mle.values[name], year=years) for name in names])
    harvest_rate = mle.values["harvest_rate"]
    if "effort" in catches:
        effort = catches.positive("effort")[order]
        rows = pd.concat([rows, estimates("q", harvest_rate @ effort / (effort @ effort))])
    change = shifted_mle.values["harvest_rate"] / harvest_rate - 1
    warnings = [
        Message(
            "underdetermined",
            f"There are {mle.n_parameters} unknowns for {observed.size} catches, so there are no "
            "standard errors, and the answer depends on the starting values.",
            f"Starting {1 - _SHIFT:.0%} lower changes the exploitation rate by {change[0]:+.1%} in "
            f"{years[0]} and {change[-1]:+.1%} in {years[-1]}.",
        )
    ]
    if (is_clipped := start != equilibrium).any():
        problem = (
            f"The mean weight in {listing(years[is_clipped])} implies an extreme or impossible "
            f"steady state, so the starting rate there was kept within {_MIN_START} to "
            f"{max_rate:.3g}."
        )
        warnings.append(Message("extreme_start", problem))
    relative_errors = mle.values["fitted"] / observed - 1
    if (missed := np.abs(relative_errors).max(axis=0) > 0.01).any():
        problem = f"The catches of {listing(years[missed])} are missed by over 1%."
        warnings.append(Message("catch_missed", problem))
    table, chart = fitted_catches(years, observed, mle.values["fitted"])
    # Their advice is about standard errors, of which there are none.
    bound_warnings = [Message(x.code, x.problem) for x in mle.warnings]
    return MethodResult(
        rows,
        [chart, series_chart(rows, "The stock's history. Biomass and eggs leave out age 1.")],
        warnings=warnings + bound_warnings,
        failures=mle.failures or shifted_mle.failures,
        tables={"fitted": table},
        statistics={"n": observed.size, "sum_of_squares": np.sum(relative_errors**2)},
    )


def _fit(
    settings: DiscreteSettings, ages: AgeSchedule, observed: Floats, start: Floats
) -> MLEResult:
    """The history that fits the catches and lies nearest these starting harvest rates."""
    n_ages = len(ages.weight)
    numbers = np.array(
        [
            settings.equilibrium_numbers(u, n, n_ages)
            for u, n in zip(start, observed[0], strict=True)
        ]
    )
    starts = {"harvest_rate": start, "recruits": numbers[:, 0], "initial": numbers[0, 1:]}
    parameters = {name: MLEParameter(x, log=True) for name, x in starts.items()}
    max_rate = 1 - settings.natural_death_share
    parameters["harvest_rate"] = replace(parameters["harvest_rate"], upper=max_rate)

    def history(p: NamedArrays, _: Any) -> NamedArrays:
        def year(older: Array, this_year: tuple[Array, Array]) -> tuple[Array, Array]:
            recruits, harvest_rate = this_year
            stock = jnp.append(recruits, older)
            return (stock * (max_rate - harvest_rate * settings.killed(n_ages)))[:-1], stock

        stock = jax.lax.scan(year, p["initial"], (p["recruits"], p["harvest_rate"]))[1]
        per_animal = settings.landed(n_ages) * np.stack([np.ones(n_ages), ages.weight])
        outputs = {
            "fitted": per_animal @ stock.T * p["harvest_rate"][None],
            "biomass": stock[:, 1:] @ ages.weight[1:],
        }
        if ages.eggs is not None:
            outputs["egg_production"] = stock[:, 1:] @ ages.eggs[1:]
        return outputs

    def residuals(p: NamedArrays, data: Any) -> Array:
        relative_errors = (history(p, data)["fitted"] / data[0] - 1).ravel() / _CATCH_CV
        return jnp.concatenate(
            [relative_errors, *(jnp.log(p[name] / x) for name, x in data[1].items())]
        )

    return maximise(residuals, parameters, (observed, starts), derived=history, squared=True)


METHOD = Method(
    "Dynamic qR, without effort (1997)",
    {"catches": "year, catch (a weight) and catch_numbers; optionally effort", "ages": AGES},
    DiscreteSettings,
    qr_1997,
)
