"""Forecast each index a year beyond a peel, and score that against the last value seen."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.errors import counted
from ispm.runs.borrowing import Lender
from ispm.runs.fitting import uninformed
from ispm.runs.frames import estimates_by_label, joined
from ispm.runs.labels import YEARS, axes_of
from ispm.runs.parallel.jobs import Worker
from ispm.runs.result import Fit
from ispm.spec.document import schema
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.masks import RowMask
from ispm.spec.model import Model

_MEASURES = ("observed", "forecast", "naive", "forecast_error", "naive_error")
_FEWEST_YEARS = 3  # The forecasts of one year share their errors, so it is years that count.


def indices(spec: schema.Spec) -> list[str]:
    """The names of the data sets that are forecast."""
    return [name for name, x in spec.observations.items() if x.kind in ("index", "settlement")]


def forecast(peel: Fit, longer: ResolvedSpec, worker: Worker, lender: Lender | None = None) -> Fit:
    """The peel run a year on, with that year's inputs and catches but none of its other data.

    Its parameters are held. New deviations go where their priors and the catches put them; new
    blocks, and whatever nothing bears on, repeat the year before. Unscored rows have no weight.
    """
    model = worker.build(longer)
    seen = {data.name: data.first_rows for data in worker.build(peel.document).data}
    scored = {
        data.name: np.isin(data.first_rows, seen.get(data.name, ())) | (data.kind == "catch")
        for data in model.data
    }
    settings = model.arguments.parameters
    known = estimates_by_label(peel.parameters, model, missing=np.nan)
    new = np.isnan(known)
    model = model.summing(~new)
    earlier = _year_before(model)
    start = np.where(new, settings.start, known)
    model = model.masked({name: RowMask(scored=x) for name, x in scored.items()}).starting_at(start)
    by_year = np.array(["year" in cell.labels for cell in model.cells], bool)
    lender = lender and replace(lender, scored=scored)
    borrowed = lender and lender.lent_to(model, worker.devices)
    idle = uninformed(
        borrowed.problem() if borrowed else model.problem(model.calls(worker.devices))
    )
    repeats = new & (earlier >= 0) & (~by_year | idle)
    model = model.starting_at(np.where(repeats, start[earlier], start)).holding(~new | repeats)
    run = worker.fit(model, errors=False, lender=lender)
    wanted = run.observations["observation"].isin(indices(model.spec))
    return replace(run, observations=run.observations[wanted].reset_index(drop=True))


def _year_before(model: Model) -> np.ndarray:
    """For each parameter by year or by block, the position of the one before it; otherwise -1."""
    latest: dict[tuple[object, ...], int] = {}
    earlier = np.full(len(model.cells), -1)
    for i, cell in enumerate(model.cells):
        others = [x for x in cell.labels.items() if model.axes[x[0]].base != "year"]
        earlier[i] = latest.get((cell.parameter, *others), -1)
        latest[cell.parameter, *others] = i
    return earlier


def forecast_table(
    runs: Mapping[str, Fit], peels: Mapping[str, Fit], spec: schema.Spec
) -> pd.DataFrame:
    """Each forecast beside its observation, and the last one of its series that the peel saw.

    Args:
        peels: The peel that each run goes on from.
    """
    parts = []
    for run, fit in runs.items():
        if fit.summary["failures"]:
            continue
        last_year = fit.document.tree["axes"]["year"]["through"]
        for name, rows in fit.observations.groupby("observation", sort=False):
            axes = axes_of(rows, "row", "observed")
            if not (years := [axis for axis in YEARS if axis in axes]):
                continue
            series = ["observation", *(axis for axis in axes if axis not in YEARS)]
            rows = rows.sort_values(years[-1], kind="stable")
            # A peel may have seen the start of this year, and then forecasts that of the next.
            fitted = peels[run].observations
            is_new = ~rows["row"].isin(fitted.loc[fitted["observation"] == name, "row"])
            is_new &= rows[years[-1]] >= last_year
            seen = rows[~is_new].groupby(series).tail(1)[[*series, "observed", "catchability"]]
            new = rows[is_new]
            new = new[new[years[-1]] == new.groupby(series)[years[-1]].transform("min")]
            new = new.merge(seen, on=series, suffixes=("", "_before"))
            # A catchability solved for a block that is new would be solved from the answer.
            scale = new["catchability_before"] / new["catchability"]
            new = new.assign(
                run=run, forecast=new["predicted"] * scale, naive=new["observed_before"]
            )
            is_log = spec.observations[str(name)].distribution == "lognormal"
            on_scale = new[list(_MEASURES[:3])].map(np.log if is_log else float)
            for guess in ("forecast", "naive"):
                new[f"{guess}_error"] = on_scale["observed"] - on_scale[guess]
            parts.append(new[["run", "observation", *axes, *_MEASURES]])
    return joined([part for part in parts if len(part)], ["run", "observation"], _MEASURES)


def skill(forecasts: pd.DataFrame) -> pd.DataFrame:
    """MASE by data set and fleet: the mean absolute error over that of the naive forecast."""
    errors = ["forecast_error", "naive_error"]
    # Both means must be over the same observations.
    scored = forecasts.loc[np.isfinite(forecasts[errors].to_numpy(float)).all(axis=1)]
    lines = []
    for name, rows in scored.groupby("observation", sort=False):
        fleets = list(rows.groupby("fleet", sort=False)) if "fleet" in rows else []
        for fleet, part in [("all", rows), *(fleets if len(fleets) > 1 else [])]:
            model_error, naive_error = part[errors].abs().mean()
            mase = model_error / naive_error if naive_error > 0 else np.nan
            lines.append((name, str(fleet), len(part), mase, part["run"].nunique()))
    return pd.DataFrame(lines, columns=["observation", "fleet", "forecasts", "mase", "years"])


def findings(scores: pd.DataFrame) -> Iterator[str]:
    """A sentence for each MASE, which claims skill or its lack only from enough years."""
    for row in scores.dropna().to_dict("records"):
        name = row["observation"] + ("" if row["fleet"] == "all" else f" ({row['fleet']})")
        if row["years"] < _FEWEST_YEARS:
            meaning = f"too few to judge skill, which takes {_FEWEST_YEARS} years"
        else:
            meaning = (
                f"{'better' if row['mase'] < 1 else 'no better'} than repeating the last value"
            )
        yield (
            f"MASE of {name} is {row['mase']:.2f} over {counted(row['forecasts'], 'forecast')} "
            f"in {counted(row['years'], 'year')}: {meaning}."
        )
