"""The delta-lognormal model of CPUE (Lo et al. 1992).

A binomial GLM gives the probability of a catch, and a lognormal GLM the size of the positive CPUE.
Their likelihoods share no parameter, so their errors are independent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
from scipy.special import expit, polygamma

from ispm.analyses.framework.method import MethodResult, estimates, series_trace
from ispm.analyses.statistics.glm import NOT_CONVERGED, Regression
from ispm.analyses.statistics.sparse_glm import (
    Factor,
    fit_factors,
    least_squares_means,
    sparse_design,
)
from ispm.charts import Chart, Panel, Trace
from ispm.errors import Message, listing
from ispm.inference.intervals import SHARE, wald_interval
from ispm.numerics.arrays import Flags, Floats

# A vessel that never had a zero has an infinite effect. This penalty stops it where its
# probability is within about 1e-6 of 1, and moves the other effects by no more than that.
_RIDGE = 1e-6
_UNDETERMINED = 30.0  # A standard error, in logits, that only the penalty keeps finite.


@dataclass(frozen=True)
class _Probabilities:
    """The standardised probability of a catch in each period, from the binomial GLM.

    Attributes:
        covariance: Of their logarithms.
        effects: The GLM's coefficients, bar those of the periods.
    """

    values: Floats
    covariance: Floats
    effects: pd.DataFrame
    n_parameters: int
    failures: list[Message]


@dataclass(frozen=True)
class DeltaLognormal:
    """A fitted delta-lognormal model.

    Attributes:
        observed: The share of each period's records that have a catch.
        positive: The GLM of the logarithms of the positive CPUE.
        log_positive: Its coefficients are the logarithm of each period's mean positive CPUE.
    """

    periods: Factor
    observed: Floats
    probability: _Probabilities
    positive: Regression
    log_positive: Regression

    @property
    def log_index(self) -> Regression:
        """A model whose coefficients are the logarithm of each period's index."""
        return replace(
            self.log_positive,
            coefficients=self.log_positive.coefficients + np.log(self.probability.values),
            covariance=self.log_positive.covariance + self.probability.covariance,
            failures=[*self.positive.failures, *self.probability.failures],
        )

    def added_to(self, result: MethodResult, per: Sequence[str]) -> MethodResult:
        """An index's result, with the estimates, chart and warning of its two parts."""
        labels = self.periods.labels
        value = self.probability.values
        se = value * np.sqrt(np.diag(self.probability.covariance))
        probability = estimates("probability", value, se, wald_interval(value, se, SHARE), **labels)
        positive = self.log_positive.from_logs(
            "positive_rate", self.log_positive.coefficients, np.eye(len(value)), **labels
        )
        warnings = list(result.warnings)
        if no_zeros := np.array(self.periods.names)[self.observed == 1].tolist():
            problem = f"There are no zeros in {listing(no_zeros)}, so the probability there is 1."
            fix = "Check that records with no catch were kept."
            warnings.append(Message("no_zeros", problem, fix))
        n_parameters = len(self.positive.names) + self.probability.n_parameters
        return replace(
            result,
            estimates=pd.concat([result.estimates, probability, positive]),
            charts=[*result.charts, self._chart(probability, per)],
            warnings=warnings,
            tables={**result.tables, "binomial_effects": self.probability.effects},
            statistics={
                **result.statistics,
                "n_parameters": n_parameters,
                "n_positive": len(self.positive.fitted),
            },
        )

    def _chart(self, probability: pd.DataFrame, per: Sequence[str]) -> Chart:
        """The chart of the standardised and observed probabilities, with a panel for each `per`."""
        panels = []
        rows = probability.assign(observed=self.observed)
        titles = [" ".join(f"{x} {row[x]}" for x in per) for row in rows.to_dict("records")]
        for title, part in rows.groupby(np.array(titles), sort=False):
            line = series_trace(part, "standardised")
            dots = Trace(line.x, part["observed"].to_numpy(), "dots", "observed")
            panels.append(Panel(str(title), [line, dots]))
        caption = "The binomial part of the index with its 95% intervals, and the observed shares."
        return Chart(panels, "year", "probability of a non-zero catch", caption)


