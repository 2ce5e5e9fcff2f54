"""The share of sampled animals in some state, as a curve of length that drifts with the year.

It is fitted by binomial likelihood, with SciPy: a fishery has dozens of areas and time steps, and
compiling a model for each would take much longer than fitting it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
from scipy.special import xlogy

from ispm.analyses.biology._monitoring_samples import Samples
from ispm.analyses.framework.method import MethodResult, estimates
from ispm.analyses.statistics.glm import Regression
from ispm.analyses.statistics.maximum_likelihood import MLEParameter
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, Message, listing
from ispm.inference.intervals import ANY, Support, wald_interval
from ispm.numerics.arrays import Floats, Values
from ispm.option_names import override

Parameters = Mapping[str, float]

_CLASSES = 30  # Of the points that are drawn.
_MIN_SHARE = 1e-300
_MAX_SHARE = 1 - 1e-12
_STEP = 1e-6
_LEAST_INFORMATION = 1e-3  # About a parameter that is scaled to be near 1.
_OVERDISPERSED = 2.0
_RARE = 0.01  # A share, below which an animal in the state may be an outlier.


@dataclass(frozen=True)
class ShareFit:
    """A fitted curve. The coefficients of `model` are its parameters, each divided by `scale`."""

    samples: Samples
    model: Regression
    scale: Floats
    warnings: Sequence[Message]

    @property
    def values(self) -> dict[str, float]:
        """The parameters, by name."""
        return self._named(self.model.coefficients)

    def _named(self, scaled: Floats) -> dict[str, float]:
        return dict(zip(self.model.names, scaled * self.scale, strict=True))

    def rows(
        self,
        name: str,
        quantity: Callable[[Parameters], Values],
        support: Support = ANY,
        **labels: Any,
    ) -> pd.DataFrame:
        """The rows of estimates.csv for a function of the parameters, by the delta method."""
        gradients = _jacobian(lambda x: quantity(self._named(x)), self.model.coefficients)
        value = quantity(self.values)
        se = self.model.error(gradients)
        se = np.where(se > 0, se, np.nan)
        interval = wald_interval(value, se, support, self.model.quantile)
        return estimates(name, value, se, interval, **labels)

    def result(self, rows: Sequence[pd.DataFrame], table: str, columns: Parameters) -> MethodResult:
        """The method's result, with these estimates, and a table of one row for a spec."""
        samples = self.samples
        return MethodResult(
            pd.concat(rows),
            _charts(samples, self.model.fitted),
            notes=samples.notes,
            warnings=[*samples.warnings, *self.warnings],
            failures=self.model.failures,
            tables={table: pd.DataFrame([columns])},
            statistics={
                "n": samples.examined.sum(),
                "objective": self.model.objective,
                "n_parameters": len(self.scale),
                "aic": 2 * (self.model.objective + len(self.scale)),
            },
        )


def none_found(samples: Samples, name: str) -> MethodResult:
    """The result if no animal was in the state: `name` is 0, and a spec's table gets no row."""
    problem = f"None is {samples.state}, so there is no curve, and no row in the table."
    fix = "A spec that reads the table with default = 0 takes the share to be 0."
    return MethodResult(
        estimates(name, 0.0),
        _charts(samples, np.zeros(len(samples.found))),
        warnings=[*samples.warnings, Message("left_out", problem, fix)],
        statistics={"n": samples.examined.sum()},
    )


def fit_share(
    samples: Samples,
    curve: Callable[[Parameters, Floats, Floats], Floats],
    parameters: Mapping[str, MLEParameter],
    height: str,
) -> ShareFit:
    """Fit `curve(parameters, length, years since the middle year)` by binomial likelihood.

    Args:
        parameters: Each with finite bounds.
        height: The parameter that may lie on its upper bound of 1. Any other on a bound is not
            determined by the data.
    """
    names = list(parameters)
    start, lower, upper = np.array([(x.start, x.lower, x.upper) for x in parameters.values()]).T
    scale = np.asarray(np.where(start > 0, start, upper), float)
    examined = samples.examined
    found = samples.found
    elapsed = samples.year - samples.middle_year

    def shares(x: Floats) -> Floats:
        values = dict(zip(names, x * scale, strict=True))
        return np.clip(curve(values, samples.length, elapsed), _MIN_SHARE, _MAX_SHARE)

    def nll(share: Floats) -> Floats:
        return np.asarray(-xlogy(found, share) - xlogy(examined - found, 1 - share))

    saturated = nll(found / examined)

    def deviance_residuals(x: Floats) -> Floats:
        share = shares(x)
        deviances = np.maximum(2 * (nll(share) - saturated), 0)
        return np.asarray(np.sign(found - examined * share) * np.sqrt(deviances))

    bounds = (lower / scale, upper / scale)
    search = scipy.optimize.least_squares(
        deviance_residuals, start / scale, bounds=bounds, ftol=1e-13, xtol=1e-13, max_nfev=500
    )
    x = search.x
    share = shares(x)
    on_bound = np.minimum(x - bounds[0], bounds[1] - x) < 1e-5
    is_full = (np.array(names) == height) & (x * scale > 1 - 1e-5)
    is_free = ~is_full
    slopes = _jacobian(shares, x)[:, is_free]
    precision = 1 / (share * (1 - share))
    information = slopes.T @ (slopes * (examined * precision)[:, None])
    scores = slopes * ((found - examined * share) * precision)[:, None]

    eigenvalues, directions = np.linalg.eigh(information)
    is_flat = eigenvalues < _LEAST_INFORMATION
    is_undetermined = on_bound & is_free
    is_undetermined[is_free] |= (np.abs(directions[:, is_flat]) > 0.1).any(axis=1)
    covariance = np.zeros((len(x), len(x)))
    degrees_of_freedom = np.inf
    failures = []
    warnings = []
    if is_undetermined.any():
        problem = f"the samples do not determine {listing(np.array(names)[is_undetermined])}."
        fix = "Pool them with others, or add lengths on both sides of the curve."
        failures.append(Message("undetermined", problem, fix))
    else:
        inverse = np.linalg.inv(information).astype(float)
        warnings += _outlier_warnings(samples, share, slopes, inverse)
        total_score = scores.sum(axis=0)
        if total_score @ inverse @ total_score > 1e-3:
            problem = "the fit did not converge."
            fix = "See in the charts whether the samples have the curve's shape."
            failures.append(Message("not_converged", problem, fix))
        elif samples.cluster is None:
            covariance[np.ix_(is_free, is_free)] = inverse
            warnings += _overdispersion_warnings(samples, share)
        else:
            sandwich, degrees_of_freedom = _sandwich(samples, inverse, scores)
            covariance[np.ix_(is_free, is_free)] = sandwich
    if is_full.any():
        fix = "Standard errors are conditional on that."
        warnings.append(Message("on_bound", f"On a bound: {height}.", fix))
    model = Regression(
        names=names,
        coefficients=x,
        covariance=covariance,
        fitted=share,
        dispersion=1.0,
        degrees_of_freedom=degrees_of_freedom,
        objective=float(nll(share).sum()),
        deviance=2 * search.cost,
        failures=failures,
    )
    return ShareFit(samples, model, scale, warnings)


