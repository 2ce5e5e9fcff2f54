"""Refit from scattered starts, to see whether the optimum is the only one."""

from functools import partial

import numpy as np
import pandas as pd

from ispm.diagnostics.comparison import BASE, stacked_series
from ispm.diagnostics.optimum import better_fit
from ispm.errors import counted
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import Parameters
from ispm.runs.doubts import SAME_OPTIMUM, doubts_of_replicates, doubts_of_runs
from ispm.runs.labels import floats, totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document.document import ResolvedSpec

SPREAD = 0.2


def scattered(
    settings: Parameters, centre: Floats, spread: float, random: np.random.Generator
) -> Floats:
    """A random start: normal moves on the working scale, reflected at the bounds."""
    x, lower, upper = (settings.working(v) for v in (centre, settings.lower, settings.upper))
    with np.errstate(divide="ignore"):
        prior_sd = settings.prior_precision**-0.5 * np.where(settings.prior_on_log, centre, 1.0)
    magnitude = np.where(settings.on_log | settings.on_logit, 1.0, np.maximum(np.abs(x), 1.0))
    size = np.min(
        [magnitude, upper - lower, 4 * np.abs(prior_sd / settings.stretch(centre))], axis=0
    )
    moved = x + spread * size * random.standard_normal(len(x))
    moved = np.where(
        moved < lower, 2 * lower - moved, np.where(moved > upper, 2 * upper - moved, moved)
    )
    start = np.clip(settings.natural(moved), settings.lower, settings.upper)
    return np.where(settings.phase > 0, start, centre)


def _jittered(
    document: ResolvedSpec, centre: Floats, spread: float, seed: list[int], worker: Worker
) -> Fit:
    model = worker.build(document)
    start = scattered(model.arguments.parameters, centre, spread, np.random.default_rng(seed))
    return without_bulk(worker.fit(model.starting_at(start), errors=False))


def jitter(base: Fit, batch: Batch, runs: int, spread: float, seed: int) -> Study:
    """Refits from scattered starts, and a better fit if any of them leads to one."""
    batch.here.build(base.document)
    centre = floats(base.parameters["estimate"])
    jobs = {
        f"jitter_{k}": Job(
            ["jitter", identity(base), spread, seed, k],
            partial(_jittered, base.document, centre, spread, [seed, k]),
        )
        for k in range(1, runs + 1)
    }
    fits = fits_of(batch.run(jobs))
    better, flags = better_fit(base, fits, batch, "jitter")
    statuses = batch.statuses()
    table = pd.DataFrame(
        [
            (name, x.converged, x.objective, x.objective - base.objective)
            for name, x in fits.items()
        ],
        columns=["run", "converged", "objective", "change"],
    )
    change = table.loc[table["converged"].astype(bool), "change"]
    same = int((change.abs() <= SAME_OPTIMUM).sum())
    higher = int((change > SAME_OPTIMUM).sum())
    finding = (
        f"Of {counted(runs, 'jittered start')}, {same} came back to the base fit's objective, "
        f"{higher} found a poorer optimum, {len(change) - same - higher} a better one, and "
        f"{runs - len(change)} failed."
    )
    summary = summarise(
        "jitter",
        base,
        statuses,
        [finding],
        [*flags, *doubts_of_runs(better, base), *doubts_of_replicates(fits, base)],
        base_is_best=not flags,
        same_optimum=same,
        spread=spread,
        seed=seed,
    )
    series = totals(stacked_series({BASE: base, **fits})).reset_index(drop=True)
    return Study(summary, {"jitter": table, "series": series, "runs": statuses}, better)
