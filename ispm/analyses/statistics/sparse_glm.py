"""Log-linear models of factors, fitted sparsely.

Logbooks have a row for each day of each of some hundreds of vessels. A dense design for those, as
statsmodels needs, would take gigabytes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ispm.analyses.statistics.glm import Regression, refuse_singular
from ispm.errors import InputError
from ispm.numerics.arrays import Flags, Floats, Integers, Values

_MOST_LEVELS = 4000


@dataclass(frozen=True)
class Factor:
    """The combinations of some columns' labels, and which of them each row has."""

    levels: pd.DataFrame
    codes: Integers

    @staticmethod
    def of(columns: Mapping[str, Values]) -> "Factor":
        """Years are put in order, and other labels as they first appear."""
        codes = np.zeros(1, np.int64)
        for name, labels in columns.items():
            own, distinct = pd.factorize(labels, sort=name == "year")
            _, firsts, codes = np.unique(
                codes * len(distinct) + own, return_index=True, return_inverse=True
            )
        return Factor(pd.DataFrame({name: x[firsts] for name, x in columns.items()}), codes)

    @property
    def names(self) -> list[str]:
        return [
            " ".join(f"{column} {label}" for column, label in level.items())
            for level in self.levels.to_dict("records")
        ]

    @property
    def labels(self) -> dict[str, Any]:
        return {str(column): labels.to_numpy() for column, labels in self.levels.items()}

    def total(self, values: Values) -> Floats:
        return np.bincount(self.codes, values, len(self.levels)).astype(float)

    def where(self, chosen: Flags) -> "Factor":
        kept, codes = np.unique(self.codes[chosen], return_inverse=True)
        return Factor(self.levels.iloc[kept].reset_index(drop=True), codes)

    def equal_shares(self) -> Floats:
        """Each level's weight in a least-squares mean; nested levels share their parent's."""
        shares, columns = np.ones(len(self.levels)), list(self.levels.columns)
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
    design, names = _design(factors, covariates, place)
    size, count = design.shape
    if size <= count:
        raise InputError(
            f"{place} has too few rows: {size} are usable, and {count} coefficients need "
            f"{count + 1} or more. Add rows, or drop a factor."
        )

    def information(precision: Floats) -> Floats:
        return np.asarray((design.T @ scipy.sparse.diags_array(precision) @ design).toarray())

    gram = information(np.ones(size))
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    refuse_singular(gram / np.outer(norms, norms), names, place)
    precision = weights = np.broadcast_to(weights, size).astype(float)
    working = linear = np.log(response if power is None else (response + response.mean()) / 2)
    for _ in range(200):
        if power is not None:
            precision = weights * np.exp((2 - power) * linear)
            working = linear + response * np.exp(-linear) - 1
        covariance = np.linalg.inv(information(precision))
        coefficients = covariance @ (design.T @ (precision * working))
        step = design @ coefficients - linear
        if is_done := power is None or np.abs(step).max() < 1e-8:
            break
        linear = linear + step / max(1.0, np.abs(step).max() / 2)
        if linear.min() < np.log(response.mean()) - 25:
            break
    linear = design @ coefficients
    squares = float(precision @ (working - linear) ** 2)
    failure = (
        "the GLM did not converge, as happens when some combination of levels has only zeros. "
        "Pool those levels, or drop a factor"
    )
    dispersion = squares / (size - count)
    return Regression(
        names=names,
        coefficients=coefficients,
        covariance=dispersion * covariance,
        fitted=np.exp(linear),
        dispersion=dispersion,
        degrees_of_freedom=size - count,
        objective=np.nan,  # A quasi-likelihood has none.
        deviance=np.nan,
        failures=[] if is_done else [failure],
    )


def effects(model: Regression, factors: Sequence[Factor], which: int) -> Floats:
    """For each level of one factor, the row that picks its effect out of the coefficients."""
    sizes = [len(factor.levels) - (k > 0) for k, factor in enumerate(factors)]
    picks = np.eye(sizes[which], len(model.names), sum(sizes[:which]))
    return np.vstack([np.zeros((int(which > 0), len(model.names))), picks])


def _design(
    factors: Sequence[Factor], covariates: Mapping[str, Floats], place: str
) -> tuple[Any, list[str]]:
    blocks: list[Any] = []
    names: list[str] = []
    for k, factor in enumerate(factors):
        size, count = len(factor.codes), len(factor.levels)
        if count > _MOST_LEVELS:
            raise InputError(
                f"{place}: {'/'.join(factor.levels.columns)} has {count:,} labels, which is too "
                "many for a factor. Pool them, or make it a covariate."
            )
        ones = scipy.sparse.csc_array((np.ones(size), (np.arange(size), factor.codes)))
        blocks.append(ones[:, int(k > 0) :])
        names += factor.names[int(k > 0) :]
    for name, values in covariates.items():
        centred = (values - values.mean()) * (np.ptp(values) > 0)
        blocks.append(scipy.sparse.csc_array(centred[:, None]))
        names.append(name)
    return scipy.sparse.hstack(blocks, format="csr"), names
