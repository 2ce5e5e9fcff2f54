"""Growth from settlement onwards, fitted to tags and to juveniles' lengths (Report 217, 3.8)."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records, label_columns
from ispm.analyses.growth import _increments as increments
from ispm.analyses.growth._increments import Increments
from ispm.analyses.growth._juvenile_lengths import (
    JuvenileLengths,
    JuvenileSettings,
    expected_shares,
    read_juveniles,
)
from ispm.analyses.statistics.fixed_parameters import fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, choices
from ispm.fields.axes import Label
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.spec.document.schema import Labels

_CURVE = ("alpha", "beta", "delta", "phi", "gamma")
_OF_JUVENILES = ("settlement_length", "juveniles_below", "selectivity_l50", "age_months")
_NEIGHBOURHOOD = 2.0

_GroupLabels = list[dict[str, Label]]


class DoubleLogisticSettings(JuvenileSettings):
    """The settings of `double_logistic`."""

    down_weight: bool = Field(True, description="Whether tags of common sizes count for less.")
    sex_cv: float = Field(0.1, gt=0, description="How far the sexes' alpha and beta may differ.")
    neighbours: Labels | None = Field(None, description="Areas in their order along the coast.")
    area_cv: float = Field(0.1, gt=0, description="How far an area may be from its neighbours.")


def monthly_increment(p: NamedArrays, length: Values) -> Array:
    """A month's growth at each length, as the product of a rising and a falling logistic."""
    early = jax.nn.sigmoid(-length / p["alpha"])
    late = jax.nn.sigmoid((p["phi"] - length) / p["gamma"])
    return (p["beta"] - p["delta"]) * early * late + p["delta"]


def double_logistic(
    settings: DoubleLogisticSettings,
    tags: Records,
    juveniles: Records | None = None,
    settlement: Records | None = None,
) -> MethodResult:
    """Fit the double logistic to each sex and area, with penalties that keep neighbours alike."""
    if juveniles is None:
        settings.refuse_given(*_OF_JUVENILES, when="without a table of juveniles")
    if len(settings.neighbours or ()) < 3:
        settings.refuse_given("neighbours", "area_cv", when="unless three neighbours are named")
    tags, data = increments.read_increments(settings, tags, 6)
    data = data._replace(years=increments.whole_months(data.years) / 12)
    keys = [key for key in ("area", "sex") if key in tags and key not in settings.by]
    if "sex" not in keys:
        settings.refuse_given("sex_cv", when="unless the sexes are fitted together")
    groups, group = tags.numbered(keys)
    compositions = (
        None if juveniles is None else read_juveniles(settings, juveniles, settlement, groups)
    )
    contrasts = _penalty_contrasts(settings, groups)
    max_months = int(np.ceil(12 * max(data.years.max(), settings.matrix_years, 1)))

    def increment(p: NamedArrays, which: Values, length: Values, years: Values) -> Array:
        curve = {name: p[name][which] for name in _CURVE}
        return increments.compounded(
            lambda x: monthly_increment(curve, x), length, 12 * years, max_months
        )

    def for_each(p: NamedArrays, lengths: Floats, years: float) -> Array:
        return increment(p, np.arange(len(groups))[:, None], lengths, years)

    def shares(p: NamedArrays, x: JuvenileLengths) -> Array:
        curve = {name: p[name][:, None] for name in _CURVE}
        return expected_shares(settings, p, lambda size: monthly_increment(curve, size[None]), x)

    def terms(p: NamedArrays, arrays: tuple[Increments, Integers, JuvenileLengths | None]) -> Array:
        x, which, sampled = arrays
        parts = [
            increments.normal_nll(x.increment - increment(p, which, x.length, x.years), p["sigma"])
        ]
        parts += [jnp.dot(x, jnp.log(jnp.abs(p[name]))) ** 2 / 2 for name, x in contrasts.items()]
        if sampled is not None:
            parts.append(-jnp.log(shares(p, sampled)).ravel())
        return jnp.concatenate(parts)

    parts = [
        (tags.where(group == k), Increments._make(x[group == k] for x in data))
        for k in range(len(groups))
    ]
    shown = np.array([increments.lengths_shown(x) for _, x in parts])
    in_matrix = np.tile(increments.lengths_of_matrix(settings), (len(groups), 1))

    def derived(
        p: NamedArrays, arrays: tuple[Increments, Integers, JuvenileLengths | None]
    ) -> NamedArrays:
        x, which, sampled = arrays
        return {
            "fitted": increment(p, which, x.length, x.years),
            "annual": for_each(p, shown, 1.0),
            "matrix_mean": for_each(p, in_matrix, settings.matrix_years),
            **({} if sampled is None else {"shares": shares(p, sampled)}),
        }

    counts = [data.counts * tag_weights(data, group) if settings.down_weight else data.counts]
    counts += [np.ones(len(x)) for x in contrasts.values()]
    if compositions is not None:
        counts.append(compositions.counts.ravel())
    parameters = fix_parameters(
        _parameters(data, len(groups), compositions is not None), settings.fixed
    )
    mle = maximise(
        terms,
        parameters,
        (data, group, compositions),
        counts=np.concatenate(counts),
        derived=derived,
    )
    labels = label_columns(groups)
    n_juveniles = 0 if compositions is None else compositions.counts.sum()
    charts = []
    if compositions is not None:
        charts.append(_juvenile_chart(compositions, groups, mle.values["shares"]))
    result = MethodResult(
        pd.concat(mle.rows(name, **(labels if name in _CURVE else {})) for name in parameters),
        charts,
        [f"{data.counts.sum():g} recaptures and {n_juveniles:g} juveniles."],
        mle.warnings,
        mle.failures,
        statistics={**mle.statistics, "n": data.counts.sum()},
    )
    return _with_curves(result, settings, mle, groups, group, parts)