def _jacobian(function: Callable[[Floats], Values], x: Floats) -> Floats:
    """A function's derivatives by central differences, with a row for each of its values."""
    differences = [function(x + step) - function(x - step) for step in _STEP * np.eye(len(x))]
    return np.asarray(np.column_stack(differences) / (2 * _STEP))


def _sandwich(samples: Samples, inverse: Floats, scores: Floats) -> tuple[Floats, float]:
    """The cluster-robust covariance, and its degrees of freedom."""
    totals = pd.DataFrame(scores).groupby(samples.cluster).sum().to_numpy()
    n_clusters, n_parameters = totals.shape
    if n_clusters <= n_parameters:
        raise InputError(
            f"there are {n_clusters} clusters, and standard errors need over {n_parameters}.",
            "Name a column with more labels, or leave out the setting 'cluster'.",
            code="insufficient_data",
            place=samples.place,
        )
    df = n_clusters - n_parameters
    return inverse @ totals.T @ totals @ inverse * n_clusters / df, float(df)


def _outlier_warnings(
    samples: Samples, share: Floats, slopes: Floats, covariance: Floats
) -> list[Message]:
    """A warning of any animal in the curve's tail that alone moves it by over a standard error.

    Its residual would not show it, since it widens the curve towards itself.
    """
    scores = slopes / share[:, None]
    influence = np.sum(scores @ covariance * scores, axis=1)
    is_odd = (samples.found > 0) & (share < _RARE) & (influence > 1)
    if not is_odd.any():
        return []
    lengths = listing((f"{x:g}" for x in np.unique(samples.length[is_odd])), 6)
    problem = f"Some {samples.state} animals lie far from the curve, and widen it: at {lengths}."
    return [Message("outlying_value", problem, "Check their lengths.")]


def _overdispersion_warnings(samples: Samples, share: Floats) -> list[Message]:
    """A warning, if the years stray from the curve by more than binomial sampling allows."""
    cells = {
        "residual": samples.found - samples.examined * share,
        "variance": samples.examined * share * (1 - share),
    }
    years = pd.DataFrame(cells).groupby(samples.year).sum()
    if (df := len(years) - 1) < 1:
        return []
    chi_square = (years["residual"] ** 2 / years["variance"]).sum()
    if chi_square < max(_OVERDISPERSED * df, scipy.stats.chi2.ppf(0.999, df)):
        return []
    problem = "The years differ by more than binomial sampling, so the intervals are too narrow."
    return [Message("overdispersed", problem, f"Give {override('cluster', 'year')}.")]


def _charts(samples: Samples, fitted: Floats) -> list[Chart]:
    """The observed and fitted shares by length, and by year if there are several."""
    sums = pd.DataFrame(
        {
            "examined": samples.examined,
            "observed": samples.found,
            "fitted": samples.examined * fitted,
            "length": samples.examined * samples.length,
            "year": samples.examined * samples.year,
        }
    )
    edges = np.linspace(samples.length.min(), samples.length.max(), _CLASSES)
    axes = [("length", "carapace length (mm)", np.digitize(samples.length, edges))]
    if np.ptp(samples.year):
        axes.append(("year", "year", samples.year.astype(np.int64)))
    charts = []
    for column, x_label, classes in axes:
        totals = sums.groupby(classes).sum()
        means = totals.div(totals["examined"], axis=0)
        x = means[column].to_numpy()
        traces = [
            Trace(x, means["observed"].to_numpy(), "dots"),
            Trace(x, means["fitted"].to_numpy()),
        ]
        caption = f"The observed (dots) and fitted (line) proportions, by {column}."
        charts.append(Chart([Panel("", traces)], x_label, f"proportion {samples.state}", caption))
    return charts
