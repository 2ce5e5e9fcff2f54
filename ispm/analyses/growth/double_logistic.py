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

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records, label_columns
from ispm.analyses.growth import _increments as curves
from ispm.analyses.growth._increments import Increments
from ispm.analyses.growth._juvenile_lengths import (
    Juveniles,
    JuvenileSettings,
    expected_shares,
    read_juveniles,
)
from ispm.analyses.statistics.fixed_parameters import holding
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown, maximise
from ispm.errors import InputError, choices
from ispm.fields.axes import Label
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.spec.schema import Labels

_CURVE = ("alpha", "beta", "delta", "phi", "gamma")
_OF_JUVENILES = ("settlement_length", "juveniles_below", "selectivity_l50", "age_months")
_NEIGHBOURHOOD = 2.0

Groups = list[dict[str, Label]]


class DoubleLogisticSettings(JuvenileSettings):
    down_weight: bool = Field(True, description="Whether tags of common sizes count for less.")
    sex_cv: float = Field(0.1, gt=0, description="How far the sexes' alpha and beta may differ.")
    neighbours: Labels | None = Field(None, description="Areas in their order along the coast.")
    area_cv: float = Field(0.1, gt=0, description="How far an area may be from its neighbours.")


def monthly_increment(p: Named, length: Values) -> Array:
    early = jax.nn.sigmoid(-length / p["alpha"])
    late = jax.nn.sigmoid((p["phi"] - length) / p["gamma"])
    return (p["beta"] - p["delta"]) * early * late + p["delta"]


def double_logistic(
    settings: DoubleLogisticSettings,
    tags: Records,
    juveniles: Records | None = None,
    settlement: Records | None = None,
) -> Findings:
    if juveniles is None:
        settings.refuse_given(*_OF_JUVENILES, when="without a table of juveniles")
    if len(settings.neighbours or ()) < 3:
        settings.refuse_given("neighbours", "area_cv", when="unless three neighbours are named")
    tags, data = curves.read_increments(settings, tags, 6)
    data = data._replace(years=curves.whole_months(data.years) / 12)
    keys = [key for key in ("area", "sex") if key in tags and key not in settings.by]
    if "sex" not in keys:
        settings.refuse_given("sex_cv", when="unless the sexes are fitted together")
    groups, group = tags.numbered(keys)
    young = None if juveniles is None else read_juveniles(settings, juveniles, settlement, groups)
    alike = _alike(settings, groups)
    most = int(np.ceil(12 * max(data.years.max(), settings.matrix_years, 1)))

    def increment(p: Named, which: Values, length: Values, years: Values) -> Array:
        own = {name: p[name][which] for name in _CURVE}
        return curves.compounded(lambda x: monthly_increment(own, x), length, 12 * years, most)

    def for_each(p: Named, lengths: Floats, years: float) -> Array:
        return increment(p, np.arange(len(groups))[:, None], lengths, years)

    def shares(p: Named, x: Juveniles) -> Array:
        own = {name: p[name][:, None] for name in _CURVE}
        return expected_shares(settings, p, lambda size: monthly_increment(own, size[None]), x)

    def terms(p: Named, given: tuple[Increments, Integers, Juveniles | None]) -> Array:
        x, which, sampled = given
        parts = [curves.normal_misfit(x.grown - increment(p, which, x.length, x.years), p["sigma"])]
        parts += [jnp.dot(x, jnp.log(jnp.abs(p[name]))) ** 2 / 2 for name, x in alike.items()]
        if sampled is not None:
            parts.append(-jnp.log(shares(p, sampled)).ravel())
        return jnp.concatenate(parts)

    parts = [
        (tags.where(group == k), Increments._make(x[group == k] for x in data))
        for k in range(len(groups))
    ]
    shown = np.array([curves.lengths_shown(x) for _, x in parts])
    in_matrix = np.tile(curves.lengths_of_matrix(settings), (len(groups), 1))

    def derived(p: Named, given: tuple[Increments, Integers, Juveniles | None]) -> Named:
        x, which, sampled = given
        return {
            "fitted": increment(p, which, x.length, x.years),
            "annual": for_each(p, shown, 1.0),
            "matrix_mean": for_each(p, in_matrix, settings.matrix_years),
            **({} if sampled is None else {"shares": shares(p, sampled)}),
        }

    counts = [data.counts * (tag_weights(data, group) if settings.down_weight else 1)]
    counts += [np.ones(len(x)) for x in alike.values()]
    counts += [] if young is None else [young.counts.ravel()]
    unknowns = holding(_unknowns(data, len(groups), young is not None), settings.fixed)
    found = maximise(
        terms, unknowns, (data, group, young), counts=np.concatenate(counts), derived=derived
    )
    labels = label_columns(groups)
    result = Findings(
        pd.concat(found.rows(name, **(labels if name in _CURVE else {})) for name in unknowns),
        [] if young is None else [_juvenile_chart(young, groups, found.values["shares"])],
        [f"{data.counts.sum():g} recaptures and {young.counts.sum() if young else 0:g} juveniles."],
        found.warnings,
        found.failures,
        statistics={**found.statistics, "n": data.counts.sum()},
    )
    return _with_curves(result, settings, found, groups, group, parts)


