"""The fleets, their fishing mortality, and the penalties on it."""

import math

import pandas as pd

from ispm.errors import Message, listing
from ispm.importers.gmacs.files import Fishing
from ispm.importers.gmacs.spec.curves import CurveWriter
from ispm.importers.gmacs.spec.draft import (
    HALF_LOG_TWO_PI,
    Draft,
    choice,
    plain,
    quirk,
    unsupported,
)
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import Commented, lines, number

_MEAN = "log_F_mean"
_DEVIATION = "log_F_deviation"
_FEMALE_DEVIATION = "log_female_F_deviation"


def write_fleets(draft: Draft, parameters: ParameterWriter) -> str:
    """Write the fleets, and give the formula of the retention that data are predicted with."""
    fishing = {fleet: x for fleet, x in draft.control.fishing.items() if x.log_fdev}
    if not fishing:
        raise unsupported("a model with no catches", draft.run.data.file, "Add a catch table.")
    _write_rates(draft, parameters, fishing)
    _write_handling_mortality(draft)
    curves = CurveWriter(draft, parameters)
    sexes = draft.model.sexes
    unretained = []
    for fleet, name in draft.fleets.items():
        selectivity = choice("sex", {sex: curves.selectivity(fleet, sex) for sex in sexes})
        retention = dict.fromkeys(sexes, "0")
        for sex in sexes:
            if draft.control.retention[fleet, sex].retains:
                retention[sex] = curves.curve("retention", fleet, sex)
            elif _data_read_retention(draft, fleet, sex):
                of_sex = f" * (sex == '{sex}')" if draft.has_sexes else ""
                if (curve := curves.curve("retention", fleet, sex)) != "0":
                    unretained.append(f"+ (fleet == '{name}'){of_sex} * {curve}")
        steps = sorted({season for _, season in draft.control.fishing[fleet].log_fdev})
        if any(not draft.model.is_continuous[step - 1] for step in steps):
            what = f"fishing by {fleet} in an instantaneous season"
            raise unsupported(what, draft.run.data.file, "Make the season continuous.")
        keys = {
            "label": draft.label(name),
            "driven_by": "F" if steps else None,
            "steps": steps or None,
            "relative_F": "relative_F" if steps and draft.has_sexes else None,
            "selectivity": plain(selectivity),
            "retention": plain(choice("sex", retention)),
            "discard_mortality": "handling_mortality" if steps else None,
            "closed": _closed(draft, fleet),
        }
        draft.text.block("fleets", name, keys, fleet if steps else f"{fleet}, a survey")
    curves.finish()
    if not unretained:
        return "fleet.retention"
    why = "the data see this curve, although the fleet retains nothing"
    formula = lines("fleet.retention", *(quirk(term, why) for term in unretained))
    return draft.quantity("retention_in_data", formula)


def _closed(draft: Draft, fleet: str) -> Commented | None:
    """The years after a fleet's first in which it has no catch, other than any discards."""
    rows = draft.run.data.catches
    rows = rows[rows["fleet"] == fleet]
    landed = rows[rows["part"] != "discarded"]
    fished = set((rows if landed.empty else landed)["year"].tolist())
    years = [y for y in draft.model.years if fished and y > min(fished) and y not in fished]
    return Commented(years, "from the gaps in the catches") if years else None


def _data_read_retention(draft: Draft, fleet: str, sex: str) -> bool:
    data = draft.run.data
    kinds = data.indices["series"].map(lambda series: data.index_kinds[series - 1])
    tables = [data.catches, *(x.rows for x in data.compositions)]
    rows = [x[x["part"] != "total"] for x in tables] + [data.indices[kinds == "retained"]]
    return any(((x["fleet"] == fleet) & x["sex"].isin([sex, "both"])).any() for x in rows)