def fit_delta_lognormal(
    cpue: Floats,
    factors: Sequence[Factor],
    place: str,
    weights: Floats,
    covariates: Mapping[str, Floats],
) -> DeltaLognormal:
    """Fit both parts on the same terms. The first factor is the index's periods.

    Every level of every factor must have some catch. `weights` apply to the lognormal part.
    """
    periods = factors[0]
    is_positive = cpue > 0
    positive = fit_factors(
        cpue[is_positive],
        [factor.where(is_positive) for factor in factors],
        place if is_positive.all() else f"{place} (without its zeros)",
        power=None,
        weights=weights[is_positive],
        covariates={name: x[is_positive] for name, x in covariates.items()},
    )
    contrasts = least_squares_means(positive, factors)
    for name, x in covariates.items():
        contrasts[:, positive.names.index(name)] = x.mean() - x[is_positive].mean()
    # The mean of a lognormal is exp(mu + variance / 2), here for a record of the mean weight.
    half_variance = positive.dispersion / weights[is_positive].mean() / 2
    its_variance = 2 * half_variance**2 / positive.degrees_of_freedom
    log_positive = replace(
        positive,
        names=periods.names,
        coefficients=contrasts @ positive.coefficients + half_variance,
        covariance=contrasts @ positive.covariance @ contrasts.T + its_variance,
    )
    observed = periods.total(is_positive) / np.bincount(periods.codes)
    probability = _probabilities(is_positive, factors, place, covariates)
    return DeltaLognormal(periods, observed, probability, positive, log_positive)


def _probabilities(
    is_positive: Flags, factors: Sequence[Factor], place: str, covariates: Mapping[str, Floats]
) -> _Probabilities:
    """Each period's probability of a catch: the mean prediction, had all records been in it.

    A least-squares mean of logits would not do, since one level with no zeros makes it infinite.
    """
    periods = factors[0]
    has_zeros = periods.total(~is_positive) > 0
    values = np.ones(len(has_zeros))
    # A period with no zeros has no Wald variance, so takes that of ln(p) under Jeffreys's prior.
    n_records = np.bincount(periods.codes)
    covariance = np.diag(polygamma(1, n_records + 0.5) - polygamma(1, n_records + 1))
    if not has_zeros.any():
        return _Probabilities(
            values, covariance, pd.DataFrame(columns=["term", "effect", "se"]), 0, []
        )

    used = has_zeros[periods.codes]
    design, names = sparse_design(
        [factor.where(used) for factor in factors],
        {name: x[used] for name, x in covariates.items()},
        place,
    )
    scale = abs(design).max(axis=0).toarray().ravel()
    scale[scale == 0] = 1.0
    design = design @ scipy.sparse.diags_array(1 / scale)
    coefficients, coefficient_covariance, converged = _fit_logistic(design, is_positive[used])

    n_periods = int(has_zeros.sum())
    others = design[:, n_periods:]
    other_effects = others @ coefficients[n_periods:]
    means = np.empty(n_periods)
    gradients = np.zeros((n_periods, len(names)))
    for k in range(n_periods):
        predicted = expit(coefficients[k] + other_effects)
        slopes = predicted * (1 - predicted) / predicted.sum()
        means[k] = predicted.mean()
        gradients[k, k] = slopes.sum()
        gradients[k, n_periods:] = others.T @ slopes
    values[has_zeros] = means
    covariance[np.ix_(has_zeros, has_zeros)] = gradients @ coefficient_covariance @ gradients.T

    failures = [] if converged else [NOT_CONVERGED]
    # No share can have a standard error of over a half.
    if (is_unknown := has_zeros & (values * np.sqrt(np.diag(covariance)) > 0.5)).any():
        problem = (
            "the zeros do not tell the effects of the other terms from the probability of a catch "
            f"in {listing(np.array(periods.names)[is_unknown])}."
        )
        failures = [Message("separation", problem, "Pool levels, drop a term, or use tweedie.")]
    se = np.sqrt(np.diag(coefficient_covariance))
    effects = pd.DataFrame({"term": names, "effect": coefficients / scale, "se": se / scale})
    effects.loc[se > _UNDETERMINED, ["effect", "se"]] = np.nan
    return _Probabilities(values, covariance, effects[n_periods:], len(names), failures)


def _fit_logistic(design: Any, outcomes: Flags) -> tuple[Floats, Floats, bool]:
    """A logistic regression's coefficients and their covariance, and whether it converged."""

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        logits = design @ coefficients
        nll = np.logaddexp(0, np.where(outcomes, -logits, logits)).sum()
        gradient = design.T @ (expit(logits) - outcomes)
        return nll + _RIDGE * (coefficients @ coefficients) / 2, gradient + _RIDGE * coefficients

    def hessian(coefficients: Floats) -> Floats:
        logits = design @ coefficients
        variances = scipy.sparse.diags_array(expit(logits) * expit(-logits))
        information: Floats = (design.T @ variances @ design).toarray()
        return information + _RIDGE * np.eye(len(coefficients))

    start = np.zeros(design.shape[1])
    fit = scipy.optimize.minimize(
        objective, start, jac=True, hess=hessian, method="trust-exact", options={"gtol": 1e-8}
    )
    covariance = np.linalg.inv(hessian(fit.x)).astype(float)
    # SciPy reports a failure when rounding hides the last gain, so judge by Newton's decrement.
    return fit.x, covariance, bool(fit.jac @ covariance @ fit.jac < 1e-6)
