"""An index of eggs per pot lift (de Lestang et al. 2012, sections 4.2 and 4.3)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from ispm.analyses.framework.length_classes import LengthIs, at_midpoints
from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import Months, months_of, whole_years
from ispm.analyses.indices._cpue_glm import IndexSettings, Weights
from ispm.analyses.indices._pot_samples import COLUMNS, sampled_index
from ispm.dynamics.selectivity import logistic
from ispm.errors import InputError, listing
from ispm.numerics.arrays import Floats, Integers
from ispm.option_names import override

_CURVES = ("l50", "l95", "double_l50", "double_l95")


class EggSettings(IndexSettings):
    """The settings of `egg_index`."""

    maturity: Literal["curve", "observed"] = Field(
        "curve", description="From l50 and l95; or 'observed', from the column mature."
    )
    fecundity_a: float = Field(1.92, gt=0, description="A batch has a * length ^ b eggs.")
    fecundity_b: float = Field(2.69, description="The power in that.")
    moult_months: Months = Field([], description="Months in which females have since moulted.")
    moult_increment: float = Field(4.0, ge=0, description="Taken off their lengths then.")
    weights: Weights = "effort"
    length_is: LengthIs = "midpoint"


def egg_index(
    settings: EggSettings, measurements: Records, maturity: Records | None = None
) -> MethodResult:
    """Standardise the eggs per pot lift, from the lengths and maturity of sampled females."""
    if maturity is None and settings.maturity == "curve":
        raise InputError(
            "The lengths at maturity are missing.",
            "Give a second table with l50 and l95, or use the column mature with "
            f"{override('maturity', 'observed')}.",
            code="missing",
        )

    if not settings.moult_months:
        settings.refuse_given("moult_increment", when="without 'moult_months'")

    notes: list[str] = []

    def eggs(animals: Records) -> Floats:
        is_female = np.ones(len(animals), bool)
        per_animal = np.zeros(len(animals))
        if "sex" in animals:
            sexes = animals.labels("sex")
            is_female = sexes == "female"
            animals.refuse(~is_female & (sexes != "male"), "sex", "it should be female or male.")
        females = animals.where(is_female)
        length, findings = at_midpoints(
            females.positive("length"), females.counts(), settings.length_is, females.name
        )
        notes.extend(findings)
        per_animal[is_female] = _seasonal_eggs(settings, females, length, maturity)
        return per_animal

    result = sampled_index(settings, measurements, eggs, "eggs")
    note = f"A batch has {settings.fecundity_a:g} * length ^ {settings.fecundity_b:g} eggs."
    return replace(result, notes=[*result.notes, note, *notes])


def _seasonal_eggs(
    settings: EggSettings, females: Records, length: Floats, maturity: Records | None
) -> Floats:
    """Each female's eggs in a season, from one batch or two."""
    if settings.moult_months:
        has_moulted = np.isin(months_of(females), settings.moult_months)
        length = np.maximum(length - settings.moult_increment * has_moulted, 0.0)
    second_batch: Floats | float = 0.0
    if maturity is not None:
        curve = _curves(maturity, _matching_rows(settings, females, maturity), length)
        if settings.maturity == "observed" or "double_l50" in maturity:
            second_batch = curve("double_")
    if settings.maturity == "curve":
        batches = curve("") + second_batch
    else:
        batches = np.where(females.yes_or_no("mature"), 1 + second_batch, 0.0)
    return np.asarray(settings.fecundity_a * length**settings.fecundity_b * batches)


def _curves(maturity: Records, rows: Integers, length: Floats) -> Callable[[str], Floats]:
    """A function that gives each female's ogive, for the prefix '' or 'double_'."""

    def curve(prefix: str) -> Floats:
        l50_column = f"{prefix}l50"
        l95_column = f"{prefix}l95"
        l50 = maturity.positive(l50_column)
        l95 = maturity.positive(l95_column)
        maturity.refuse(
            l95 <= l50, l95_column, f"it must be above {l50_column}.", "Correct one of them."
        )
        return np.asarray(logistic(length, l50[rows], l95[rows]))

    return curve


def _matching_rows(settings: EggSettings, females: Records, maturity: Records) -> Integers:
    """Each female's row of the maturity table, by the columns that the two tables share."""
    shared = [x for x in maturity.sheet.columns if x == "year" or x in females]
    keys = [x for x in shared if x not in _CURVES]

    def labels(rows: Records) -> list[tuple[object, ...]]:
        years = whole_years if rows is maturity else settings.years_of
        columns = [years(rows) if x == "year" else rows.labels(x) for x in keys]
        return list(zip(*columns, strict=True)) if keys else [()] * len(rows)

    offered = labels(maturity)
    by = listing(keys) or "any column"
    places = {key: k for k, key in reversed(list(enumerate(offered)))}
    repeated = np.array([places[key] != k for k, key in enumerate(offered)], bool)
    why = f"an earlier row does not differ from it in {by}. Give {females.name} the column that "
    maturity.refuse(repeated, None, why + "tells them apart, or pick rows with 'only'.")
    rows = np.array([places.get(key, -1) for key in labels(females)], np.int64)
    females.refuse(rows < 0, None, f"no row of {maturity.name} matches it in {by}.", "Add one.")
    maturity.without(~np.isin(np.arange(len(maturity)), rows), "no female matches them")
    return rows


METHOD = Method(
    "Egg production index",
    {
        "measurements": f"{COLUMNS}, sex and mature",
        "maturity": "l50 and l95, perhaps double_l50 and double_l95, and labels such as year",
    },
    EggSettings,
    egg_index,
    optional=1,
)
