"""Indices from measured animals, which are first added up within each sample of pots."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ispm.analyses.framework.method import MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import source_of
from ispm.analyses.indices._cpue_glm import IndexSettings, standardise, usable_rows
from ispm.analyses.statistics.sparse_glm import Factor
from ispm.errors import Message
from ispm.numerics.arrays import Floats

COLUMNS = "sample, year or date, effort (the sample's pot lifts), length, and perhaps count"


def sampled_index(
    settings: IndexSettings, rows: Records, per_animal: Callable[[Records], Floats], what: str
) -> MethodResult:
    """The standardised index, per pot lift, of the sum of `per_animal`, such as eggs."""
    named = rows.complete("sample", source_of(rows, "year"))
    rows = usable_rows(settings, named, [])
    samples = Factor.of({"year": settings.years_of(named), "sample": named.labels("sample")})
    is_usable = np.isin(list(named.sheet.rows), list(rows.sheet.rows))
    # A sample that lost some of its animals would keep all of its effort.
    named.refuse(
        ~is_usable & np.isin(samples.codes, samples.codes[is_usable]),
        None,
        "it lacks an effort or a term that other rows of its sample have.",
        "Repeat it in each.",
        code="missing",
    )
    samples = samples.where(is_usable)
    first_rows = np.unique(samples.codes, return_index=True)[1][samples.codes]
    for column in dict.fromkeys(source_of(rows, x) for x in ["effort", *settings.columns]):
        labels = rows.labels(column)
        rows.refuse(
            labels != labels[first_rows],
            column,
            "it differs from the first row of its sample.",
            "Correct it, or split the sample.",
        )
    # A sample whose pots were empty has one row, with no length.
    is_animal = ~rows.blank("length")
    amounts = np.zeros(len(rows))
    if rows.has_counts:
        unmeasured = rows.where(~is_animal & ~rows.blank(rows.count_column))
        unmeasured.refuse(
            unmeasured.counts() != 0,
            "length",
            "it is missing, though animals are counted.",
            "Fill it in, or set the count to 0.",
            code="missing",
        )
    animals = rows.where(is_animal)
    amounts[is_animal] = animals.counts() * per_animal(animals)
    is_first = first_rows == np.arange(len(rows))
    totals = samples.total(amounts)[samples.codes[is_first]]
    result = standardise(settings, rows.where(is_first), totals, what)
    row_numbers = list(rows.sheet.rows)
    for row, first in zip(row_numbers, first_rows, strict=True):
        if reason := rows.left_out.get(row_numbers[first]):
            rows.left_out[row] = reason
    warnings = [
        Message(
            "samples_lost",
            f"Rows are picked by {column}, so any sample with no such animal is lost, where it "
            "should count as 0. Any such loss overstates the index.",
            "Instead, set the other animals' count to 0.",
        )
        for column in ("sex", "length", "mature")
        if column in (*settings.by, *settings.picking_columns)
    ]
    return replace(result, warnings=[*result.warnings, *warnings])
