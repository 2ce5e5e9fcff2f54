"""Standardise the catch rates of logbooks or a survey."""

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._cpue_glm import IndexSettings, standardise, usable_rows


def catch_rate(settings: IndexSettings, logbooks: Records) -> MethodResult:
    """Standardise CPUE by a GLM, to give an index for each year."""
    rows = usable_rows(settings, logbooks, ["catch"])
    return standardise(settings, rows, rows.not_negative("catch"), "catch")


METHOD = Method(
    "Standardised catch rates",
    {"logbooks": "year or date, catch, effort, and any factors and covariates"},
    IndexSettings,
    catch_rate,
)
