"""Linear and generalised linear models, by statsmodels, with singular designs refused by name."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats

from ispm.analyses.framework.method import estimates
from ispm.errors import InputError, Message, listing
from ispm.inference.intervals import ANY, POSITIVE, wald_interval
from ispm.numerics.arrays import Floats, Values

Family: TypeAlias = Literal["normal", "binomial"]

NOT_CONVERGED = Message("not_converged", "the GLM did not converge.")


@dataclass(frozen=True)
class Regression:
    """A fitted linear or generalised linear model.

    Attributes:
        degrees_of_freedom: Of its intervals: infinite unless the dispersion was estimated.
        dispersion: For normal errors, the variance at weight 1.
    """

    names: list[str]
    coefficients: Floats
    covariance: Floats
    fitted: Floats
    dispersion: float
    degrees_of_freedom: float
    objective: float
    deviance: float
    failures: list[Message]

    def __getitem__(self, name: str) -> float:
        return float(self.coefficients[self.names.index(name)])

    @property
    def quantile(self) -> float:
        """The half-width of a 95% interval, in standard errors."""
        return float(scipy.stats.t.ppf(0.975, self.degrees_of_freedom))

    def error(self, gradients: Values) -> Floats:
        """The delta-method standard errors of functions of the coefficients.

        `gradients` has a row for each function.
        """
        rows = np.atleast_2d(gradients)
        variances: Floats = np.sum(rows @ self.covariance * rows, axis=1)
        return np.sqrt(np.maximum(variances, 0.0))

    def derived(
        self, name: Values, value: Values, gradients: Values, **labels: Any
    ) -> pd.DataFrame:
        """Rows of estimates.csv, by the delta method."""
        se = self.error(gradients)
        return estimates(name, value, se, wald_interval(value, se, ANY, self.quantile), **labels)

    def from_logs(self, name: str, logs: Values, gradients: Values, **labels: Any) -> pd.DataFrame:
        """Rows of estimates.csv, with log-scale intervals, given logarithms and their gradients."""
        value = np.exp(logs)
        se = value * self.error(gradients)
        interval = wald_interval(value, se, POSITIVE, self.quantile)
        return estimates(name, value, se, interval, **labels)

    def effects(self, terms: Sequence[str]) -> list[pd.DataFrame]:
        """The rows of estimates.csv for these coefficients, if there are any."""
        indices = [self.names.index(term) for term in terms]
        if not indices:
            return []
        contrasts = np.eye(len(self.names))[indices]
        return [self.derived("effect", self.coefficients[indices], contrasts, term=terms)]


def regress(
    response: Floats,
    design: Mapping[str, Values],
    place: str,
    *,
    family: Family = "normal",
    weights: Values = 1.0,
    offset: Floats | None = None,
) -> Regression:
    """Fit a GLM, with the identity link if normal, and the logit if binomial.

    Args:
        design: Each column by the name that messages give it. Include any intercept.
        place: The table, for messages.
        weights: Inverse variances, up to a factor; for a binomial share, its trials.
        offset: A known part of each row's linear predictor.
    """
    # statsmodels is slow to import.
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    names = list(design)
    n_rows = len(response)
    matrix = np.column_stack([np.broadcast_to(x, n_rows) for x in design.values()]).astype(float)
    has_dispersion = family == "normal"
    fewest = len(names) + 1 if has_dispersion else len(names)
    if n_rows < fewest:
        raise InputError(
            f"{place} has too few rows: {n_rows} are usable, and {len(names)} coefficients need "
            f"{fewest} or more.",
            code="insufficient_data",
            place=place,
        )
    if has_dispersion and np.ptp(response) == 0:
        raise InputError(
            "there is no contrast, since the values to fit are all alike.",
            code="insufficient_data",
            place=place,
        )
    scale = np.abs(matrix).max(axis=0)
    scale[scale == 0] = 1.0
    refuse_singular(matrix / scale, names, place)
    distribution = families.Gaussian() if has_dispersion else families.Binomial()
    precision = np.broadcast_to(weights, n_rows).astype(float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # What they warn of is tested below.
        # Without rtol, the rounding in a large deviance would pass for a failure to converge.
        model = GLM(response, matrix / scale, distribution, offset=offset, var_weights=precision)
        fit = model.fit(tol=1e-11, rtol=1e-13)
        errors = np.asarray(fit.bse)
        objective = -float(fit.llf)
    failures = [] if fit.converged or family == "normal" else [NOT_CONVERGED]
    # On the link's scale, so wide an error means that an effect has run off to infinity.
    if family == "binomial" and (undetermined := ~(errors < 1e3)).any():
        failures = [
            Message(
                "separation",
                f"the data do not determine {listing(np.array(names)[undetermined])}: the "
                "outcomes there are all alike.",
                "Pool those rows with others, or leave them out.",
            )
        ]
    return Regression(
        names,
        np.asarray(fit.params) / scale,
        np.asarray(fit.cov_params()) / np.outer(scale, scale),
        np.asarray(fit.fittedvalues),
        float(fit.scale),
        float(fit.df_resid) if has_dispersion else np.inf,
        objective,
        float(fit.deviance),
        failures,
    )


def refuse_singular(matrix: Floats, names: list[str], place: str) -> None:
    """Raise an error that names the aliased columns, if the design matrix is singular."""
    triangle = np.linalg.qr(matrix, mode="r")
    null = scipy.linalg.null_space(triangle, rcond=1e-10)
    if null.size:
        aliased = np.array(names)[np.abs(null).max(axis=1) > 1e-6]
        raise InputError(
            "the design is singular, since there is no contrast to tell apart: "
            f"{listing(aliased)}.",
            "Drop or pool one of those terms, or add rows in which they vary.",
            code="insufficient_data",
            place=place,
        )
