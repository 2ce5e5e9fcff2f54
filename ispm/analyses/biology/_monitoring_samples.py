"""Read monitoring samples: the animals examined, and those in some state, by year and length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.length_classes import LengthIs, at_midpoints
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import SeasonSettings, source_of
from ispm.analyses.statistics.maximum_likelihood import MLEParameter
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Values
from ispm.option_names import override

_MOST_BLANK = 0.1  # The share of rows.


class ShareSettings(SeasonSettings):
    """The settings of a share at length."""

    length_is: LengthIs = "midpoint"
    cluster: str | None = Field(
        None, description="A column, such as trip or year, whose animals are not independent."
    )


@dataclass(frozen=True)
class Samples:
    """Animals added up by year, length and cluster.

    Attributes:
        state: The column that says whether an animal is in the state, such as "white".
        found: How many of those `examined` were in it.
    """

    place: str
    state: str
    year: Floats
    length: Floats
    cluster: Floats | None
    examined: Floats
    found: Floats
    notes: Sequence[str]
    warnings: Sequence[Message]

    @property
    def middle_year(self) -> float:
        """The year at which the curve's parameters are estimated."""
        return float(np.average(self.year, weights=self.examined))

    @property
    def end_years(self) -> list[int]:
        """The first and last years."""
        return sorted({int(self.year.min()), int(self.year.max())})

    @property
    def length_range(self) -> float:
        return float(np.ptp(self.length))

    def trend(self) -> MLEParameter:
        """The parameter for the yearly change in a length."""
        fastest = self.length_range / np.ptp(self.year)
        return MLEParameter(0.0, -fastest, fastest)


def read_samples(settings: ShareSettings, animals: Records, state: str, has_trend: bool) -> Samples:
    """The samples, from a row for each animal or from totals."""
    has_years = has_trend or source_of(animals, "year") in animals
    if source_of(animals, "year") not in animals and has_trend:
        raise _no_trend_error(animals, "there is no column 'year' or 'date'")
    keys = ["length", "year"] if has_years else ["length"]
    keys += [settings.cluster] if settings.cluster else []
    animals = animals.complete(*(source_of(animals, x) for x in keys))
    animals, examined, found, warnings = _tallies(animals, state)
    years = settings.years_of(animals) if has_years else np.zeros(len(animals))
    lengths, notes = at_midpoints(
        animals.positive("length"), examined, settings.length_is, animals.name
    )
    clusters: Values = 0
    if settings.cluster:
        labels = years if settings.cluster == "year" else animals.labels(settings.cluster)
        # A trip's number may start again each year.
        clusters = pd.MultiIndex.from_arrays([years, labels]).factorize()[0]
    rows = pd.DataFrame({"year": years, "length": lengths, "cluster": clusters})
    rows = rows.assign(examined=examined, found=found)
    cells = rows.groupby(["year", "length", "cluster"], as_index=False).sum().astype(float)
    if found.any():
        if has_trend and len(np.unique(years[found > 0])) < 2:
            raise _no_trend_error(animals, f"only one year has any that are {state}")
        animals.need_contrast(lengths, 4, "length")
        if (found == examined).all():
            raise InputError(
                f"there is no contrast, since every animal is {state}.",
                "Give the other animals of the samples too.",
                code="insufficient_data",
                place=animals.name,
            )
    return Samples(
        place=animals.name,
        state=state,
        year=cells["year"].to_numpy(),
        length=cells["length"].to_numpy(),
        cluster=cells["cluster"].to_numpy() if settings.cluster else None,
        examined=cells["examined"].to_numpy(),
        found=cells["found"].to_numpy(),
        notes=notes,
        warnings=warnings,
    )


def _no_trend_error(animals: Records, why: str) -> InputError:
    return InputError(
        f"a trend cannot be estimated, since {why}.",
        f"Add years, or give {override('trend', 'none')}.",
        code="insufficient_data",
        place=animals.name,
    )


def _tallies(animals: Records, state: str) -> tuple[Records, Floats, Floats, list[Message]]:
    """The usable rows, their animals examined and in the state, and any warning of blanks."""
    has_totals = f"n_{state}" in animals
    column = f"n_{state}" if has_totals else state
    n_rows = len(animals)
    n_blank = animals.blank(column).sum()
    animals = animals.complete(column)
    if has_totals:
        animals = animals.complete("n_examined")
        animals = animals.without(animals.whole("n_examined") == 0, "none were examined")
        examined = animals.whole("n_examined")
        found = animals.whole(column)
        animals.refuse(found > examined, column, "it is more than n_examined.")
    else:
        animals = animals.counted()
        examined = animals.counts()
        found = examined * animals.yes_or_no(column, f"Call totals n_examined and n_{state}.")
    animals.need(1, "a share")
    place = animals.sheet.place(None, column)
    problem = f"{n_blank:,} of {n_rows:,} rows are blank, and were left out."
    fix = f"If a blank means not {state}, write 0: without those rows, the share is too high."
    if n_blank and not has_totals and found.all():
        raise InputError(problem, fix, code="missing", place=place)
    is_many = n_blank > max(2, _MOST_BLANK * n_rows)
    warnings = [Message("blank_state", problem, fix, place=place)] if is_many else []
    return animals, examined, found, warnings
