"""A size-transition matrix fitted straight to tags (after McGarvey and Feenstra 2001)."""

from collections.abc import Iterator
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.polynomial import Polynomial

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.length_bins import extrapolation_warnings, matrix_table, midpoints
from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _transitions as transitions
from ispm.analyses.growth._matrix_bias import bias_warnings
from ispm.analyses.growth._transitions import BinTransitions, MatrixSettings
from ispm.analyses.statistics.fixed_parameters import fix_parameters
from ispm.analyses.statistics.maximum_likelihood import (
    MLEParameter,
    MLEResult,
    NamedArrays,
    maximise,
)
from ispm.charts import Chart, Panel, Trace
from ispm.dynamics.growth import growth_matrix
from ispm.dynamics.growth_bias import GrowthMatrixInputs
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Flags, Floats, Integers, Values
from ispm.option_names import override

_MIN_PROBABILITY = 1e-12  # Below it, a difference of normal probabilities is rounding error.
_UNLIKELY = 1e-6


def expected_shares(
    matrices: Values, animals: BinTransitions, recapture_rate: Floats, max_moults: int
) -> Array:
    """The probability of each bin at recapture, with a row for each animal."""

    def moult(so_far: Array, k: Array) -> tuple[Array, Array]:
        return so_far @ jnp.roll(matrices, -k, axis=0), so_far

    unchanged = jnp.broadcast_to(jnp.eye(len(recapture_rate)), matrices.shape)
    chains = jax.lax.scan(moult, unchanged, jnp.arange(max_moults + 2))[1]
    fewer, more = (chains[animals.moults + k, animals.season, animals.start] for k in (0, 1))
    recaptured = (fewer + animals.one_more[:, None] * (more - fewer)) * recapture_rate[None]
    shares: Array = recaptured / recaptured.sum(axis=1, keepdims=True)
    return shares


def fit_matrix(settings: MatrixSettings, tags: Records) -> MethodResult:
    """Fit a size-transition matrix, whose increments' mean and sd are polynomials in length."""
    tags = time_at_liberty.measured(tags)
    tags.need(1, "a matrix")
    edges = settings.length.all_edges if settings.length else transitions.default_edges(tags)
    tags = transitions.informative_tags(tags, settings, edges)
    sizes = transitions.sizes_of(tags, edges)
    moults = transitions.moults_met(tags, settings)[1]
    released = sizes[0]
    increment = np.maximum(sizes[1] - sizes[0], 0)
    counts = tags.counts()
    mid = midpoints(edges)
    start, end = transitions.bins_of(sizes, edges)
    degrees = {"mean": settings.mean_degree, "sd": settings.sd_degree}
    tags.need_contrast(mid[start], max(degrees.values()) + 1, "the bin of release")
    if (end <= start).all():
        raise InputError(
            "there is no contrast, since no animal grew out of its bin.",
            code="insufficient_data",
            place=tags.name,
        )
    animals = transitions.read_transitions(tags, settings, start, np.maximum(start, end))
    recapture_rate = _recapture_rate(settings, len(mid))
    max_moults = int(animals.moults.max())
    bases = {name: _bernstein(degree, mid) for name, degree in degrees.items()}

    def curves(p: NamedArrays) -> dict[str, Array]:
        by_bin = {name: p[f"{name}_shape"] @ basis[0] for name, basis in bases.items()}
        by_bin["moult"] = jnp.ones_like(by_bin["mean"])
        if settings.moult == "logistic":
            excess = mid[None] - p["moult_l50"][:, None]
            by_bin["moult"] = jax.nn.sigmoid(-excess / p["moult_scale"][:, None])
        return by_bin

    def matrices(x: NamedArrays) -> Values:
        return growth_matrix(
            edges,
            x["mean"],
            x["sd"],
            x["moult"],
            distribution=settings.distribution,
            within_bin=settings.within_bin,
        )

    def probabilities(p: NamedArrays, x: BinTransitions) -> tuple[Array, Array]:
        shares = expected_shares(matrices(curves(p)), x, recapture_rate, max_moults)
        return shares, jnp.maximum(shares[jnp.arange(len(x.end)), x.end], 0.0) + _MIN_PROBABILITY

    def derived(p: NamedArrays, _: BinTransitions) -> NamedArrays:
        powers = {f"{name}_power": p[f"{name}_shape"] @ basis[1] for name, basis in bases.items()}
        return {**curves(p), **powers}

    # Animals with the same history are scored once.
    distinct, history_of = np.unique(np.column_stack(animals), axis=0, return_inverse=True)
    histories = BinTransitions._make([*distinct[:, :-1].T.astype(int), distinct[:, -1]])
    parameters = _parameters(settings, mid, float(increment @ counts / (moults @ counts)))
    mle = maximise(
        lambda p, x: -jnp.log(probabilities(p, x)[1]),
        parameters,
        histories,
        counts=np.bincount(history_of, counts),
        derived=derived,
    )
    best = {name: jnp.asarray(mle.values[name]) for name in parameters}
    shares, probability = (
        np.asarray(x)[history_of] for x in jax.jit(probabilities)(best, histories)
    )
    fitted = GrowthMatrixInputs(
        edges,
        mle.values["mean"],
        mle.values["sd"],
        mle.values["moult"],
        settings.distribution,
        within_bin=settings.within_bin,
    )
    cells = pd.concat([matrix_table(edges, x) for x in fitted.matrix()], ignore_index=True)
    table = pd.concat([pd.DataFrame(_seasons(settings, len(mid) ** 2)), cells], axis=1)
    warnings = [
        *mle.warnings,
        *_warnings(settings, tags, fitted, start, probability < _UNLIKELY),
        *extrapolation_warnings(edges, released),
    ]
    notes = [f"{counts.sum():g} recaptures, in {len(mid)} bins from {edges[0]:g} to {edges[-1]:g}."]
    if shrunk := counts[end < start].sum():
        notes.append(f"{shrunk:g} that were recaptured in a lower bin count as staying in theirs.")
    return MethodResult(
        _estimates(mle, settings),
        _charts(mle, settings, edges, animals, counts, shares),
        notes,
        warnings,
        mle.failures,
        {"growth": table, "increments": _by_bin(mle, settings, edges)},
        {**mle.statistics, "n": counts.sum()},
    )


