"""Log-linear models of factors, fitted sparsely.

Logbooks have a row for each day of each of some hundreds of vessels. A dense design for those, as
statsmodels needs, would take gigabytes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import scipy.sparse

from ispm.analyses.statistics.glm import NOT_CONVERGED, Regression, refuse_singular
from ispm.errors import InputError, Message, listing
from ispm.numerics.arrays import Flags, Floats, Integers, Values

_MAX_LEVELS = 4000
_MAX_STEP = 2.0  # In the log of a mean.
_LOG_OF_NOTHING = -25.0  # Relative to the mean response.


@dataclass(frozen=True)
class Factor:
    """The combinations of some columns' labels, and which of them each row has."""

    levels: pd.DataFrame
    codes: Integers

    @staticmethod
    def of(columns: Mapping[str, Values]) -> "Factor":
        """The factor that crosses these columns.

        Years are put in order, and other labels as they first appear.
        """
        codes = np.zeros(1, np.int64)
        for name, labels in columns.items():
            column_codes, distinct = pd.factorize(labels, sort=name == "year")
            _, first_rows, codes = np.unique(
                codes * len(distinct) + column_codes, return_index=True, return_inverse=True
            )
        return Factor(pd.DataFrame({name: x[first_rows] for name, x in columns.items()}), codes)

    @property
    def names(self) -> list[str]:
        """The name of each level, for messages and tables."""
        return [
            " ".join(f"{column} {label}" for column, label in level.items())
            for level in self.levels.to_dict("records")
        ]

    @property
    def labels(self) -> dict[str, Any]:
        """The labels of the levels, by column."""
        return {str(column): labels.to_numpy() for column, labels in self.levels.items()}

    def total(self, values: Values) -> Floats:
        """The sum of the values within each level."""
        return np.bincount(self.codes, values, len(self.levels)).astype(float)

    def where(self, chosen: Flags) -> "Factor":
        """The factor for a subset of the rows, less any level that is then empty."""
        kept, codes = np.unique(self.codes[chosen], return_inverse=True)
        return Factor(self.levels.iloc[kept].reset_index(drop=True), codes)

    def equal_shares(self) -> Floats:
        """Each level's weight in a least-squares mean; nested levels share their parent's."""
        shares = np.ones(len(self.levels))
        columns = list(self.levels.columns)
        for depth, column in enumerate(columns):
            parents = [np.zeros(len(shares)), *(self.levels[x].to_numpy() for x in columns[:depth])]
            siblings = self.levels[column].groupby(parents, sort=False).transform("nunique")
            shares = shares / siblings.to_numpy()
        return shares


def fit_factors(
    response: Floats,
    factors: Sequence[Factor],
    place: str,
    *,
    power: float | None,
    weights: Values = 1.0,
    covariates: Mapping[str, Floats] = {},
) -> Regression:
    """Fit ln(mean) as a sum of effects, with the dispersion from Pearson's residuals.

    The coefficients are for every level of the first factor, for all but the first level of each
    other factor, and for each covariate about its mean.

    Args:
        power: The variance is the mean to this power; None for normal errors in ln(response).
    """
    design, names = sparse_design(factors, covariates, place)
    n_rows, n_coefficients = design.shape
    if n_rows <= n_coefficients:
        raise InputError(
            f"{place} has too few rows: {n_rows} are usable, and {n_coefficients} coefficients "
            f"need {n_coefficients + 1} or more.",
            "Add rows, or drop a factor.",
            code="insufficient_data",
            place=place,
        )

    def information(precision: Floats) -> Floats:
        return np.asarray((design.T @ scipy.sparse.diags_array(precision) @ design).toarray())

    cross_products = information(np.ones(n_rows))
    norms = np.sqrt(np.where(np.diag(cross_products) > 0, np.diag(cross_products), 1.0))
    refuse_singular(cross_products / np.outer(norms, norms), names, place)
    unbounded = _unbounded_terms(design @ scipy.sparse.diags_array(1 / norms), response > 0)
    precision = weights = np.broadcast_to(weights, n_rows).astype(float)
    working = linear = np.log(response if power is None else (response + response.mean()) / 2)
    for _ in range(200):
        if power is not None:
            precision = weights * np.exp((2 - power) * linear)
            working = linear + response * np.exp(-np.where(response > 0, linear, 0.0)) - 1
        covariance = np.linalg.inv(information(precision))
        coefficients = covariance @ (design.T @ (precision * working))
        step = design @ coefficients - linear
        if converged := power is None or (np.abs(step) < 1e-8 * (1 + np.abs(linear))).all():
            break
        linear = linear + step * _step_length(response, linear, step)
        if unbounded.any() and linear.min() < np.log(response.mean()) + _LOG_OF_NOTHING:
            break
    linear = design @ coefficients
    pearson_chi_square = float(precision @ (working - linear) ** 2)
    failures = [] if converged else [NOT_CONVERGED]
    if unbounded.any():
        failures = [_separation(np.array(names)[unbounded].tolist(), covariates)]
    dispersion = pearson_chi_square / (n_rows - n_coefficients)
    return Regression(
        names=names,
        coefficients=coefficients,
        covariance=dispersion * covariance,
        fitted=np.exp(linear),
        dispersion=dispersion,
        degrees_of_freedom=n_rows - n_coefficients,
        objective=np.nan,  # A quasi-likelihood has none.
        deviance=np.nan,
        failures=failures,
    )


