"""Initial and chronic tag loss, from doubly marked animals (de Lestang et al. 2021)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.bootstrap import Bootstraps, ResamplingSettings, with_percentiles
from ispm.analyses.statistics.fixed_parameters import HoldingSettings, holding
from ispm.analyses.statistics.maximum_likelihood import Maximum, Named, Unknown, maximise
from ispm.analyses.statistics.multinomial_bootstrap import refit
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._shedding import Trials
from ispm.layout import Chart, Panel, Trace
from ispm.numerics.arrays import Floats


class LossSettings(ResamplingSettings, HoldingSettings):
    bootstraps: Bootstraps = 5000


def _as_loss(p: Named) -> Named:
    return {"initial_loss": 1 - p["initial_retention"]}


def tag_loss(settings: LossSettings, *tables: Records) -> Findings:
    trials = shedding.read_trials(tables)
    unknowns = holding(shedding.loss_unknowns(trials), settings.fixed)
    if not {"initial_retention", "shedding_rate"} & set(settings.fixed):
        what = "time at liberty (or set fixed.shedding_rate=0)"
        tables[0].need_contrast(trials.months, 2, what)
    found = maximise(
        lambda p, x: -jnp.log(shedding.chances(p, x)),
        unknowns,
        trials,
        counts=trials.counts,
        derived=lambda p, x: {**_as_loss(p), "chances": shedding.chances(p, x)},
    )
    names = [*unknowns, "initial_loss"]
    rows, warnings, extra = pd.concat(found.rows(x) for x in names), found.warnings, {}
    if settings.bootstraps and not found.failures:
        draws = _bootstrap(settings, trials, unknowns, found)
        rows, warnings = with_percentiles(rows, draws.to_numpy())
        extra["bootstraps"] = draws.dropna()
    if not trials.counts[:, 1].any():
        warnings.append("No tag was lost, so the intervals cannot show how great the loss may be.")
    loss, later = found.values["initial_loss"], -np.expm1(-found.values["shedding_rate"])
    return Findings(
        rows,
        [_chart(tables, trials, found.values["chances"][:, 0])],
        [f"{loss:.1%} of tags are lost at once, and then {later:.1%} of the rest in a year."],
        warnings,
        found.failures,
        extra,
        {**found.statistics, "n": trials.counts.sum()},
    )


def _bootstrap(
    settings: LossSettings, trials: Trials, unknowns: Mapping[str, Unknown], found: Maximum
) -> pd.DataFrame:
    """Each trial's recaptured animals are drawn again, with replacement."""
    random = np.random.default_rng(settings.seed)
    counts = np.zeros((settings.bootstraps, *trials.counts.shape))
    trial = 2 * trials.table + trials.is_double
    for k in np.unique(trial):
        seen = trials.counts[trial == k]
        drawn = random.multinomial(int(seen.sum()), seen.ravel() / seen.sum(), settings.bootstraps)
        counts[:, trial == k] = drawn.reshape(-1, *seen.shape)
    lower, upper = np.array(
        [(x.start, x.start) if x.fixed else (x.lower, x.upper) for x in unknowns.values()], float
    ).T
    draws = refit(
        lambda x: shedding.chances(dict(zip(unknowns, x, strict=True)), trials),
        np.array([found.values[name] for name in unknowns]),
        lower,
        upper,
        counts,
    )
    each = dict(zip(unknowns, draws.T, strict=True))
    return pd.DataFrame({**each, **_as_loss(each)})


def _chart(tables: tuple[Records, ...], trials: Trials, fitted: Floats) -> Chart:
    animals = trials.counts.sum(axis=1)
    rows = pd.DataFrame({"n": animals, "seen": trials.counts[:, 0], "fitted": animals * fitted})
    panels = []
    for (k, is_double), part in rows.groupby([trials.table + 1, trials.is_double]):
        sums = part.groupby(trials.months[part.index].round()).sum()
        x = sums.index.to_numpy(float)
        seen, expected = ((sums[name] / sums["n"]).to_numpy() for name in ("seen", "fitted"))
        title = f"table {k}, " * (len(tables) > 1) + (
            "two tags" if is_double else "tag and pleopod"
        )
        panels.append(Panel(title, [Trace(x, seen, "dots"), Trace(x, expected)]))
    return Chart(panels, "months at liberty", "share", "Recaptures that still had both marks.")


METHOD = Method(
    "Tag loss",
    {"trials": shedding.COLUMNS, **{f"trials_{k}": "likewise" for k in (2, 3, 4)}},
    LossSettings,
    tag_loss,
    optional=3,
)
