"""Standardise the catch rates of logbooks or a survey."""

from ispm.analyses.method import Findings, Method
from ispm.analyses.records import Records
from ispm.analyses.standardise import IndexSettings, standardise, usable


def catch_rate(settings: IndexSettings, logbooks: Records) -> Findings:
    rows = usable(settings, logbooks, ["catch"])
    return standardise(settings, rows, rows.not_negative("catch"), "catch")


METHOD = Method(
    "Standardised catch rates",
    {"logbooks": "year or date, catch, effort, and any factors and covariates"},
    IndexSettings,
    catch_rate,
)
