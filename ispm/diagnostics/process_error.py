"""Draw a model's deviations afresh, from the distribution that its priors and penalties state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
import scipy.linalg

from ispm.fields.graph import walk
from ispm.numerics.arrays import Flags, Floats, Integers, ratio
from ispm.observations.formula_penalty import FormulaPenalty
from ispm.observations.parameters import Parameters
from ispm.runs.convergence import run_at_each
from ispm.spec.model import Model

_STEP = 1e-4
_TRIES = 100
_UNDETERMINED = 1e-7  # Of the largest singular value, which is above the differences' error.


@dataclass(frozen=True, eq=False)
class ProcessError:
    """The normal distribution of a model's deviations, with its other parameters at a truth.

    Each prior and penalty is a standard normal residual, which is linear in the deviations. A draw
    is their least-squares fit to fresh residuals. What they leave undetermined keeps its value.

    Attributes:
        positions: Those of the deviations that are drawn, in the vector of parameters.
        residuals: At the truth.
        gain: The change in the deviations, on the scale of their priors, for a unit of each.
        names: The parameters that are drawn.
        kept: The deviations of recruitment, steps and random effects that cannot be.
    """

    settings: Parameters
    truth: Floats
    positions: Integers
    residuals: Floats
    gain: Floats
    names: list[str]
    kept: list[str]

    @classmethod
    def of(cls, model: Model, truth: Floats, devices: Sequence[jax.Device]) -> Self:
        settings = model.arguments.parameters
        parameters = np.array([cell.parameter for cell in model.cells], object)
        essential, others = _deviations(model)
        penalties = dict(_penalties(model))
        by_formula = {
            name
            for k, names in penalties.items()
            if isinstance(model.structure.terms[k], FormulaPenalty)
            for name in names
        }
        drawable = (essential | others) - by_formula
        at = np.flatnonzero(np.isin(parameters, list(drawable)) & (settings.phase > 0))
        terms = [k for k, names in penalties.items() if names & drawable]
        parts = [_prior_residuals(settings, truth, at)]
        if terms and len(at):
            parts.append(_penalty_residuals(model, truth, at, terms, devices))
        residuals, slopes = (np.concatenate(x) for x in zip(*parts, strict=True))
        is_drawn = slopes.any(axis=0)
        at, slopes = at[is_drawn], slopes[:, is_drawn]
        free = np.eye(len(at))
        if settings.zero_sums is not None and len(at):
            free = scipy.linalg.null_space(settings.zero_sums.members[at].T.astype(float))
        gain = free @ np.linalg.pinv(slopes @ free, _UNDETERMINED)
        names = list(dict.fromkeys(parameters[at]))
        estimated = dict.fromkeys(parameters[settings.phase > 0])
        kept = [x for x in estimated if x in essential and x not in names]
        return cls(settings, truth, at, residuals, gain, names, kept)

    def draw(self, random: np.random.Generator) -> Floats:
        """The truth with new deviations. One that falls outside its bounds is drawn again."""
        settings, at = self.settings, self.positions
        shocks = random.standard_normal((_TRIES, len(self.residuals))) - self.residuals
        drawn = np.tile(_on_prior_scale(settings, self.truth), (_TRIES, 1))
        drawn[:, at] += shocks @ self.gain.T
        tries = _from_prior_scale(settings, drawn)
        if settings.skewed is not None:
            z = (drawn - settings.prior_mean) * np.sqrt(settings.prior_precision)
            tries = np.where(settings.skewed.is_given, settings.skewed.quantile(z), tries)
        is_inside = (tries >= settings.lower) & (tries <= settings.upper)
        is_inside &= np.isfinite(settings.working(tries))
        values = self.truth.copy()
        values[at] = tries[is_inside.argmax(axis=0)[at], at]
        values[at] = settings.starting_at(values).start.clip(settings.lower, settings.upper)[at]
        return values


def _deviations(model: Model) -> tuple[set[str], set[str]]:
    """The parameters that are surely process error, and the others by year but for rates."""
    declared = model.spec.parameters
    essential = {*model.roles.recruitment_deviations, *model.roles.random_walk_steps}
    essential |= {name for name, x in declared.items() if x.random}
    rates = [
        fleet.driver
        for position, settings in enumerate(model.spec.fleets.values())
        if settings.driven_by in ("F", "harvest_rate")
        for fleet in model.fishing_by(position)
    ]
    of_rates = model.inputs.parameters_in(walk(rates))
    return essential, {name for name, x in declared.items() if "year" in x.by} - of_rates


def _penalties(model: Model) -> Iterator[tuple[int, set[str]]]:
    """The position of each penalty that does not read the stock, and the parameters it reads."""
    for k, term in enumerate(model.structure.terms):
        nodes = jax.tree.leaves(term)
        is_penalty = k >= len(model.data) and term.name in model.spec.penalties
        if is_penalty and not any(x.reads_stock for x in nodes):
            yield k, model.inputs.parameters_in(walk(nodes))


def _has_prior(settings: Parameters) -> Flags:
    return (settings.prior_precision > 0) | (settings.prior_sd_from >= 0)


def _on_prior_scale(settings: Parameters, natural: Floats) -> Floats:
    """Values on the scale on which their prior is normal; with no prior, on the working scale."""
    logarithm = np.log(np.where(settings.prior_on_log, natural, 1.0))
    by_prior = np.where(settings.prior_on_log, logarithm, natural)
    return np.where(_has_prior(settings), by_prior, settings.working(natural))


def _from_prior_scale(settings: Parameters, values: Floats) -> Floats:
    has_prior = _has_prior(settings)
    by_prior = np.where(settings.prior_on_log, np.exp(values * settings.prior_on_log), values)
    return np.where(has_prior, by_prior, settings.natural(np.where(has_prior, 0.0, values)))


def _prior_residuals(settings: Parameters, truth: Floats, at: Integers) -> tuple[Floats, Floats]:
    """The standardised residuals of some parameters' priors, and their slopes by each."""
    by_parameter = ratio(np.ones(len(truth)), truth[settings.prior_sd_from])
    scale = np.where(settings.prior_sd_from >= 0, by_parameter, np.sqrt(settings.prior_precision))
    gaps = np.where(scale > 0, _on_prior_scale(settings, truth) - settings.prior_mean, 0.0)
    return (scale * gaps)[at], np.diag(scale[at])


def _penalty_residuals(
    model: Model, truth: Floats, at: Integers, terms: Sequence[int], devices: Sequence[jax.Device]
) -> tuple[Floats, Floats]:
    """The same of some penalties, by differences, in which no sum of zero binds."""
    free = model.summing(np.zeros(len(truth), bool))
    settings = free.arguments.parameters
    points = np.tile(_on_prior_scale(settings, truth), (len(at) + 1, 1))
    points[np.arange(1, len(at) + 1), at] += _STEP
    working = list(settings.working(_from_prior_scale(settings, points)))
    rows = np.array(
        [
            np.concatenate(
                [np.sqrt(run.details[k]["weight"]) * run.details[k]["residual"] for k in terms]
            )
            for run in run_at_each(free, working, free.calls(devices[:1]))
        ]
    )
    return rows[0], (rows[1:] - rows[0]).T / _STEP
