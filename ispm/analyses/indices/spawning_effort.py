"""Breeding stock from earlier fishing effort (de Lestang et al. 2012, equation 5.3.2)."""

from dataclasses import replace

from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import log_linear
from ispm.errors import Message
from ispm.spec.document.schema import Names


class SpawningSettings(Settings):
    """The settings of `spawning_effort`."""

    lag: int = Field(2, ge=0, description="Years from the effort to the spawning.")
    covariates: Names = Field([], description="Columns of numbers, read in the stock's year.")


def spawning_effort(settings: SpawningSettings, years: Records) -> MethodResult:
    """Fit stock = a exp(-b effort), with the effort of `lag` years before."""
    names = ("stock", "effort", settings.lag)
    result = log_linear(years, names, settings.covariates, lambda effort: (-effort, 0.0))
    if result.estimates.query("name == 'b'")["estimate"].iloc[0] <= 0:
        problem = "b is impossible: the stock does not fall with effort."
        return replace(result, warnings=[Message("impossible_estimate", problem)])
    return result


METHOD = Method(
    "Breeding stock from earlier effort",
    {"years": "year, stock, effort, and any covariates"},
    SpawningSettings,
    spawning_effort,
)