def _warnings(
    settings: MatrixSettings,
    tags: Records,
    fitted: GrowthMatrixInputs,
    release_bins: Integers,
    is_unlikely: Flags,
) -> Iterator[Message]:
    """Warnings of a biased matrix, of unlikely records, and of settings that serve badly."""
    yield from bias_warnings(
        fitted,
        unit=settings.length.unit if settings.length else "",
        against_censoring=override("distribution", "gamma"),
        labels=_step_titles(settings),
    )
    if is_unlikely.any():
        rows = f"{'rows' if is_unlikely.sum() > 1 else 'row'} {tags.rows_among(is_unlikely)}"
        problem = f"The growth in {rows} has a chance of under one in a million."
        yield Message("outlier", problem, "Check the lengths and dates.")
    estimates_moulting = settings.moult == "logistic" and len(settings.fixed) < 2
    if estimates_moulting and np.asarray(fitted.moult)[:, release_bins].min() > 0.999:
        yield Message(
            "all_moult",
            "Animals of every size released moult, so moult_l50 and moult_scale mean little.",
            f"Use {override('moult', 'always')}.",
        )
    if settings.by and not settings.length:
        yield Message(
            "bins_by_group",
            "The bins were chosen for this group alone, so may differ from the others'.",
            "Set 'length' to those of your spec.",
        )


def _recapture_rate(settings: MatrixSettings, n_bins: int) -> Floats:
    """The relative recapture rate in each bin; 1 unless it is set."""
    values = np.array(settings.recapture_rate or [1.0] * n_bins)
    if len(values) != n_bins or (values <= 0).any():
        raise InputError(
            f"give {n_bins} numbers above 0, one for each bin.", place="recapture_rate"
        )
    return values


def _bernstein(degree: int, mid: Floats) -> tuple[Floats, Floats]:
    """Polynomials that are positive over the bins: their values, and their powers of length.

    They are far better conditioned than powers, and positive weights give a positive sd.
    """
    x = Polynomial([-mid[0], 1]) / (mid[-1] - mid[0])
    parts = [comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]
    scaled = x(mid)
    values = [comb(degree, k) * scaled**k * (1 - scaled) ** (degree - k) for k in range(degree + 1)]
    return np.array(values), np.array([part.coef for part in parts])


