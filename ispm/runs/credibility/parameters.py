"""Judge a fit's parameters: on bounds, run away, unlimited by the data, or an sd that collapsed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ispm.errors import Message, listing
from ispm.inference.estimate import UNDETERMINED, Estimate
from ispm.inference.problem import Problem
from ispm.inference.runaway import is_open, level_when_larger, plateau
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.observations.distributions import SCALES
from ispm.observations.increments import IncrementTerm
from ispm.observations.objective import Evaluation
from ispm.observations.values import ValueTerm
from ispm.spec.model import Model

_MOST_ELEMENTS = 4  # Of one parameter, that a warning names.
_COLLAPSED = 1e-3  # Of the scatter of the data themselves.
_NO_SPREAD = 5e-3  # Most deviations are of logarithms.
_LOOSE = 0.2  # The CV of the headline output above which profiles are worth their cost.
_MOST_PROFILED = 2


def on_bounds(model: Model, at_bound: Flags) -> Iterator[Message]:
    """A warning that names the estimates on a bound, with many elements of one cut short."""
    elements: dict[str, list[str]] = {}
    for position in np.flatnonzero(at_bound).tolist():
        cell = model.cells[position]
        elements.setdefault(cell.parameter, []).append(str(cell))
    if elements:
        names = listing((listing(x, _MOST_ELEMENTS) for x in elements.values()), 50)
        yield Message(
            "on_bound",
            f"On a bound, and so treated as known by the standard errors: {names}.",
            "If the bound is not a true limit, it sets the results: widen it, or use a prior.",
        )


def runaway_failures(model: Model, fitted: Estimate) -> Iterator[Message]:
    """The failure of a fit with parameters that could go on for ever, or be anything."""
    values = model.arguments.parameters.natural(fitted.point.x)
    ways = {(1,): "grows", (-1,): "falls", (1, -1): "moves either way"}
    texts = [
        f"{model.cells[x.position]} (the fit is no worse as it {ways[x.sides]} from "
        f"{values[x.position]:.3g})"
        for x in fitted.runaways
        if not x.is_bounded
    ]
    if texts:
        yield Message(
            UNDETERMINED,
            f"the data do not determine {listing(texts, _MOST_ELEMENTS)}.",
            "Give such a parameter a prior or a bound, or fix it, or add data that bear on it",
        )


def level_to_bounds(model: Model, fitted: Estimate) -> Iterator[Message]:
    """A warning of estimates that fit no better than their bounds would."""
    if names := [str(model.cells[x.position]) for x in fitted.runaways if x.is_bounded]:
        yield Message(
            "level_to_bound",
            "The fit would be as good with these on a bound.",
            "Their standard errors mean little. Fix them, or give them priors.",
            place=listing(names),
        )


def collapsed_sigmas(model: Model, run: Evaluation) -> Iterator[Message]:
    """The failure of a fit that passes through its data, as their estimated sd goes to zero."""
    for data, term, details in zip(model.data, model.structure.terms, run.details, strict=False):
        if isinstance(term, IncrementTerm) and term.robust is not None:
            yield from _all_outliers(data.name, details)
        if not isinstance(term, ValueTerm):
            continue
        is_solved = term.sigma_groups is not None
        is_used = np.asarray(details["weight"]) > 0
        if not (is_solved or term.sigma.reads or term.sd.reads) or not is_used.any():
            continue
        observed = np.asarray(SCALES[term.distribution].to(jnp.asarray(data.values[is_used, 0])))
        least = np.min(details["sd"][is_used])
        if least < _COLLAPSED * np.std(observed) or least == 0:
            key = f"observations.{data.name}.sigma"
            yield Message(
                "sigma_collapse",
                f"the {'sigma' if is_solved else 'sd'} of '{data.name}' has collapsed: its sd is "
                f"{least:.2g}, because the model can pass through every value.",
                f"Give {key} a 'floor', or fix it"
                if is_solved
                else "Give the parameter that sets it a lower bound or a prior, or fix it",
            )


def collapsed_spreads(model: Model, values: Floats, fitted: Estimate) -> Iterator[Message]:
    """The cause, where a fit has failed as the sd of some deviations went to zero."""
    is_estimated = model.spreads & (model.arguments.parameters.phase > 0)
    for at in np.flatnonzero(is_estimated & (values < _NO_SPREAD) & bool(fitted.failures)).tolist():
        yield Message(
            "sigma_collapse",
            f"the sd {model.cells[at]} has collapsed to {values[at]:.2g}, so the data show no "
            "variation for it to describe.",
            "Give it a lower bound or a prior, or fix it",
        )


def _all_outliers(name: str, details: Mapping[str, Values]) -> Iterator[Message]:
    """A robust likelihood falls without limit as the sd shrinks, once most rows are outliers."""
    z, robust, weight = (np.asarray(details[x]) for x in ("residual", "robust", "weight"))
    is_outlier = (np.exp(-(z**2) / 2) < robust)[weight > 0]
    if 2 * is_outlier.sum() > len(is_outlier):
        yield Message(
            "sigma_collapse",
            f"the robust likelihood of '{name}' takes {is_outlier.mean():.0%} of its rows for "
            "outliers, so they do not inform growth.",
            f"Start from a wider sd, or from a fit with observations.{name}.robust = 0",
        )


def loose_without_hessian(model: Model, problem: Problem, fitted: Estimate) -> Iterator[Message]:
    """For a fit with no standard errors, a warning of estimates that could be far larger."""
    if fitted.covariance is not None or fitted.failures or fitted.runaways:
        return
    settings = model.arguments.parameters
    is_yearly = np.array(["year" in cell.labels for cell in model.cells], bool)
    is_open_to_data = (np.asarray(settings.prior_precision) == 0) & ~is_yearly & ~settings.on_logit
    if loose := level_when_larger(problem, fitted, is_open_to_data, np.asarray(settings.on_log)):
        values = settings.natural(fitted.point.x)
        names = listing((f"{model.cells[i]} ({values[i]:.3g})" for i in loose), _MOST_ELEMENTS)
        yield Message(
            "imprecise_parameter",
            f"The fit is almost as good with ten times the estimate of {names}.",
            "Fit with a Hessian to see the standard errors. Give such a parameter a prior, or add "
            "data that bear on it.",
        )


def improper_posterior(
    model: Model, problem: Problem, fitted: Estimate, headline_cv: float
) -> Iterator[Message]:
    """A warning of parameters with no prior whose profiles level off within a 99% interval."""
    settings = model.arguments.parameters
    if fitted.covariance is None or fitted.free is None or not headline_cv > _LOOSE:
        return
    if model.spec.fit.random == "fixed_point":  # Its profiles would cost many whole fits.
        return
    if (random := settings.random & problem.estimated).any():  # Their sds would shrink to zero.
        problem = replace(problem, phase=np.where(model.spreads, 0, problem.phase))
    errors = dict(zip(fitted.free.tolist(), np.sqrt(np.diag(fitted.covariance)), strict=True))
    scale = np.where(settings.on_log | settings.on_logit, 1.0, problem.magnitude(fitted.point.x))
    # Parameters by year have penalties in place of priors.
    candidates = [
        i
        for i in errors
        if settings.prior_precision[i] == 0
        and problem.estimated[i]
        and not random[i]
        and "year" not in model.cells[i].labels
        and (is_open(problem, i, 1) or is_open(problem, i, -1))
    ]
    texts = []
    unlimited = []
    for i in sorted(candidates, key=lambda i: -errors[i] / scale[i])[:_MOST_PROFILED]:
        for side in (x for x in (1, -1) if is_open(problem, i, x)):
            if (rise := plateau(problem, fitted, i, side, random)) is not None:
                unlimited.append(str(model.cells[i]))
                texts.append(
                    f"no {'upper' if side > 0 else 'lower'} limit on {model.cells[i]} (24 standard "
                    f"errors away, the objective is {abs(rise):.2g} "
                    f"{'higher' if rise > 0 else 'lower'})"
                )
    if texts:
        yield Message(
            "improper_posterior",
            f"the data put {listing(texts)}. With no prior or bound there, the posterior is "
            "improper, and standard errors and probabilities understate the uncertainty.",
            "Give it a prior that you can defend, or add data that bear on it.",
            place=listing(dict.fromkeys(unlimited)),
        )