def tag_weights(data: Increments, group: Integers) -> Floats:
    """1 / (1 + ln n), where n of the group were recaptured within 2 mm of the animal's length."""
    after, near = np.round(data.length + data.grown, 6), np.zeros(len(group))
    for k in np.unique(group):
        sizes = after[group == k]
        order = np.argsort(sizes)
        running = np.append(0, np.cumsum(data.counts[group == k][order]))
        reach = _NEIGHBOURHOOD + 1e-7
        low, high = np.searchsorted(sizes[order], [sizes - reach, sizes + reach])
        near[group == k] = running[high] - running[low]
    return np.asarray(1 / (1 + np.log(np.maximum(near, 1.0))), float)


def _alike(settings: DoubleLogisticSettings, groups: Groups) -> dict[str, Floats]:
    """For each parameter, the contrasts of its logarithms that should be near 0, over their sds."""
    each = np.eye(len(groups))
    sexes = [
        (each[i] - each[j]) / settings.sex_cv
        for i, j in combinations(range(len(groups)), 2)
        if groups[i].get("area") == groups[j].get("area")
    ]
    coast, known = settings.neighbours or [], dict.fromkeys(x.get("area") for x in groups)
    if unknown := [area for area in coast if area not in known]:
        advice = choices(unknown[0], [x for x in known if x is not None])
        raise InputError(f"neighbours: no tag is from the area '{unknown[0]}'. {advice}")
    areas = []
    for i, own in enumerate(groups):
        if own.get("area") in coast[1:-1]:
            place = coast.index(own["area"])
            sides = [{**own, "area": coast[place + k]} for k in (-1, 1)]
            if all(side in groups for side in sides):
                middle = each[[groups.index(side) for side in sides]].mean(axis=0)
                areas.append((each[i] - middle) / settings.area_cv)
    rows = {"alpha": sexes + areas, "beta": sexes + areas, "phi": areas, "gamma": areas}
    return {name: np.array(x) for name, x in rows.items() if x}


def _unknowns(data: Increments, groups: int, has_juveniles: bool) -> dict[str, Unknown]:
    size, ones = data.mean(data.length), np.ones(groups)
    unknowns = {
        "alpha": Unknown(-size / 3 * ones, lower=-10 * size, upper=-size / 100),
        "beta": Unknown(data.rate / 4 * ones, log=True),
        "delta": Unknown(data.rate / 60 * ones, lower=0.0),
        "phi": Unknown(size * ones, log=True),
        "gamma": Unknown(size / 6 * ones, log=True),
        "sigma": Unknown(data.spread / 2, log=True),
    }
    young = {
        "M": Unknown(1.0, lower=0.0, upper=10.0),
        "theta": Unknown(-size / 12, upper=-0.5),
        "monthly_sd": Unknown(1.0, lower=0.3, log=True),
    }
    return unknowns | (young if has_juveniles else {})


def _title(labels: dict[str, Label]) -> str:
    return ", ".join(map(str, labels.values()))


def _with_curves(
    result: Findings,
    settings: DoubleLogisticSettings,
    found: Maximum,
    groups: Groups,
    group: Integers,
    parts: list[tuple[Records, Increments]],
) -> Findings:
    tables: dict[str, list[Any]] = {}
    panels, warnings = [], list(result.warnings)
    for k, (labels, (tags, data)) in enumerate(zip(groups, parts, strict=True)):
        values = {name: found.values[name][k] for name in ("annual", "matrix_mean")}
        values |= dict.fromkeys(["fitted_sd", "matrix_sd"], found.values["sigma"])
        values["fitted"] = found.values["fitted"][group == k]
        own, panel, doubts = curves.one_curve(
            settings, tags, data, values, found.errors["annual"][k]
        )
        for name, rows in own.items():
            tables.setdefault(name, []).append(rows.assign(**labels)[[*labels, *rows.columns]])
        panels.append(replace(panel, title=_title(labels)))
        warnings += [f"{_title(labels)}: {text}" if labels else text for text in doubts]
    return replace(
        result,
        charts=[curves.curve_chart(panels), *result.charts],
        warnings=warnings,
        tables={name: pd.concat(rows) for name, rows in tables.items()},
    )


def _juvenile_chart(young: Juveniles, groups: Groups, shares: Floats) -> Chart:
    panels = []
    for labels, counts, expected in zip(groups, young.counts, shares, strict=True):
        for month in np.flatnonzero(counts.sum(axis=1)):
            traces = [
                Trace(young.lengths, counts[month], "dots"),
                Trace(young.lengths, counts[month].sum() * expected[month]),
            ]
            panels.append(Panel(_title({**labels, "month": f"month {month + 1}"}), traces))
    caption = "Juveniles measured, and those expected."
    return Chart(panels, "length", "animals", caption, folded=len(panels) > 12)


METHOD = Method(
    "Double logistic growth",
    {
        "tags": f"{curves.COLUMNS}, sex and area",
        "juveniles": "month and length, in mm; sex and area as the tags have; perhaps count",
        "settlement": "month and share; perhaps area",
    },
    DoubleLogisticSettings,
    double_logistic,
    optional=2,
)
