"""Steady-state qR: exploitation from the catch's mean weight, and then recruits from its number."""

import numpy as np
import pandas as pd
import scipy.stats

from ispm.analyses.framework.method import Method, MethodResult, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import AGES, CATCHES, AgeSchedule, DiscreteSettings
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats

_STEP = 1e-6


def qr_steady(settings: DiscreteSettings, catches: Records, at_age: Records) -> MethodResult:
    """Estimate the harvest rate, recruits and biomass of a stock at equilibrium."""
    ages = AgeSchedule.read(at_age)
    if "year" in catches:
        catches.refuse_repeats("year")
    columns = [*CATCHES, "effort"] if "effort" in catches else list(CATCHES)
    yearly = np.array([catches.positive(column) for column in columns])
    means = yearly.mean(axis=1)
    n_years = len(catches)
    n_ages = len(ages.weight)
    ages.check_mean_weight(means[1] / means[0], catches.name)

    def solve(mean: Floats) -> "pd.Series[float]":
        harvest_rate = settings.equilibrium_harvest_rate(mean[1] / mean[0], ages.weight)
        numbers = settings.equilibrium_numbers(harvest_rate, mean[0], n_ages)
        solution = {"harvest_rate": harvest_rate, "recruits": numbers[0]}
        solution["biomass"] = numbers[1:] @ ages.weight[1:]
        if ages.eggs is not None:
            solution["egg_production"] = numbers[1:] @ ages.eggs[1:]
        if "effort" in catches:
            solution["q"] = harvest_rate / mean[2]
        return pd.Series(solution)

    solution = solve(means)
    if np.isnan(harvest_rate := solution["harvest_rate"]):
        raise InputError(
            f"no exploitation rate gives a mean weight of {means[1] / means[0]:.4g}.",
            "Check the weights at age.",
            place=catches.name,
        )
    # The derivatives by the log of each mean carry the scatter between years into the estimates.
    steps = _STEP * np.diag(means)
    gradients = np.array([solve(means + h) - solve(means - h) for h in steps]) / (2 * _STEP)
    se = pd.DataFrame((yearly.T / means) @ gradients).sem().to_numpy(float)
    values = solution.to_numpy(float)
    half_width = scipy.stats.t.ppf(0.975, n_years - 1) * se
    numbers = settings.equilibrium_numbers(harvest_rate, means[0], n_ages)
    return MethodResult(
        estimates(list(solution.index), values, se, (values - half_width, values + half_width)),
        [_chart(settings, ages.weight, harvest_rate, means[1] / means[0])],
        notes=[f"The catch's mean weight is {means[1] / means[0]:.4g}."],
        warnings=_warnings(harvest_rate, settings),
        tables={"numbers": pd.DataFrame({"age": np.arange(n_ages) + 1, "numbers": numbers})},
        statistics={"n": n_years},
    )


def _warnings(harvest_rate: float, settings: DiscreteSettings) -> list[Message]:
    """A warning, if the harvest rate is impossible."""
    if harvest_rate <= 0:
        why = "the catch's mean weight is above that of an unfished stock"
    elif harvest_rate > 1 - settings.natural_death_share:
        why = "with natural deaths, more animals would die than there are"
    else:
        return []
    problem = f"An exploitation rate of {harvest_rate:.4g} is impossible: {why}."
    return [Message("impossible_estimate", problem)]


def _chart(settings: DiscreteSettings, weight: Floats, harvest_rate: float, mean: float) -> Chart:
    """The chart of the catch's mean weight against the equilibrium harvest rate."""
    rates = np.linspace(0, 1 - settings.natural_death_share, 60)
    caught = np.array([settings.per_recruit(x, len(weight)) for x in rates])
    caught *= settings.landed(len(weight))
    curve = Trace(rates, caught @ weight / caught.sum(axis=1))
    panel = Panel("", [curve, Trace(np.array([harvest_rate]), np.array([mean]), "dots")])
    caption = "The mean weight that each steady rate would give, and the one observed."
    return Chart([panel], "exploitation rate", "mean weight of the catch", caption)


METHOD = Method(
    "Steady-state qR",
    {"catches": "catch (a weight) and catch_numbers, by year; optionally effort", "ages": AGES},
    DiscreteSettings,
    qr_steady,
)
