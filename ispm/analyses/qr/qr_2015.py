"""Dynamic qR conditioned on effort (Linnane et al. 2015).

Both catches have one cv, so the report's likelihood is greatest where a sum of squares is least.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework.method import Findings, Method, Settings, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import (
    AGES,
    CATCHES,
    Ages,
    fitted_catches,
    in_sequence,
    series_chart,
    stationary,
    steady_f,
)
from ispm.analyses.statistics.maximum_likelihood import Named, Unknown, maximise
from ispm.errors import InputError
from ispm.numerics.arrays import Flags, Floats

_ROUGH_CV = 0.05  # It only scales the search.
_MOST_F0 = 5.0


class QrSettings(Settings):
    M: float = Field(0.1, gt=0, description="Natural mortality, per year.")
    quota_year: int | None = Field(None, description="The first year in which q_quota replaces q.")


class _Data(NamedTuple):
    catches: Floats  # In number, and then in weight.
    effort: Floats
    under_quota: Flags
    natural: float
    weight: Floats
    eggs: Floats | None


def _history(p: Named, data: _Data) -> Named:
    f = jnp.where(data.under_quota, p.get("q_quota", p["q"]), p["q"]) * data.effort
    z = f + data.natural

    def year(older: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        stock = jnp.append(given[0], older)
        alive = stock * jnp.exp(-given[1])
        return alive[:-1].at[-1].add(alive[-1]), stock

    first = p["recruits"][0] * stationary(p["F0"] + data.natural, len(data.weight))
    stock = jax.lax.scan(year, first[1:], (p["recruits"], z))[1]
    average, start = -jnp.expm1(-z) / z, stock @ data.weight
    found = {
        "fitted": jnp.stack([f * average * stock.sum(axis=1), f * average * start]),
        "F": f,
        "mean_biomass": average * start,
        "biomass": start,
        "harvest_rate": data.catches[1] / (average * start),
    }
    return found | ({} if data.eggs is None else {"egg_production": stock @ data.eggs})


def _residuals(p: Named, data: Any) -> Array:
    sd = _ROUGH_CV * data.catches.mean(axis=1, keepdims=True)
    residuals: Array = (data.catches - _history(p, data)["fitted"]) / sd
    return residuals


def qr_2015(settings: QrSettings, catches: Records, at_age: Records) -> Findings:
    years, data = _read(settings, catches, Ages.read(at_age))
    unknowns = _unknowns(data)
    series = ["recruits", "mean_biomass", "biomass", "F", "harvest_rate"]
    series += ["egg_production"] * (data.eggs is not None)
    found = maximise(
        _residuals, unknowns, data, derived=_history, positive=series[1:], squared=True
    )
    size = data.catches.size
    cv = _ROUGH_CV * np.sqrt(2 * found.objective / size)
    # With a recruitment for every year, that cv is much too small to give standard errors.
    found = found.rescaled(size)
    constants = [found.rows(name) for name in unknowns if name != "recruits"]
    yearly = pd.concat([found.rows(name, year=years) for name in series])
    table, chart = fitted_catches(years, data.catches, found.values["fitted"])
    with np.errstate(divide="ignore"):
        objective = len(years) * (np.log(cv * data.catches.mean(axis=1)).sum() + 1)
    return Findings(
        pd.concat([*constants, estimates("cv", cv), yearly]),
        [chart, series_chart(yearly, "The stock's history, with 95% intervals.")],
        warnings=found.warnings,
        failures=found.failures,
        tables={"fitted": table},
        statistics={"n": size, "objective": objective, "n_parameters": found.n_parameters + 1},
    )


def _read(settings: QrSettings, catches: Records, ages: Ages) -> tuple[Floats, _Data]:
    catches.need(5, "dynamic qR")
    years, order = in_sequence(catches, "year")
    number, weight, effort = map(catches.not_negative, (*CATCHES, "effort"))
    catches.refuse(
        (effort == 0) & (number + weight > 0), "effort", "there is a catch but no effort."
    )
    if not number.any():
        raise InputError(f"{catches.name}: there is no contrast, since no catch was taken.")
    ages.refuse_beyond(weight.sum() / number.sum(), catches.name)
    first = settings.quota_year
    if first is not None and not years[0] < first <= years[-1]:
        raise InputError(
            f"quota_year is {first}, so there is no contrast between q and q_quota. Set it from "
            f"{years[0] + 1} to {years[-1]}, or leave it out."
        )
    under_quota = years >= (np.inf if first is None else first)
    observed = np.stack([number, weight])[:, order]
    return years, _Data(observed, effort[order], under_quota, settings.M, ages.weight, ages.eggs)


def _unknowns(data: _Data) -> dict[str, Unknown]:
    """Started from the steady state of the mean catch."""
    number, weight = data.catches.mean(axis=1)
    f = float(np.clip(steady_f(weight / number, data.weight, data.natural), 0.05, 2.0))
    q = Unknown(f / data.effort.mean(), log=True)
    recruits = np.full(len(data.effort), number * (f + data.natural) / f)
    return {
        "q": q,
        **({"q_quota": q} if data.under_quota.any() else {}),
        "F0": Unknown(f, 0.0, _MOST_F0),
        # A year with no recruits is possible, so this stops short of a logarithm of 0.
        "recruits": Unknown(recruits, lower=recruits / 1000, log=True),
    }


METHOD = Method(
    "Dynamic qR, conditioned on effort (2015)",
    {"catches": "year, catch (a weight), catch_numbers and effort", "ages": AGES},
    QrSettings,
    qr_2015,
)
