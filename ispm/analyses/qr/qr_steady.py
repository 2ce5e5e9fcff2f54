"""Steady-state qR: exploitation from the catch's mean weight, and then recruits from its number."""

import numpy as np
import pandas as pd
import scipy.stats

from ispm.analyses.framework.method import Findings, Method, estimates
from ispm.analyses.framework.records import Records
from ispm.analyses.qr._common import AGES, CATCHES, Ages, DiscreteSettings
from ispm.errors import InputError
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats

_STEP = 1e-6


def qr_steady(settings: DiscreteSettings, catches: Records, at_age: Records) -> Findings:
    ages = Ages.read(at_age)
    if "year" in catches:
        catches.refuse_repeats("year")
    columns = [*CATCHES, *["effort"] * ("effort" in catches)]
    yearly = np.array([catches.positive(column) for column in columns])
    means, years, count = yearly.mean(axis=1), len(catches), len(ages.weight)
    ages.refuse_beyond(means[1] / means[0], catches.name)

    def solve(mean: Floats) -> "pd.Series[float]":
        exploited = settings.steady_exploitation(mean[1] / mean[0], ages.weight)
        numbers = settings.steady_numbers(exploited, mean[0], count)
        found = {"harvest_rate": exploited, "recruits": numbers[0]}
        found["biomass"] = numbers[1:] @ ages.weight[1:]
        if ages.eggs is not None:
            found["egg_production"] = numbers[1:] @ ages.eggs[1:]
        return pd.Series(found | ({"q": exploited / mean[2]} if "effort" in catches else {}))

    found = solve(means)
    if np.isnan(exploited := found["harvest_rate"]):
        raise InputError(
            f"{catches.name}: no exploitation rate gives a mean weight of "
            f"{means[1] / means[0]:.4g}. Check the weights at age."
        )
    # The slopes by the log of each mean carry the scatter between years into the estimates.
    steps = _STEP * np.diag(means)
    slopes = np.array([solve(means + h) - solve(means - h) for h in steps]) / (2 * _STEP)
    se = pd.DataFrame((yearly.T / means) @ slopes).sem().to_numpy(float)
    values, reach = found.to_numpy(float), scipy.stats.t.ppf(0.975, years - 1) * se
    numbers = settings.steady_numbers(exploited, means[0], count)
    return Findings(
        estimates(list(found.index), values, se, (values - reach, values + reach)),
        [_chart(settings, ages.weight, exploited, means[1] / means[0])],
        notes=[f"The catch's mean weight is {means[1] / means[0]:.4g}."],
        warnings=_flags(exploited, settings),
        tables={"numbers": pd.DataFrame({"age": np.arange(count) + 1, "numbers": numbers})},
        statistics={"n": years},
    )


def _flags(exploited: float, settings: DiscreteSettings) -> list[str]:
    start = f"An exploitation rate of {exploited:.4g} is impossible: "
    if exploited <= 0:
        return [start + "the catch's mean weight is above that of an unfished stock."]
    if exploited > 1 - settings.natural_death_share:
        return [start + "with natural deaths, more animals would die than there are."]
    return []


def _chart(settings: DiscreteSettings, weight: Floats, exploited: float, mean: float) -> Chart:
    rates = np.linspace(0, 1 - settings.natural_death_share, 60)
    caught = np.array([settings.per_recruit(x, len(weight)) for x in rates])
    caught *= settings.landed(len(weight))
    curve = Trace(rates, caught @ weight / caught.sum(axis=1))
    panel = Panel("", [curve, Trace(np.array([exploited]), np.array([mean]), "dots")])
    caption = "The mean weight that each steady rate would give, and the one observed."
    return Chart([panel], "exploitation rate", "mean weight of the catch", caption)


METHOD = Method(
    "Steady-state qR",
    {"catches": "catch (a weight) and catch_numbers, by year; optionally effort", "ages": AGES},
    DiscreteSettings,
    qr_steady,
)
