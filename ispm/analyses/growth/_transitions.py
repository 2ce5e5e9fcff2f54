"""Read tags as transitions from one length bin to another, over some number of moults."""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.length_bins import BINS, Bins, midpoints
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import MonthDays, times_passed
from ispm.analyses.growth._matrix_bias import WithinBin
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Integers
from ispm.spec.document.schema import Labels

_CLASSES = ("release_class", "recapture_class")
_MAX_MOULTS = 400


class MatrixSettings(FixedParameterSettings):
    """The settings of `growth_matrix`."""

    length: Bins | None = Field(None, description=f"{BINS} By default, about 20 round ones.")
    mean_degree: int = Field(1, ge=0, le=6, description="Of the mean increment's polynomial.")
    sd_degree: int = Field(0, ge=0, le=6, description="Of its standard deviation's.")
    distribution: Literal["normal", "gamma"] = Field("normal", description="Of the increment.")
    within_bin: WithinBin = "midpoint"
    moult: Literal["always", "logistic"] = Field(
        "always", description="Whether all animals moult, or fewer as they grow."
    )
    moults_per_year: float = Field(1.0, gt=0, description="How often the matrix is applied.")
    moult_dates: MonthDays = Field(
        [], description="In place of that, the days on which it is: ['01-01', '06-01']."
    )
    steps: Labels | None = Field(
        None, description="A spec's step for each of those days, to give each its own matrix."
    )
    recapture_rate: list[float] = Field([], description="By bin at recapture, up to a factor.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.moult_dates and "moults_per_year" in self.model_fields_set:
            raise ValueError("give moult_dates or moults_per_year, not both")
        if len(set(self.moult_dates)) < len(self.moult_dates):
            raise ValueError("moult_dates has a day twice")
        if self.steps and not len(self.steps) == len(set(self.steps)) == len(self.moult_dates):
            raise ValueError("steps needs a different label for each of moult_dates")
        return self


class BinTransitions(NamedTuple):
    """Each animal's bins, and the moults between them.

    Attributes:
        season: Which matrix applies first.
        one_more: The probability that it met one moult more than `moults`.
    """

    start: Integers
    end: Integers
    season: Integers
    moults: Integers
    one_more: Floats


def default_edges(tags: Records) -> Floats:
    """The edges of about 20 bins of a round width, which span the lengths."""
    if _CLASSES[0] in tags and "release_length" not in tags:
        raise InputError(
            f"{tags.name} holds size classes, so set their bins in 'length'.",
            BINS,
            code="missing",
            place=tags.name,
        )
    sizes = np.concatenate([tags.positive(x) for x in time_at_liberty.LENGTHS])
    tags.need_contrast(sizes, 2, "length")
    widths = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel()
    width = widths[np.argmin(np.abs(np.log(widths * 20 / np.ptp(sizes))))]
    first = int(sizes.min() // width)
    last = int(sizes.max() // width)
    return Bins(first=first * width, width=width, bins=last - first + 1).all_edges


def sizes_of(tags: Records, edges: Floats) -> Floats:
    """Lengths at release and at recapture. A size class stands for its midpoint."""
    if "release_length" in tags or _CLASSES[0] not in tags:
        return np.array([tags.positive(column) for column in time_at_liberty.LENGTHS])
    classes = np.array([tags.numbers(column) for column in _CLASSES])
    for column, x in zip(_CLASSES, classes, strict=True):
        why = f"it should be a whole number from 1 to {len(edges) - 1}, the number of bins."
        tags.refuse(~np.isin(x, np.arange(1, len(edges))), column, why)
    return np.take(midpoints(edges), classes.astype(np.int64) - 1)


def bins_of(sizes: Floats, edges: Floats) -> Integers:
    """The bin of each length: -1 below the first, and the last is a plus group."""
    return np.searchsorted(edges[:-1], sizes, side="right") - 1


def moults_met(tags: Records, settings: MatrixSettings) -> tuple[Integers, Floats]:
    """The first season that each animal meets, and the number of moults expected."""
    season = np.zeros(len(tags), int)
    if settings.moult_dates:
        days = time_at_liberty.dates_of(tags)
        before, after = (times_passed(x, settings.moult_dates) for x in days)
        return before % len(settings.steps or [0]), (after - before).astype(float)
    if "moults" in tags:
        settings.refuse_given("moults_per_year", when="beside a column 'moults'")
        return season, tags.not_negative("moults")
    return season, np.round(time_at_liberty.years_at_liberty(tags) * settings.moults_per_year, 2)


def informative_tags(tags: Records, settings: MatrixSettings, edges: Floats) -> Records:
    """The recaptures that say something about the matrix. The rest are marked as unused."""
    moults = moults_met(tags, settings)[1]
    tags.refuse(
        moults > _MAX_MOULTS,
        None,
        f"it spans over {_MAX_MOULTS} moults.",
        "Check its time at liberty.",
    )
    tags = tags.without(moults == 0, "they were not at liberty over a moult")
    tags = tags.counted()
    tags = tags.without(
        sizes_of(tags, edges)[0] < edges[0], "they were released below the first bin"
    )
    tags = tags.without(sizes_of(tags, edges)[0] >= edges[-2], "they were released in the last bin")
    per_matrix = settings.mean_degree + settings.sd_degree + 2
    if settings.moult == "logistic":
        per_matrix += 2
    tags.need(per_matrix * len(settings.steps or [0]) + 1, "this matrix")
    return tags


def read_transitions(
    tags: Records, settings: MatrixSettings, start: Integers, end: Integers
) -> BinTransitions:
    """The animals' transitions, given their bins at release and at recapture."""
    season, moults = moults_met(tags, settings)
    return BinTransitions(start, end, season, moults.astype(int), np.round(moults % 1, 9))
