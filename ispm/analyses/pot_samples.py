"""Indices from measured animals, which are first added up within each sample of pots."""

from collections.abc import Callable

import numpy as np

from ispm.analyses.factors import Factor
from ispm.analyses.method import Findings
from ispm.analyses.records import Records
from ispm.analyses.seasons import source_of, years_of
from ispm.analyses.standardise import IndexSettings, standardise, usable
from ispm.numerics.arrays import Floats

COLUMNS = "sample, year or date, effort (the sample's pot lifts), length, and perhaps count"


def sampled_index(
    settings: IndexSettings, rows: Records, worth: Callable[[Records], Floats], what: str
) -> Findings:
    """The index of the sum of what each animal is `worth`, per pot lift."""
    rows = usable(settings, rows, ["sample"])
    years = years_of(rows, settings.season_start)
    samples = Factor.of({"year": years, "sample": rows.labels("sample")})
    firsts = np.unique(samples.codes, return_index=True)[1][samples.codes]
    for column in dict.fromkeys(source_of(rows, x) for x in ["effort", *settings.columns]):
        labels = rows.labels(column)
        why = "it differs from the first row of its sample. Correct it, or split the sample."
        rows.refuse(labels != labels[firsts], column, why)
    # A sample whose pots were empty has one row, with no length.
    is_animal, amounts = ~rows.blank("length"), np.zeros(len(rows))
    if "count" in rows:
        unmeasured = rows.where(~is_animal & ~rows.blank("count"))
        why = "it is missing, though animals are counted. Fill it in, or set the count to 0."
        unmeasured.refuse(unmeasured.numbers("count") != 0, "length", why)
    animals = rows.where(is_animal)
    amounts[is_animal] = animals.not_negative("count", 1.0) * worth(animals)
    is_first = firsts == np.arange(len(rows))
    totals = samples.total(amounts)[samples.codes[is_first]]
    found = standardise(settings, rows.where(is_first), totals, what)
    numbers = list(rows.sheet.rows)
    for row, first in zip(numbers, firsts, strict=True):
        if reason := rows.left_out.get(numbers[first]):
            rows.left_out[row] = reason
    return found
