"""The individual-based model of tag loss, movement, growth and capture (de Lestang et al. 2021)."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import Method, MethodResult, series_trace
from ispm.analyses.framework.records import Records, label_columns
from ispm.analyses.statistics.maximum_likelihood import MLEResult, NamedArrays, maximise
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._ibm_dynamics import GROWTH
from ispm.analyses.tagging._ibm_likelihood import MOVEMENT, TINY, IbmData, IbmSettings, TagModel
from ispm.charts import Chart, Panel, Trace
from ispm.numerics.arrays import Floats
from ispm.spec.population.outputs import ALL


def tag_ibm(settings: IbmSettings, *tables: Records) -> MethodResult:
    """Estimate reporting, tag loss, catchability, movement and growth from individual tags."""
    model = TagModel(settings, *tables)
    parameters = model.parameters()
    n_reported = len(model.data.recaptures.time)
    sizes = {"capture": len(model.tags), "movement": n_reported, "growth": n_reported}
    weights = {name: np.ones(size) for name, size in sizes.items()}
    if model.trials is not None:
        weights["tag_loss"] = model.trials.counts.ravel()

    def terms(p: NamedArrays, data: IbmData) -> Array:
        return jnp.concatenate(list(model.components(p, data).values()))

    mle = maximise(
        terms,
        parameters,
        model.data,
        counts=np.concatenate(list(weights.values())),
        derived=model.results,
        positive=["harvest_rate", "legal_biomass"],
    )
    best = {name: mle.values[name] for name in parameters}
    fates, reports, expected_length = jax.device_get(jax.jit(model.tally)(best, model.data))
    parts = np.split(mle.terms, np.cumsum([len(x) for x in weights.values()])[:-1])
    components = {
        name: float(x @ part) for (name, x), part in zip(weights.items(), parts, strict=True)
    }
    rows = _estimates(model, mle, list(parameters))
    extra_tables = {
        "fates": pd.DataFrame({"fate": list(fates), "animals": np.array(list(fates.values()))})
    }
    if "movement" in parameters:
        extra_tables["movement_prior"] = _prior(model, mle)
    return MethodResult(
        rows,
        _charts(model, rows, reports, expected_length),
        [f"{n_reported} of {len(model.tags)} tagged animals were reported in the model's years."],
        [*mle.warnings, *model.warnings],
        mle.failures,
        extra_tables,
        {**mle.statistics, **components, "n": len(model.tags)},
    )


def _estimates(model: TagModel, mle: MLEResult, names: list[str]) -> pd.DataFrame:
    """The rows of estimates.csv: the results by year and area, and then the parameters."""
    effort_data = model.effort_data
    areas = np.array([*model.effort_data.areas, ALL], object)
    rows = []
    yearly = ["harvest_rate"] if effort_data.catch is None else ["harvest_rate", "legal_biomass"]
    for name in yearly:
        n_years, n_areas = mle.values[name].shape
        cells = mle.rows(
            name, year=effort_data.years.repeat(n_areas), area=np.tile(areas[:n_areas], n_years)
        )
        # With no catch there is nothing to raise to a biomass.
        rows.append(cells[cells["estimate"] > 0] if name == "legal_biomass" else cells)
    labels = {
        **dict.fromkeys(GROWTH, label_columns(model.groups)),
        **{name: {"area": areas[model.routes.areas]} for name in MOVEMENT[:2]},
        "movement_sd": label_columns(model.routes.depths),
        "q": {"step": np.array(effort_data.steps, object)},
    }
    for name in names:
        cells = mle.rows(name, **labels.get(name, {}))
        rows.append(cells[model.caught] if name == "q" else cells)
    return pd.concat(rows)


def _prior(model: TagModel, mle: MLEResult) -> pd.DataFrame:
    """The estimates of movement, as a table of priors for a spec.

    A share that is fixed or on a bound has no standard error, and gets one that says little.
    """
    sd = mle.errors["peak_share"]
    return pd.DataFrame(
        {
            "area": np.array(model.effort_data.areas, object)[model.routes.areas],
            "mean": mle.values["peak_share"],
            "sd": np.where(sd > 0, sd, 0.5),
            "movement_length": mle.values["movement_length"],
            "movement_sd": mle.values["movement_sd"][model.routes.depth],
        }
    )


def _charts(
    model: TagModel, rows: pd.DataFrame, reports: Floats, expected_length: Floats
) -> list[Chart]:
    """The charts of tags reported, of the results by year, and of the residuals of growth."""
    effort_data = model.effort_data
    recaptures = model.data.recaptures
    years = effort_data.years[0] + effort_data.months[:-1] / 12
    # A recapture of unknown area is spread as the model expects those of its step to be.
    shares = recaptures.where.T * (reports[recaptures.time] + TINY)
    observed = np.zeros_like(reports)
    np.add.at(observed, recaptures.time, shares / shares.sum(axis=1, keepdims=True))
    panels = [
        Panel(f"area {area}", [Trace(years, observed[:, k], "dots"), Trace(years, reports[:, k])])
        for k, area in enumerate(effort_data.areas)
    ]
    charts = [Chart(panels, "year", "tags", "Tags reported in each step, and those expected.")]
    for name in ("harvest_rate", "legal_biomass"):
        panels = [
            Panel("all areas" if area == ALL else f"area {area}", [series_trace(part)])
            for area, part in rows[rows["name"] == name].groupby("area", sort=False)
        ]
        if panels:
            charts.append(Chart(panels, "year", name.replace("_", " "), "With 95% intervals."))
    if len(known := np.flatnonzero(recaptures.length)):
        shown = known[time_at_liberty.thinned(len(known))]
        dots = Trace(expected_length[shown], (recaptures.length - expected_length)[shown], "dots")
        charts.append(Chart([Panel("", [dots])], "length expected", "residual", "Growth."))
    return charts


METHOD = Method(
    "The individual-based tag model",
    {
        "tags": "release_date, release_area and release_length; if reported, recapture_date, "
        "and perhaps recapture_area, recapture_length and observed; perhaps sex",
        "effort": "year, step, area and effort; perhaps observed_effort, catch and high_grading",
        "steps": "step and start_month_day; perhaps duration",
        "trials": f"of tag loss: {shedding.COLUMNS}",
        "routes": "step, area and to_area; perhaps share and depth",
    },
    IbmSettings,
    tag_ibm,
    optional=2,
)