def tag_weights(data: Increments, group: Integers) -> Floats:
    """Each tag's weight, 1 / (1 + ln n), where n of its group were recaptured within 2 mm of it."""
    after = np.round(data.length + data.increment, 6)
    near = np.zeros(len(group))
    for k in np.unique(group):
        sizes = after[group == k]
        order = np.argsort(sizes)
        running = np.append(0, np.cumsum(data.counts[group == k][order]))
        radius = _NEIGHBOURHOOD + 1e-7
        low, high = np.searchsorted(sizes[order], [sizes - radius, sizes + radius])
        near[group == k] = running[high] - running[low]
    return np.asarray(1 / (1 + np.log(np.maximum(near, 1.0))), float)


def _penalty_contrasts(settings: DoubleLogisticSettings, groups: _GroupLabels) -> dict[str, Floats]:
    """For each parameter, the contrasts of its logarithms that should be near 0, over their sds."""
    identity = np.eye(len(groups))
    sexes = [
        (identity[i] - identity[j]) / settings.sex_cv
        for i, j in combinations(range(len(groups)), 2)
        if groups[i].get("area") == groups[j].get("area")
    ]
    coast = settings.neighbours or []
    known = dict.fromkeys(x.get("area") for x in groups)
    if absent := [area for area in coast if area not in known]:
        advice = choices(absent[0], [x for x in known if x is not None])
        raise InputError(
            f"no tag is from the area '{absent[0]}'.",
            advice,
            code="unknown_name",
            place="neighbours",
        )
    areas = []
    for i, labels in enumerate(groups):
        if labels.get("area") in coast[1:-1]:
            place = coast.index(labels["area"])
            sides = [{**labels, "area": coast[place + k]} for k in (-1, 1)]
            if all(side in groups for side in sides):
                middle = identity[[groups.index(side) for side in sides]].mean(axis=0)
                areas.append((identity[i] - middle) / settings.area_cv)
    rows = {"alpha": sexes + areas, "beta": sexes + areas, "phi": areas, "gamma": areas}
    return {name: np.array(x) for name, x in rows.items() if x}


def _parameters(data: Increments, n_groups: int, has_juveniles: bool) -> dict[str, MLEParameter]:
    """The parameters, with starting values from the data."""
    size = data.mean(data.length)
    ones = np.ones(n_groups)
    parameters = {
        "alpha": MLEParameter(-size / 3 * ones, lower=-10 * size, upper=-size / 100),
        "beta": MLEParameter(data.rate / 4 * ones, log=True),
        "delta": MLEParameter(data.rate / 60 * ones, lower=0.0),
        "phi": MLEParameter(size * ones, log=True),
        "gamma": MLEParameter(size / 6 * ones, log=True),
        "sigma": MLEParameter(data.sd / 2, log=True),
    }
    if has_juveniles:
        parameters["M"] = MLEParameter(1.0, lower=0.0, upper=10.0)
        parameters["theta"] = MLEParameter(-size / 12, upper=-0.5)
        parameters["monthly_sd"] = MLEParameter(1.0, lower=0.3, log=True)
    return parameters


def _title(labels: dict[str, Label]) -> str:
    return ", ".join(map(str, labels.values()))


def _with_curves(
    result: MethodResult,
    settings: DoubleLogisticSettings,
    mle: MLEResult,
    groups: _GroupLabels,
    group: Integers,
    parts: list[tuple[Records, Increments]],
) -> MethodResult:
    """The result with each group's curve added to its tables, charts and warnings."""
    tables: dict[str, list[Any]] = {}
    panels = []
    warnings = list(result.warnings)
    for k, (labels, (tags, data)) in enumerate(zip(groups, parts, strict=True)):
        values = {name: mle.values[name][k] for name in ("annual", "matrix_mean")}
        values |= dict.fromkeys(["fitted_sd", "matrix_sd"], mle.values["sigma"])
        values["fitted"] = mle.values["fitted"][group == k]
        curve_tables, panel, curve_warnings = increments.curve_outputs(
            settings, tags, data, values, mle.errors["annual"][k]
        )
        for name, rows in curve_tables.items():
            tables.setdefault(name, []).append(rows.assign(**labels)[[*labels, *rows.columns]])
        panels.append(replace(panel, title=_title(labels)))
        warnings += [warning.at(_title(labels)) for warning in curve_warnings]
    return replace(
        result,
        charts=[increments.curve_chart(panels), *result.charts],
        warnings=warnings,
        tables={name: pd.concat(rows) for name, rows in tables.items()},
    )


def _juvenile_chart(compositions: JuvenileLengths, groups: _GroupLabels, shares: Floats) -> Chart:
    """The chart of observed and expected juveniles, by group and month."""
    panels = []
    for labels, counts, expected in zip(groups, compositions.counts, shares, strict=True):
        for month in np.flatnonzero(counts.sum(axis=1)):
            traces = [
                Trace(compositions.lengths, counts[month], "dots"),
                Trace(compositions.lengths, counts[month].sum() * expected[month]),
            ]
            panels.append(Panel(_title({**labels, "month": f"month {month + 1}"}), traces))
    caption = "Juveniles measured, and those expected."
    return Chart(panels, "length", "animals", caption, folded=len(panels) > 12)


METHOD = Method(
    "Double logistic growth",
    {
        "tags": f"{increments.COLUMNS}, sex and area",
        "juveniles": "month and length, in mm; sex and area as the tags have; perhaps count",
        "settlement": "month and share; perhaps area",
    },
    DoubleLogisticSettings,
    double_logistic,
    optional=2,
)
