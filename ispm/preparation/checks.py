"""Warnings about raw records, and about what had to be assumed in preparing them."""

from collections.abc import Iterator

import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import Message, listing
from ispm.preparation.landings import AMOUNTS, RULES_BY_DAYS, RULES_WITHOUT_LOGBOOKS, cut_short
from ispm.preparation.lengths import has_trips
from ispm.preparation.raw import Raw
from ispm.preparation.settings import PrepareSettings


def repeated_rows(raw: Raw) -> Iterator[Message]:
    """A warning, if any row is the same as an earlier one."""
    if repeats := raw.index[raw.texts.duplicated()].tolist():
        yield Message(
            "repeated_rows",
            f"row {listing(repeats, 6)} repeats an earlier row in every column.",
            "All are kept: delete any that were entered twice.",
            place=raw.name,
        )


def unplaced_landings(raw: Raw, lost: pd.DataFrame) -> Iterator[Message]:
    """A warning, if any landings were left out without the settings having asked."""
    if len(lost):
        yield Message(
            "landings_left_out",
            f"the catch is understated: {len(lost):,} rows, with a catch of "
            f"{lost['catch'].sum():,.6g}, could not be placed.",
            "See left_out.csv.",
            place=raw.name,
        )


def landing_warnings(
    raw: Raw,
    lines: pd.DataFrame,
    catch: pd.DataFrame,
    logbooks: pd.DataFrame | None,
    settings: PrepareSettings,
) -> Iterator[Message]:
    """Warnings about the landings, given their split `lines` and the table of `catch`."""
    for name in (x for x in AMOUNTS if x in lines):
        if len(blank := raw.index[raw.records.blank(name) & raw.index.isin(lines.index)]):
            yield Message(
                "blank_amounts",
                f"{raw.name} has no {name} in row {listing(blank, 6)}, so {name} is understated.",
                place=raw.name,
            )
    yield from repeated_rows(raw)
    if lines["rule"].isin(RULES_BY_DAYS).any():
        yield Message(
            "split_by_days",
            "Some monthly returns have no logbooks to split them, so are spread over all the "
            "days of their month.",
            "If the fishery was closed on some of those, give dates.",
        )
    by_year = catch.groupby("year")["catch"].sum()
    if len(empty := by_year.index[by_year == 0]):
        yield Message(
            "years_without_landings",
            f"There are no landings in {listing(empty)}, so the catch is 0.",
        )
    yield from cut_short(lines)
    is_logged = not lines["rule"].isin(RULES_WITHOUT_LOGBOOKS).all()
    if is_logged and "effort" in lines and logbooks is not None and "effort" not in logbooks:
        yield Message(
            "effort_split_as_catch",
            "The logbooks have no column 'effort', so effort is split as catch is, and the parts "
            "of a return share one catch rate.",
        )
    if "date" in raw and not settings.landings.monthly:
        days = raw.read("date", Records.dates).dropna().dt.day
        if len(days) >= 12 and (days.nunique() == 1 or days.min() >= 28):
            yield Message(
                "dates_look_monthly",
                "its dates are alike in their day of the month.",
                "If they stand for whole months, set landings.monthly = true.",
                place=raw.name,
            )


def measurement_warnings(
    raw: Raw, placed: pd.DataFrame, settings: PrepareSettings
) -> Iterator[Message]:
    """Warnings about measurements that have no dates."""
    if not has_trips(raw):
        yield Message(
            "sample_size_without_trips",
            "it has no column 'trip' or 'date', so each sample_size is the number of animals "
            "measured, which overstates the precision of animals that were caught together.",
            "Add a column 'trip', or tune the sample sizes by reweighting the fit.",
            place=raw.name,
        )
    if settings.step and "step" not in placed:
        yield Message(
            "lengths_without_steps",
            "it has no column 'date', 'month' or 'step', so each sample is of a whole season.",
            place=raw.name,
        )
