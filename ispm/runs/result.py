"""The labelled results of a run."""

import math
import platform
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import scipy
import xarray as xr

import ispm
from ispm.errors import as_message
from ispm.source_code import code_identity
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.staleness import STALE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted or evaluated model: what `fit` or `evaluate` gives, and `load` reads back.

    Attributes:
        summary: The verdict, the objective and its components, warnings and timings.
        parameters: A row for each parameter: its labels, `estimate`, `se` and `at_bound`.
        series: A row for each output, year and area, zone or total: `estimate`, `se`, `unit`.
            Both have the ends of a 95% interval, `lower_95` and `upper_95`.
        observations: Each observed value with its prediction and residual.
        curves: Growth, movement, selectivity and retention, in the first and last years.
        covariance: Of the parameters that are estimated and not on a bound, on their natural
            scale; None unless the fit converged and has standard errors.
        document: The resolved spec and its tables, which ispm refits from. Its form may change.
    """

    summary: dict[str, Any]
    parameters: pd.DataFrame
    series: pd.DataFrame
    observations: pd.DataFrame
    curves: pd.DataFrame
    covariance: xr.DataArray | None
    document: ResolvedSpec = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the fit passed every check of convergence."""
        return self.summary["converged"] is True

    @property
    def objective(self) -> float:
        """The negative log-likelihood, with priors and penalties; NaN if it is not finite."""
        value = self.summary["objective"]
        return float("nan" if value is None else value)

    @property
    def figures(self) -> list[str]:
        """The names of its figures, for `plot`."""
        from ispm.reporting import plots

        return list(plots.charts_of(self))

    def plot(self, name: str) -> "Figure":
        """One of its `figures`, such as "legal_biomass", as a matplotlib figure."""
        from ispm.reporting import plots

        return plots.plot(plots.charts_of(self), name, self.summary)

    def _repr_html_(self) -> str:
        from ispm.reporting import notebook

        return notebook.fit_html(self)

    def __repr__(self) -> str:
        stale = "".join(
            f" {text}" for text in self.summary["warnings"] if as_message(text).code == STALE
        )
        return f"<ispm.Fit of {self.summary['name']}: {verdict(self.summary)}{stale}>"


def without_bulk(fit: Fit, *, to_rerun: bool = False) -> Fit:
    """A fit without its bulk, to pass between the processes of a batch.

    Args:
        to_rerun: Keep the input tables and the covariance, which a refit starts from.
    """
    light = replace(fit, observations=fit.observations.iloc[:0], curves=fit.curves.iloc[:0])
    if to_rerun:
        return light
    return replace(light, covariance=None, document=replace(fit.document, files={}))


def versions() -> dict[str, str]:
    """The versions in memory, which after an upgrade are not those on disk."""
    return {
        "python": platform.python_version(),
        "ispm": ispm.__version__,
        "ispm_source": code_identity(),
        **{module.__name__: module.__version__ for module in (jax, np, scipy)},
    }


def finite(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def verdict(summary: dict[str, Any]) -> str:
    """Whether a run can be trusted, in a sentence."""
    reasons = "; ".join(summary["failures"])
    if summary["command"] == "evaluate":
        return f"Failed: {reasons}." if reasons else "Evaluated at the starting values, not fitted."
    return "Converged." if summary["converged"] else f"Not converged: {reasons}."
