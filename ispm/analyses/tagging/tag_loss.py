"""Initial and chronic tag loss, from doubly marked animals (de Lestang et al. 2021)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.bootstrap import Bootstraps, BootstrapSettings, with_percentiles
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings, fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.analyses.statistics.multinomial_bootstrap import refit
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._shedding import SheddingTrials
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message, listing
from ispm.numerics.arrays import Floats


class LossSettings(BootstrapSettings, FixedParameterSettings):
    """The settings of `tag_loss`."""

    bootstraps: Bootstraps = 5000


def _as_loss(p: NamedArrays) -> NamedArrays:
    """The initial loss, which is the complement of the initial retention."""
    return {"initial_loss": 1 - p["initial_retention"]}


def tag_loss(settings: LossSettings, *tables: Records) -> MethodResult:
    """Estimate the initial retention and the shedding rate of tags, with bootstrap intervals."""
    trials = shedding.read_trials(tables)
    parameters = fix_parameters(shedding.loss_parameters(trials), settings.fixed)
    if not {"initial_retention", "shedding_rate"} & set(settings.fixed):
        what = "time at liberty (or set fixed.shedding_rate=0)"
        tables[0].need_contrast(trials.months, 2, what)
    mle = maximise(
        lambda p, x: -jnp.log(shedding.outcome_probabilities(p, x)),
        parameters,
        trials,
        counts=trials.counts,
        derived=lambda p, x: {**_as_loss(p), "chances": shedding.outcome_probabilities(p, x)},
    )
    names = [*parameters, "initial_loss"]
    rows = pd.concat(mle.rows(x) for x in names)
    warnings = mle.warnings
    extra_tables = {}
    if settings.bootstraps and not mle.failures:
        draws = _bootstrap(settings, trials, parameters, mle)
        rows, warnings = with_percentiles(rows, draws.to_numpy())
        extra_tables["bootstraps"] = draws.dropna()
    if not trials.counts[:, 1].any():
        problem = "No tag was lost, so the intervals cannot show how great the loss may be."
        warnings.append(Message("no_standard_error", problem))
    initial_loss = mle.values["initial_loss"]
    annual_loss = -np.expm1(-mle.values["shedding_rate"])
    note = (
        f"{initial_loss:.1%} of tags are lost at once, and then {annual_loss:.1%} of the rest in "
        "a year."
    )
    if settings.fixed:
        note += f" Fixed, and not estimated: {listing(settings.fixed)}."
    return MethodResult(
        rows,
        [_chart(tables, trials, mle.values["chances"][:, 0])],
        [note],
        warnings,
        mle.failures,
        extra_tables,
        {**mle.statistics, "n": trials.counts.sum()},
    )


def _bootstrap(
    settings: LossSettings,
    trials: SheddingTrials,
    parameters: Mapping[str, MLEParameter],
    mle: MLEResult,
) -> pd.DataFrame:
    """The estimates from resamples of each trial's recaptured animals, with replacement."""
    rng = np.random.default_rng(settings.seed)
    counts = np.zeros((settings.bootstraps, *trials.counts.shape))
    trial = 2 * trials.table + trials.is_double
    for k in np.unique(trial):
        observed = trials.counts[trial == k]
        drawn = rng.multinomial(
            int(observed.sum()), observed.ravel() / observed.sum(), settings.bootstraps
        )
        counts[:, trial == k] = drawn.reshape(-1, *observed.shape)
    lower, upper = np.array(
        [(x.start, x.start) if x.fixed else (x.lower, x.upper) for x in parameters.values()], float
    ).T
    draws = refit(
        lambda x: shedding.outcome_probabilities(dict(zip(parameters, x, strict=True)), trials),
        np.array([mle.values[name] for name in parameters]),
        lower,
        upper,
        counts,
    )
    by_name = dict(zip(parameters, draws.T, strict=True))
    return pd.DataFrame({**by_name, **_as_loss(by_name)})


def _chart(tables: tuple[Records, ...], trials: SheddingTrials, fitted: Floats) -> Chart:
    """The chart of the share that kept both marks, by months at liberty."""
    animals = trials.counts.sum(axis=1)
    rows = pd.DataFrame({"n": animals, "seen": trials.counts[:, 0], "fitted": animals * fitted})
    panels = []
    for (k, is_double), part in rows.groupby([trials.table + 1, trials.is_double]):
        sums = part.groupby(trials.months[part.index].round()).sum()
        x = sums.index.to_numpy(float)
        observed, expected = ((sums[name] / sums["n"]).to_numpy() for name in ("seen", "fitted"))
        kind = "two tags" if is_double else "tag and pleopod"
        title = f"table {k}, {kind}" if len(tables) > 1 else kind
        panels.append(Panel(title, [Trace(x, observed, "dots"), Trace(x, expected)]))
    return Chart(panels, "months at liberty", "share", "Recaptures that still had both marks.")


METHOD = Method(
    "Tag loss",
    {"trials": shedding.COLUMNS, **{f"trials_{k}": "likewise" for k in (2, 3, 4)}},
    LossSettings,
    tag_loss,
    optional=3,
)