def _parameters(settings: MatrixSettings, mid: Floats, increment: float) -> dict[str, MLEParameter]:
    """The parameters of each season's matrix, started from the mean increment of a moult."""
    n_seasons = len(settings.steps or [0])
    width = float(np.diff(mid).min())
    moulting = {
        "moult_l50": MLEParameter(np.full(n_seasons, mid[-1])),
        "moult_scale": MLEParameter(np.full(n_seasons, np.ptp(mid) / 5), log=True),
    }
    sd = np.full((n_seasons, settings.sd_degree + 1), max(increment, width))
    return {
        "mean_shape": MLEParameter(np.full((n_seasons, settings.mean_degree + 1), increment)),
        "sd_shape": MLEParameter(sd, lower=width / 20),
        **fix_parameters(moulting if settings.moult == "logistic" else {}, settings.fixed),
    }


def _seasons(settings: MatrixSettings, each: int) -> dict[str, Values]:
    """Labels for values by season. The days are in the order of the calendar."""
    if not settings.steps:
        return {}
    steps = [step for _, step in sorted(zip(settings.moult_dates, settings.steps, strict=True))]
    return {"step": np.repeat(np.array(steps, object), each)}


def _step_titles(settings: MatrixSettings) -> list[str]:
    """What to call each season's matrix; nothing if there is only one."""
    return [f"step {step}" for step in _seasons(settings, 1).get("step", ())]


def _estimates(mle: MLEResult, settings: MatrixSettings) -> pd.DataFrame:
    """The rows of estimates.csv: the polynomials' coefficients, and any curve of moulting."""
    rows = []
    for name in ("mean", "sd"):
        n_seasons, n_powers = mle.values[f"{name}_power"].shape
        names = [f"{name}_{k}" for k in range(n_powers)] * n_seasons
        rows.append(mle.rows(f"{name}_power", **_seasons(settings, n_powers)).assign(name=names))
    if settings.moult == "logistic":
        rows += [mle.rows(name, **_seasons(settings, 1)) for name in ("moult_l50", "moult_scale")]
    return pd.concat(rows)


def _by_bin(mle: MLEResult, settings: MatrixSettings, edges: Floats) -> pd.DataFrame:
    """The table of the increment's mean and sd, and the probability of moulting, by bin."""
    lower = np.tile(edges[:-1], len(mle.values["mean"]))
    columns = {**_seasons(settings, len(edges) - 1), "length": lower}
    for name in ("mean", "sd", "moult"):
        columns |= {name: mle.values[name].ravel(), f"{name}_se": mle.errors[name].ravel()}
    return pd.DataFrame(columns)


def _charts(
    mle: MLEResult,
    settings: MatrixSettings,
    edges: Floats,
    animals: BinTransitions,
    counts: Floats,
    shares: Floats,
) -> list[Chart]:
    """The charts of the fit to lengths at recapture, and of the mean increment."""
    mid = midpoints(edges)

    def fit(title: str, chosen: Values) -> Panel:
        observed = np.bincount(animals.end[chosen], counts[chosen], len(mid)).astype(float)
        return Panel(
            title, [Trace(mid, observed, "dots"), Trace(mid, counts[chosen] @ shares[chosen])]
        )

    starts = np.unique(animals.start)
    panels = [
        fit(
            f"Released at {edges[part[0]]:g} to {edges[part[-1] + 1]:g}",
            np.isin(animals.start, part),
        )
        for part in np.array_split(starts, min(len(starts), 6))
    ]
    titles = _step_titles(settings) or [""]
    curves = [
        Panel(title, [Trace(mid, mean, interval=(mean - sd, mean + sd))])
        for title, mean, sd in zip(titles, mle.values["mean"], mle.values["sd"], strict=True)
    ]
    return [
        Chart(panels, "length at recapture", "animals", "Recaptures, and those expected."),
        Chart(curves, "length", "increment", "The mean increment of a moult, and one sd each way."),
    ]


METHOD = Method(
    "A size-transition matrix from tags",
    {
        "tags": f"{time_at_liberty.SIZES} (or release_class and recapture_class); moults, or "
        f"{time_at_liberty.LIBERTY}; perhaps count"
    },
    MatrixSettings,
    fit_matrix,
)