def _write_rates(draft: Draft, parameters: ParameterWriter, fishing: dict[str, Fishing]) -> None:
    draft.text.topic = "Fishing mortality, in the years and steps that have a row of catch"
    control = draft.control

    def deviations(name: str, vector: str) -> bool:
        cells = [
            ({"fleet": fleet, "year": year, "season": season}, row)
            for fleet, own in fishing.items()
            for (year, season), row in getattr(own, vector).items()
        ]
        return bool(cells and parameters.vector(name, cells))

    parameters.vector(_MEAN, [({"fleet": fleet}, x.log_fbar) for fleet, x in fishing.items()])
    deviations(_DEVIATION, "log_fdev")
    draft.quantity("F", f"listed({_DEVIATION}_settings) * exp({_MEAN} + {_DEVIATION})")
    vectors = [(_DEVIATION, 0, 2, 11)]
    if draft.has_sexes:
        cells = [({"fleet": fleet}, x.log_foff) for fleet, x in fishing.items()]
        ratio = parameters.vector("log_female_F_ratio", cells)
        if deviations(_FEMALE_DEVIATION, "log_fdov"):
            ratio += f" + {_FEMALE_DEVIATION}"
            vectors.append((_FEMALE_DEVIATION, 1, 3, 12))
        draft.quantity("relative_F", f"where(sex == 'female', exp({ratio}), 1)")

    def by_fleet(column: int) -> dict[str, float]:
        return {draft.fleets[fleet]: control.fleet_weights[fleet][column] for fleet in fishing}

    def penalty(name: str, value: str, weights: dict[str, float], n: int) -> list[str]:
        """A weighted sum of squares. A fleet that has no deviations adds nothing."""
        if not control.penalty_weights[n] or not any(weights.values()):
            return []
        weight: object = 2 * control.penalty_weights[n] * next(iter(weights.values()))
        if len(set(weights.values())) > 1:
            draft.text.add(
                "tables", f"{name}_weight", {"by": "fleet", "values": weights, "default": 0}
            )
            weight = f"2 * {number(control.penalty_weights[n])} * {name}_weight"
        draft.text.block("penalties", name, {"value": value, "weight": weight}, f"penalty {n}")
        return [name]

    means = []
    for name, mean_column, square_column, n in vectors:
        stem = name.removeprefix("log_")
        total = f"sum({name}, over = [year, step])"
        count = f"max(sum(listed({name}_settings), over = [year, step]), 1)"
        means += penalty(f"mean_{stem}", lines(total, f"/ {count}"), by_fleet(mean_column), 1)
        squares = penalty(f"{stem}s", name, by_fleet(square_column), n)
        draft.numbered_penalty(n, f"{stem.replace('_', ' ')}s", squares, 0)
    draft.numbered_penalty(1, "mean of F deviations", means, 0)
    _penalise_mean_rates(draft, fishing)


def _penalise_mean_rates(draft: Draft, fishing: dict[str, Fishing]) -> None:
    ours = []
    constant = 0.0
    weight = draft.control.penalty_weights[2]
    for fleet, own in fishing.items() if weight else ():
        name = draft.fleets[fleet]
        targets = {"male": own.start, "female": own.start_ratio}
        for season in sorted({season for _, season in own.log_fdev}):
            for sex in (x for x in draft.model.sexes if targets[x] > 0):
                if own.sd <= 0:
                    fix = "Give it an sd above 0."
                    raise unsupported("a penalty on mean F with no sd", own.log_fbar.place, fix)
                rate = "F" if sex == "male" else "(F * relative_F[sex == 'female'])"
                mean = f"mean({rate}[fleet == '{name}', step == {season}], over = year)"
                value = f"log({mean} / {number(targets[sex])})"
                stem = "_".join(filter(None, [name, draft.of_sex(sex), "mean_F"]))
                ours += draft.penalty(stem, value, weight, "penalty 2", sd=own.sd)
                constant += HALF_LOG_TWO_PI + math.log(own.sd)
    draft.numbered_penalty(2, "mean F", ours, constant)


def _write_handling_mortality(draft: Draft) -> None:
    """By fleet and year. Years with no fishing take the nearest's, which projections may need."""
    rows = draft.run.data.catches
    values = rows.groupby(["fleet", "year"], sort=False)["handling_mortality"]
    # GMACS reads it from the first row of each season, and again from the first of females.
    seasons = ["fleet", "year", "season"]
    is_read = ~rows.duplicated(seasons) | (
        (rows["sex"] == "female") & ~rows.duplicated([*seasons, "sex"])
    )
    by_year = rows[is_read].pivot_table("handling_mortality", "year", "fleet", aggfunc="last")
    by_year = by_year.reindex(pd.Index(draft.model.years, name="year")).ffill().bfill()
    table = by_year.melt(value_name="handling_mortality", ignore_index=False).reset_index()
    if (by_year.nunique() == 1).all():
        table = table.drop(columns="year").drop_duplicates()
    draft.table("handling_mortality", table, default=0)
    if mixed := [f"{fleet} in {year}" for (fleet, year), x in values if x.nunique() > 1]:
        problem = (
            f"the rows of {listing(mixed)} differ in handling mortality, but GMACS has one value "
            "for each fleet and year."
        )
        fix = "Check those that were taken, in data/handling_mortality.csv."
        draft.warnings.append(Message("ambiguous", problem, fix, place=draft.run.data.file))