def _step_length(response: Floats, linear: Floats, step: Floats) -> float:
    """The share of a scoring step that is safe to take.

    The log mean of a zero may fall without limit, and rise freely while it is still small.
    """
    room = _MAX_STEP + np.where(response > 0, 0.0, np.maximum(np.log(response.mean()) - linear, 0))
    size = np.where(response > 0, np.abs(step), step)
    return 1 / max(1.0, float((size / room).max()))


def _unbounded_terms(design: Any, is_positive: Flags) -> Flags:
    """Which coefficients have no finite estimate, because they alone can fit some zeros exactly.

    That needs a direction that changes the mean of no positive row, and lowers those of some zeros
    while it raises none. A mean that is merely tiny, as beyond a species' depths, is no such case.
    """
    none = np.zeros(design.shape[1], bool)
    if is_positive.all():
        return none
    positives = design[is_positive]
    free = scipy.linalg.null_space((positives.T @ positives).toarray(), rcond=1e-12)
    if not free.size:
        return none
    changes = design[~is_positive] @ free
    changes[np.abs(changes) < 1e-9] = 0.0
    search = scipy.optimize.linprog(
        changes.sum(axis=0), changes, np.zeros(len(changes)), bounds=(-1, 1)
    )
    if search.x is None or (changes @ search.x).min() > -1e-6:
        return none
    direction = np.abs(free @ search.x)
    return np.asarray(direction > 1e-6 * direction.max())


def _separation(terms: Sequence[str], covariates: Mapping[str, Floats]) -> Message:
    """The failure of a GLM in which these terms have no finite estimate."""
    if numeric := [term for term in terms if term in covariates]:
        cause = f"there are only zeros beyond some value of {listing(numeric)}"
        fix = "Drop that covariate, or leave out those rows."
    else:
        cause = f"some combination of levels has only zeros, among {listing(terms)}"
        fix = "Pool those levels, or drop a factor."
    return Message("separation", f"the GLM did not converge, since {cause}.", fix)


def level_contrasts(model: Regression, factors: Sequence[Factor], index: int) -> Floats:
    """For each level of one factor, the row that picks its effect out of the coefficients."""
    # Every factor but the first has a reference level, whose effect is 0.
    sizes = [len(factors[0].levels), *(len(factor.levels) - 1 for factor in factors[1:])]
    contrasts = np.eye(sizes[index], len(model.names), sum(sizes[:index]))
    return contrasts if index == 0 else np.vstack([np.zeros(len(model.names)), contrasts])


def least_squares_means(model: Regression, factors: Sequence[Factor]) -> Floats:
    """For each level of the first factor, the row that gives its least-squares mean."""
    contrasts = level_contrasts(model, factors, 0)
    for k, factor in enumerate(factors[1:], start=1):
        contrasts = contrasts + factor.equal_shares() @ level_contrasts(model, factors, k)
    return contrasts


def sparse_design(
    factors: Sequence[Factor], covariates: Mapping[str, Floats], place: str
) -> tuple[Any, list[str]]:
    """The sparse design matrix, and the name of each of its columns."""
    blocks: list[Any] = []
    names: list[str] = []
    for k, factor in enumerate(factors):
        n_rows = len(factor.codes)
        n_levels = len(factor.levels)
        if n_levels > _MAX_LEVELS:
            raise InputError(
                f"{'/'.join(factor.levels.columns)} has {n_levels:,} labels, which is too many "
                "for a factor.",
                "Pool them, or make it a covariate.",
                code="too_large",
                place=place,
            )
        ones = scipy.sparse.csc_array((np.ones(n_rows), (np.arange(n_rows), factor.codes)))
        first_level = 0 if k == 0 else 1
        blocks.append(ones[:, first_level:])
        names += factor.names[first_level:]
    for name, values in covariates.items():
        centred = values - values.mean() if np.ptp(values) > 0 else np.zeros(len(values))
        blocks.append(scipy.sparse.csc_array(centred[:, None]))
        names.append(name)
    return scipy.sparse.hstack(blocks, format="csr"), names
