"""Dynamic qR without effort (Prescott et al. 1997).

It has more unknowns than data, so many histories fit exactly. The one that is given lies nearest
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

from ispm.analyses.framework.method import Findings, Method, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import (
    AGES,
    CATCHES,
    Ages,
    DiscreteSettings,
    fitted_catches,
    in_sequence,
    series_chart,
)
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown, maximise
from ispm.errors import listing
from ispm.numerics.arrays import Floats

_MISFIT = 0.002  # A relative error in a catch that costs as much as an e-fold move from a start.
_LEAST_START = 0.02
_SHIFT = 0.8


def qr_1997(settings: DiscreteSettings, catches: Records, at_age: Records) -> Findings:
    ages = Ages.read(at_age)
    catches.need(3, "dynamic qR")
    years, order = in_sequence(catches, "year")
    observed = np.array([catches.positive(column)[order] for column in CATCHES])
    ages.refuse_beyond(observed[1].sum() / observed[0].sum(), catches.name)
    steady = np.array([settings.steady_exploitation(w / n, ages.weight) for n, w in observed.T])
    most = 0.98 * (1 - settings.natural_death_share)
    is_heavy = observed[1] / observed[0] > ages.weight.mean()
    start = np.where(np.isnan(steady), ~is_heavy, steady).clip(_LEAST_START, most)
    found, other = (_fit(settings, ages, observed, x) for x in (start, _SHIFT * start))
    names = ["harvest_rate", "recruits", "biomass"]
    names += ["egg_production"] * (ages.eggs is not None)
    rows = pd.concat([estimates(name, found.values[name], year=years) for name in names])
    exploited = found.values["harvest_rate"]
    if "effort" in catches:
        effort = catches.positive("effort")[order]
        rows = pd.concat([rows, estimates("q", exploited @ effort / (effort @ effort))])
    change = other.values["harvest_rate"] / exploited - 1
    warnings = [
        f"There are {found.n_parameters} unknowns for {observed.size} catches, so there are no "
        f"standard errors, and the answer depends on the starting values. Starting "
        f"{1 - _SHIFT:.0%} lower changes the exploitation rate by {change[0]:+.1%} in {years[0]} "
        f"and {change[-1]:+.1%} in {years[-1]}."
    ]
    if (odd := start != steady).any():
        warnings.append(
            f"The mean weight in {listing(years[odd])} implies an extreme or impossible steady "
            f"state, so the starting rate there was kept within {_LEAST_START} to {most:.3g}."
        )
    misfit = found.values["fitted"] / observed - 1
    if (missed := np.abs(misfit).max(axis=0) > 0.01).any():
        warnings.append(f"The catches of {listing(years[missed])} are missed by over 1%.")
    table, chart = fitted_catches(years, observed, found.values["fitted"])
    held = [text.partition(" Standard errors")[0] for text in found.warnings]
    return Findings(
        rows,
        [chart, series_chart(rows, "The stock's history. Biomass and eggs leave out age 1.")],
        warnings=warnings + held,
        failures=found.failures or other.failures,
        tables={"fitted": table},
        statistics={"n": observed.size, "sum_of_squares": np.sum(misfit**2)},
    )


def _fit(settings: DiscreteSettings, ages: Ages, observed: Floats, start: Floats) -> Maximum:
    count = len(ages.weight)
    numbers = np.array(
        [settings.steady_numbers(u, n, count) for u, n in zip(start, observed[0], strict=True)]
    )
    starts = {"harvest_rate": start, "recruits": numbers[:, 0], "initial": numbers[0, 1:]}
    unknowns = {name: Unknown(x, log=True) for name, x in starts.items()}
    most = 1 - settings.natural_death_share
    unknowns["harvest_rate"] = replace(unknowns["harvest_rate"], upper=most)

    def history(p: Named, _: Any) -> Named:
        def year(older: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            stock = jnp.append(given[0], older)
            return (stock * (most - given[1] * settings.killed(count)))[:-1], stock

        stock = jax.lax.scan(year, p["initial"], (p["recruits"], p["harvest_rate"]))[1]
        per_animal = settings.landed(count) * np.stack([np.ones(count), ages.weight])
        found = {
            "fitted": per_animal @ stock.T * p["harvest_rate"][None],
            "biomass": stock[:, 1:] @ ages.weight[1:],
        }
        return found | (
            {} if ages.eggs is None else {"egg_production": stock[:, 1:] @ ages.eggs[1:]}
        )

    def residuals(p: Named, data: Any) -> Array:
        misfit = (history(p, data)["fitted"] / data[0] - 1).ravel() / _MISFIT
        return jnp.concatenate([misfit, *(jnp.log(p[name] / x) for name, x in data[1].items())])

    return maximise(residuals, unknowns, (observed, starts), derived=history, squared=True)


METHOD = Method(
    "Dynamic qR, without effort (1997)",
    {"catches": "year, catch (a weight) and catch_numbers; optionally effort", "ages": AGES},
    DiscreteSettings,
    qr_1997,
)
