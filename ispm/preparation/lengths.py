"""Length compositions, weighted by catch, with sample sizes from trips."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import InputError, Message
from ispm.fields.axes import as_label
from ispm.numerics.arrays import Floats
from ispm.preparation.landings import totals_at
from ispm.preparation.raw import Raw
from ispm.preparation.settings import Measurements

_CELL = ("fleet", "year", "step", "area")
SIZES = ["trips", "measured", "sample_size"]


def compositions(
    raw: Raw,
    placed: pd.DataFrame,
    landings: pd.DataFrame | None,
    edges: Floats,
    settings: Measurements,
) -> tuple[pd.DataFrame, list[Message]]:
    """A wide table of samples, and notes on how they were weighted."""
    animals = _animals(raw, placed, edges)
    available = ["trip"] if "catch" in raw and has_trips(raw) else []
    if landings is not None:
        available.append("landings")
    stages = available if settings.raise_to is None else settings.raise_to
    animals = animals.assign(raised=animals["count"], weight=1.0)
    notes = list[Message]()
    if not stages:
        settings.refuse_given("weight_a", when="on lengths that are raised to no catch")
    elif settings.weight_a is not None:
        if settings.weighs_by_sex:
            raw.records.sheet.require("sex", "which weight_a and weight_b by sex need")
        length = animals["length"].to_numpy(np.float64)
        animals = animals.assign(weight=settings.weigh(length, animals.get("sex"), raw.name))
    if "trip" in stages:
        if not has_trips(raw):
            raw.records.sheet.require("trip", "which raising lengths to trips needs")
        animals = _raised_to_trips(raw, animals, notes)
    if "landings" in stages:
        if landings is None:
            raise InputError(
                "measurements.raise_to names the landings, but there are none.",
                "Give them, or leave that stage out.",
                code="missing",
            )
        animals = _raised_to_landings(raw, animals, landings, notes)
    if stages and settings.weight_a is None:
        notes.append(
            Message(
                "equal_weights",
                "All animals are taken to weigh the same.",
                "If catches are weights, set weight_a and weight_b.",
            )
        )
    notes = notes or [
        Message("lengths_pooled", "Lengths are pooled as measured, with no weighting by catch.")
    ]

    cell = [x for x in _CELL if x in animals]
    sample = [*cell, *(["sex"] if "sex" in animals else [])]
    totals = animals.groupby(cell, sort=False)[["count", "raised"]].transform("sum")
    animals = animals.assign(scaled=animals["raised"] * totals["count"] / totals["raised"])
    table = animals[sample].drop_duplicates()
    if settings.joint_sexes:
        raw.records.sheet.require("sex", "which joint_sexes needs")
        table = table[cell].drop_duplicates().merge(table[["sex"]].drop_duplicates(), how="cross")
    table = table.sort_values(sample, key=lambda x: x.astype(str) if x.dtype == object else x)
    lines = table.reset_index(drop=True).reset_index(names="line")
    line = animals[sample].merge(lines, on=sample, how="left")["line"].to_numpy()
    counts = np.zeros((len(table), len(edges) - 1))
    bins = np.searchsorted(edges[:-1], animals["length"].to_numpy(), side="right") - 1
    np.add.at(counts, (line, bins), animals["scaled"].to_numpy())
    sized = cell if settings.joint_sexes else sample
    trips = totals_at(table, animals.drop_duplicates([*sized, "trip"]).assign(n=1), sized, "n")
    measured = totals_at(table, animals, sized, "count")
    sizes = (trips.astype(int), measured, np.minimum(trips * settings.per_trip, measured))
    if not has_trips(raw):
        settings.refuse_given("per_trip", when="without a column 'trip' or 'date'")
        sizes = (np.full(len(table), np.nan), measured, measured)
    columns = {str(as_label(edge)): x for edge, x in zip(edges[:-1], counts.T, strict=True)}
    values = pd.DataFrame({**columns, **dict(zip(SIZES, sizes, strict=True))})
    return pd.concat([table.reset_index(drop=True), values], axis=1), notes


def has_trips(raw: Raw) -> bool:
    """Whether measurements say which animals were caught together."""
    return "trip" in raw or "date" in raw


def _animals(raw: Raw, placed: pd.DataFrame, edges: Floats) -> pd.DataFrame:
    """The rows that can be binned, with their length, count, sex and the number of their trip."""
    trip = [*(["vessel"] if "vessel" in raw else []), "trip" if "trip" in raw else "date"]
    count = raw.records.count_column
    columns = {
        "length": raw.read("length", Records.positive),
        "count": raw.read(count, Records.not_negative) if count in raw else 1.0,
        "trip": raw.keys(trip) if has_trips(raw) else "",
        **({"sex": raw.read("sex")} if "sex" in raw else {}),
    }
    animals = placed.assign(**columns)
    for column in columns:
        animals = raw.complete(animals, column, " or no ".join(trip) * (column == "trip"))
    animals = raw.without(animals, animals["count"] == 0, "their count is 0")
    reason = f"they are below the first bin, of {edges[0]:g}"
    animals = raw.without(animals, animals["length"] < edges[0], reason)
    within = [x for x in ("fleet", "year", "trip") if x in animals]
    return animals.assign(trip=animals.groupby(within, sort=False).ngroup())


def _raised(animals: pd.DataFrame, within: list[str]) -> pd.DataFrame:
    """Scale each group so that it weighs its `catch`. One with none stays as it is."""
    weights = animals["raised"] * animals["weight"]
    sampled = weights.groupby([animals[x] for x in within], sort=False).transform("sum")
    return animals.assign(raised=animals["raised"] * (animals["catch"] / sampled).fillna(1.0))


def _raised_to_trips(raw: Raw, animals: pd.DataFrame, notes: list[Message]) -> pd.DataFrame:
    catch = raw.read("catch", Records.not_negative).reindex(animals.index)
    first = catch.groupby(animals["trip"]).transform("first")
    raw.refuse(
        animals.index[catch.notna() & (catch != first)],
        "catch",
        "it differs from an earlier row of its trip.",
        "Give the whole trip's catch in each.",
        code="conflict",
    )
    fleets = animals["fleet"] if "fleet" in animals else np.zeros(len(animals))
    is_weighed = first.notna().groupby(fleets, sort=False).transform("any")
    animals = raw.without(
        animals.assign(catch=first), is_weighed & ~(first > 0), "their trip has no catch"
    )
    count = animals.loc[animals["catch"].notna(), "trip"].nunique()
    trips = animals["trip"].nunique()
    notes.append(
        Message(
            "raised_to_trips", f"Lengths of {count:,} of {trips:,} trips are raised to their catch."
        )
    )
    return _raised(animals, ["trip"])


def _raised_to_landings(
    raw: Raw, animals: pd.DataFrame, landings: pd.DataFrame, notes: list[Message]
) -> pd.DataFrame:
    if "fleet" in animals and "fleet" not in landings and animals["fleet"].nunique() > 1:
        raise InputError(
            f"{raw.name} has several fleets, but the landings name none.",
            "Say whose they are, as with at = { fleet = 'commercial' } under [landings].",
            code="missing",
            place=raw.name,
        )
    cell = [x for x in _CELL if x in animals]
    stratum = [
        *cell,
        *(x for x in ("place", "calendar_year", "month") if x in animals and x in landings),
    ]
    animals = animals.assign(catch=totals_at(animals, landings, stratum, "catch"))
    is_landed = animals.groupby(cell, sort=False)["catch"].transform("max") > 0
    reason = "their block and month have no landings to weight them by"
    animals = animals.assign(catch=animals["catch"].where(is_landed))
    animals = raw.without(animals, animals["catch"] == 0, reason)
    cells = animals.drop_duplicates(cell)["catch"]
    others = "; the others have none" if cells.isna().any() else ""
    notes.append(
        Message(
            "raised_to_landings",
            f"Lengths in {cells.count():,} of {len(cells):,} cells are weighted by the landings of "
            f"their blocks and months{others}.",
        )
    )
    return _raised(animals, stratum)
