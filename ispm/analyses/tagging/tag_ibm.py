"""The individual-based model of tag loss, movement, growth and capture (de Lestang et al. 2021)."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ispm.analyses.framework import time_at_liberty as recaptures
from ispm.analyses.framework.method import Findings, Method, series_trace
from ispm.analyses.framework.records import Records, label_columns
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, maximise
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._ibm_dynamics import GROWTH
from ispm.analyses.tagging._ibm_likelihood import MOVEMENT, TINY, Data, IbmSettings, TagModel
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats
from ispm.spec.outputs import ALL


def tag_ibm(settings: IbmSettings, *tables: Records) -> Findings:
    model = TagModel(settings, *tables)
    unknowns, reported = model.unknowns(), len(model.data.returns.time)
    sizes = {"capture": len(model.tags), "movement": reported, "growth": reported}
    weights = {name: np.ones(size) for name, size in sizes.items()}
    if model.trials is not None:
        weights["tag_loss"] = model.trials.counts.ravel()

    def terms(p: Named, data: Data) -> Array:
        return jnp.concatenate(list(model.components(p, data).values()))

    found = maximise(
        terms,
        unknowns,
        model.data,
        counts=np.concatenate(list(weights.values())),
        derived=model.results,
        positive=["harvest_rate", "legal_biomass"],
    )
    best = {name: found.values[name] for name in unknowns}
    fates, reports, grown = jax.device_get(jax.jit(model.tally)(best, model.data))
    parts = np.split(found.terms, np.cumsum([len(x) for x in weights.values()])[:-1])
    components = {
        name: float(x @ part) for (name, x), part in zip(weights.items(), parts, strict=True)
    }
    rows = _estimates(model, found, list(unknowns))
    written = {
        "fates": pd.DataFrame({"fate": list(fates), "animals": np.array(list(fates.values()))})
    }
    if "movement" in unknowns:
        written["movement_prior"] = _prior(model, found)
    return Findings(
        rows,
        _charts(model, rows, reports, grown),
        [f"{reported} of {len(model.tags)} tagged animals were reported."],
        [*found.warnings, *model.warnings],
        found.failures,
        written,
        {**found.statistics, **components, "n": len(model.tags)},
    )


def _estimates(model: TagModel, found: Maximum, names: list[str]) -> pd.DataFrame:
    fishery, areas = model.fishery, np.array([*model.fishery.areas, ALL], object)
    rows = []
    for name in ("harvest_rate", "legal_biomass")[: 1 + (fishery.catch is not None)]:
        years, count = found.values[name].shape
        cells = found.rows(
            name, year=fishery.years.repeat(count), area=np.tile(areas[:count], years)
        )
        # With no catch there is nothing to raise to a biomass.
        rows.append(cells[cells["estimate"] > 0] if name == "legal_biomass" else cells)
    labels = {
        **dict.fromkeys(GROWTH, label_columns(model.groups)),
        **{name: {"area": areas[model.routes.areas]} for name in MOVEMENT[:2]},
        "movement_sd": label_columns(model.routes.depths),
        "q": {"step": np.array(fishery.steps, object)},
    }
    for name in names:
        cells = found.rows(name, **labels.get(name, {}))
        rows.append(cells[model.caught] if name == "q" else cells)
    return pd.concat(rows)


def _prior(model: TagModel, found: Maximum) -> pd.DataFrame:
    """A share that is fixed or on a bound has no standard error, and gets one that says little."""
    sd = found.errors["peak_share"]
    return pd.DataFrame(
        {
            "area": np.array(model.fishery.areas, object)[model.routes.areas],
            "mean": found.values["peak_share"],
            "sd": np.where(sd > 0, sd, 0.5),
            "movement_length": found.values["movement_length"],
            "movement_sd": found.values["movement_sd"][model.routes.depth],
        }
    )


def _charts(model: TagModel, rows: pd.DataFrame, reports: Floats, grown: Floats) -> list[Chart]:
    fishery, returns = model.fishery, model.data.returns
    years = fishery.years[0] + fishery.months[:-1] / 12
    # A recapture of unknown area is spread as the model expects those of its step to be.
    shares = returns.where.T * (reports[returns.time] + TINY)
    seen = np.zeros_like(reports)
    np.add.at(seen, returns.time, shares / shares.sum(axis=1, keepdims=True))
    panels = [
        Panel(f"area {area}", [Trace(years, seen[:, k], "dots"), Trace(years, reports[:, k])])
        for k, area in enumerate(fishery.areas)
    ]
    charts = [Chart(panels, "year", "tags", "Tags reported in each step, and those expected.")]
    for name in ("harvest_rate", "legal_biomass"):
        panels = [
            Panel("all areas" if area == ALL else f"area {area}", [series_trace(part)])
            for area, part in rows[rows["name"] == name].groupby("area", sort=False)
        ]
        if panels:
            charts.append(Chart(panels, "year", name.replace("_", " "), "With 95% intervals."))
    if len(known := np.flatnonzero(returns.length)):
        shown = known[recaptures.thinned(len(known))]
        dots = Trace(grown[shown], (returns.length - grown)[shown], "dots")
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
