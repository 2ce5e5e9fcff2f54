"""Warnings about raw records, and about what had to be assumed in preparing them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispm.analyses.framework.length_classes import LengthClasses
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.unread_columns import SEX_HEADING, unread_column_warnings
from ispm.errors import Message, listing
from ispm.fields.labels import fold
from ispm.numerics.arrays import Floats
from ispm.option_names import override
from ispm.preparation.landings import AMOUNTS, RULES_BY_DAYS, RULES_WITHOUT_LOGBOOKS, cut_short
from ispm.preparation.lengths import has_trips
from ispm.preparation.raw import Raw
from ispm.preparation.settings import PrepareSettings

_FEWEST_CLASSES = 4
_FINEST_CLASS = 1 / 5  # Of a bin. Finer classes may straddle its edges.


def doubts(raw: Raw) -> Iterator[Message]:
    """Warnings of suspect values, and of unread columns that would change what the rows mean."""
    records = raw.records
    if raw.role != "areas":
        yield from unread_column_warnings(records, records.left_out, f"{raw.role}.")
    yield from records.doubts(records.left_out)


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
        rows = "1 row" if len(lost) == 1 else f"{len(lost):,} rows"
        yield Message(
            "landings_left_out",
            f"the catch is understated: {rows}, with a catch of "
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


def binning_warnings(raw: Raw, edges: Floats) -> Iterator[Message]:
    """Warnings of lengths that do not suit the bins: in another unit, or in other classes."""
    used = raw.records.where(~raw.index.isin(list(raw.records.left_out)))
    lengths, counts = used.numbers("length"), used.counts()
    place = used.sheet.place(None, "length")
    if (above := np.average(lengths >= edges[-1], weights=counts)) > 0.5:
        yield Message(
            "lengths_outside_bins",
            f"{above:.0%} of the animals are above the last bin, which ends at {edges[-1]:g}, and "
            "are added to it.",
            "Check that the lengths and the bins are in one unit.",
            place=place,
        )
    classes = LengthClasses.of(lengths, counts)
    distinct = len(np.unique(lengths))
    is_grouped = distinct >= _FEWEST_CLASSES and counts.sum() > 3 * distinct
    if not is_grouped or classes.width <= _FINEST_CLASS * np.diff(edges).min():
        return
    # A class lies within one bin if each edge is its own lower edge, or is between two midpoints.
    inner = edges[:-1][(edges[:-1] >= lengths.min()) & (edges[:-1] <= lengths.max())]
    if not (classes.fit(inner).all() or (classes.offset(inner) >= 0.25).all()):
        yield Message(
            "classes_straddle_bins",
            f"its lengths are in classes {classes.width:.4g} wide, which straddle the bins. Each "
            "class was put wholly in one bin.",
            "Choose bins whose edges are those of the classes.",
            place=place,
        )


def measurement_warnings(
    raw: Raw, placed: pd.DataFrame, settings: PrepareSettings
) -> Iterator[Message]:
    """Warnings about measurements that have no sex or no dates."""
    sheet = raw.records.sheet
    for column in () if "sex" in raw else raw.records.unread_columns:
        if SEX_HEADING.fullmatch(fold(column)):
            rename = override(f"measurements.rename.{sheet.heading(column)}", "sex")
            yield Message(
                "unread_sex",
                "it looks like the sex, but was not read, so the samples have none.",
                f"If it is, give {rename}.",
                place=sheet.place(None, column),
            )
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
