"""Settlement from breeding stock and the environment (de Lestang et al. 2012, section 5.3)."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.statistics.annual_series import log_linear
from ispm.spec.document.schema import Names


class StockRecruitmentSettings(Settings):
    """The settings of `stock_recruitment`."""

    model: Literal["power", "ricker"] = Field("power", description="a S^b, or a S exp(-b S).")
    lag: int = Field(0, ge=0, description="Years from the stock to its recruits.")
    covariates: Names = Field([], description="Columns of numbers, read in the recruits' year.")


def stock_recruitment(settings: StockRecruitmentSettings, years: Records) -> MethodResult:
    """Fit a power or Ricker stock-recruitment curve, with environmental covariates."""
    is_power = settings.model == "power"
    result = log_linear(
        years,
        ("recruits", "stock", settings.lag),
        settings.covariates,
        lambda stock: (np.log(stock), 0.0) if is_power else (-stock, np.log(stock)),
    )
    b = result.estimates.query("name == 'b'")
    is_significant = bool((b["lower"] * b["upper"] > 0).all())
    what = "Recruitment" if is_power else "Recruitment per unit of stock"
    verb = "depends" if is_significant else "does not clearly depend"
    note = f"{what} {verb} on the stock (5% level)."
    return replace(result, notes=[*result.notes, note])


METHOD = Method(
    "Stock, recruitment and environment",
    {"years": "year, stock, recruits, and any covariates"},
    StockRecruitmentSettings,
    stock_recruitment,
)
