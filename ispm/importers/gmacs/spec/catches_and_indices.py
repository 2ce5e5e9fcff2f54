"""The data sets that have one value to a row."""

import numpy as np
import pandas as pd

from ispm.errors import InputError, Message
from ispm.importers.gmacs.spec.draft import HALF_LOG_TWO_PI, Draft, unless, unsupported
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import number

_VARIANCE = "log(1 + {} ^ 2)"
_PARTS = {"retained": "landed", "discarded": "discarded", "total": "total"}


def part_caught(part: str, retention: str) -> str:
    """The factor that takes one part of the animals that are caught."""
    return {"retained": f" * {retention}", "discarded": f" * (1 - {retention})", "total": ""}[part]


def common(draft: Draft, rows: pd.DataFrame, *columns: str) -> list[str]:
    """The words for a name: those labels that all the rows share."""
    words = []
    for column in columns:
        label, *others = rows[column].unique()
        if column == "fleet" and not others:
            words.append(draft.fleets[label])
        elif column in draft.states and not others and label not in ("both", "all"):
            words.append(label)
    return words


def data_file(draft: Draft, name: str, rows: pd.DataFrame, labels: list[str]) -> object:
    """The key `data`, for a table whose rows may share their labels."""
    path = draft.file(f"data/{name}.csv", rows)
    return {"file": path, "repeats": True} if rows.duplicated(labels).any() else path


def write_catches(draft: Draft, retention: str) -> None:
    catches = draft.run.data.catches
    for table, emphasis in enumerate(draft.control.catch_emphasis, start=1):
        rows = catches[catches["table"] == table]
        rows = rows.assign(value=rows["value"] * rows["multiplier"])
        has_both = ((rows["value"] > 0) & (rows["effort"] > 0)).any()
        stands_in = (rows["value"] == 0) & (rows["effort"] > 0)
        # The rows that link effort to F stay together, whatever their units.
        columns = ["part"] if stands_in.any() else ["part", "unit"]
        kinds = rows[(rows["value"] > 0) | stands_in].groupby(columns, sort=False)
        if stands_in.any() and (not has_both or len(kinds) > 1 or rows["fleet"].nunique() > 1):
            place = f"{draft.run.data.file}, line {rows['line'][stands_in].iloc[0]}"
            if not has_both:
                problem = "it has effort but no catch, and no row of its table has both."
                raise InputError(problem, "Give it a catch, or an effort of 0.", place=place)
            what = "effort in place of a catch in a table of several fleets or parts"
            raise unsupported(what, place, "Give each a table of its own.")
        ours = [_write_catch(draft, own, emphasis, retention, table) for _, own in kinds]
        constant = (HALF_LOG_TWO_PI + np.log(np.log1p(rows["cv"].to_numpy(float) ** 2)) / 2).sum()
        published = draft.published("catches", table - 1)
        draft.component(f"Catch table {table}", ours, emphasis * constant, published)


def _write_catch(
    draft: Draft, rows: pd.DataFrame, emphasis: float, retention: str, table: int
) -> str:
    part, unit = rows[["part", "unit"]].iloc[0]
    is_weighed = unit == "biomass"
    name = draft.name(*common(draft, rows, "fleet", "sex"), part, "catch" if is_weighed else unit)
    needs_effort = (rows["value"] == 0).any()
    labels = ["year", "season", "fleet", "sex"]
    weight = " * weight" * is_weighed
    if has_both_units := rows["unit"].nunique() > 1:
        units = rows[labels].assign(is_weighed=(rows["unit"] == "biomass") * 1).drop_duplicates()
        if units.duplicated(labels).any() or rows["sex"].nunique() > 1:
            what = "effort in place of a catch in a table whose sexes or repeats differ in unit"
            place = f"{draft.run.data.file}, line {rows['line'].iloc[0]}"
            raise unsupported(what, place, "Give each a table of its own.")
        units = units.drop(columns=["fleet", "sex"])
        weight = f" * where({draft.table(f'{name}_is_weighed', units, default=1)}, weight, 1)"
    rows = rows[[*labels, "value", "cv", *(["effort"] if needs_effort else [])]]
    rows = rows.assign(value=rows["value"].where(rows["value"] > 0))
    keys: dict[str, object] = {
        "kind": "catch",
        "label": draft.label(name),
        "data": data_file(draft, name, rows, labels),
    }
    if not has_both_units:
        keys["unit"] = draft.units.weight if is_weighed else draft.units.numbers
    if (retention == "fleet.retention" or part == "total") and not has_both_units:
        keys |= {"part": _PARTS[part], "measure": None if is_weighed else "numbers"}
    else:
        caught = f"(deaths.landed + deaths.discarded){part_caught(part, retention)}"
        keys["predicted"] = caught + weight
    keys["effort"] = "data.effort" if needs_effort else None
    keys["sd"] = f"sqrt({_VARIANCE.format('data.cv')})"
    keys["weight"] = unless(1, emphasis)
    draft.text.block("observations", name, keys, f"catch table {table}")
    return name


class IndexWriter:
    """Writes the indices, and each catchability and extra cv when it is first needed."""

    def __init__(self, draft: Draft, parameters: ParameterWriter, retention: str) -> None:
        self.draft = draft
        self.parameters = parameters
        self.retention = retention
        self._written: dict[tuple[str, int], str] = {}

    def catchability(self, series: int) -> str:
        source = self.draft.control.catchability[series - 1].copies or series
        row = self.draft.control.catchability[source - 1].parameter
        if ("q", source) not in self._written and row is not None:
            self.draft.text.topic = "Catchability and extra cv, by GMACS's index series"
            name = self.parameters.yearly(f"q_{source}", row, self.draft.years, scale="log")
            self._written["q", source] = name
        return self._written["q", source]

    def _extra_cv(self, source: int) -> str:
        row = self.draft.control.extra_cv[source - 1].parameter
        if ("cv", source) not in self._written and row is not None:
            self._written["cv", source] = self.parameters.yearly(
                f"extra_cv_{source}", row, self.draft.years
            )
        return self._written["cv", source]

    def write(self) -> None:
        draft = self.draft
        control = draft.control
        indices = draft.run.data.indices
        sources = [x.copies or n for n, x in enumerate(control.extra_cv, start=1)]
        indices = indices.assign(
            extra_cv=[sources[n - 1] for n in indices["extra_cv"]],
            is_of_all=indices["maturity"] == "all",
        )
        is_late = (indices["year"] > draft.model.last_year) & (indices["timing"] > 0)
        if is_late.any() and draft.model.durations[-1, 0]:
            problem = (
                "an index of the year after the last has a timing above 0, but that year has no "
                "mortality. It is compared with the stock as the year starts."
            )
            place = f"{draft.run.data.file}, line {indices['line'][is_late].iloc[0]}"
            draft.warnings.append(Message("assumed", problem, place=place))
        indices["timing"] = indices["timing"].mask(is_late, 0)
        for series in range(1, len(control.catchability) + 1):
            rows = indices[indices["series"] == series]
            kinds = rows.groupby(["extra_cv", "unit", "is_of_all"], sort=False)
            ours = [self._write_index(series, own, is_split=len(kinds) > 1) for _, own in kinds]
            draft.component(f"Index {series}", ours, 0, draft.published("indices", series - 1))

    def _write_index(self, series: int, rows: pd.DataFrame, *, is_split: bool) -> str:
        draft = self.draft
        settings = draft.control.catchability[series - 1]
        first = rows.iloc[0]
        words = common(draft, rows, "fleet", "sex", "maturity")
        name = draft.name(*words, "index", series, f"from_{rows['year'].min()}" if is_split else "")
        labels = ["year", "season", "fleet", "sex", *([] if first["is_of_all"] else ["maturity"])]
        if "maturity" in labels and "maturity" not in draft.states:
            if (rows["maturity"] != "mature").any():
                place = f"{draft.run.data.file}, line {first['line']}"
                raise unsupported("an index of immature crab in a model of one state", place)
            share = " * share_mature"
        else:
            share = ""
        keys: dict[str, object] = {
            "kind": "index",
            "label": draft.label(name),
            "data": data_file(draft, name, rows[[*labels, "value", "cv"]], labels),
        }
        part = "retained" if draft.run.data.index_kinds[series - 1] == "retained" else "total"
        is_weighed = first["unit"] == "biomass"
        timing = self._timing(name, rows, labels)
        has_own_rates = draft.has_sexes and any(
            draft.control.fishing[fleet].log_fdev for fleet in rows["fleet"]
        )
        is_usual = part == "total" or self.retention == "fleet.retention"
        if is_usual and not (share or has_own_rates or rows["timing"].max() > 1):
            measure = None if is_weighed else "numbers"
            keys |= {"part": _PARTS[part], "measure": measure, "timing": timing}
        else:
            seen = f"fleet.selectivity{part_caught(part, self.retention)}{share}"
            elapsed = timing if isinstance(timing, str) else number(timing)
            survival = f" * exp(-{elapsed} * deaths.Z)" if timing else ""
            keys["predicted"] = f"before(deaths) * {seen}{' * weight' * is_weighed}{survival}"
        keys["catchability"] = self.catchability(series)
        own = _VARIANCE.format("data.cv")
        own += "" if settings.weight == 1 else f" / {number(settings.weight)}"
        keys["sd"] = f"sqrt({own} + {_VARIANCE.format(self._extra_cv(first['extra_cv']))})"
        keys["weight"] = unless(1, settings.emphasis)
        draft.text.block("observations", name, keys, f"index series {series}")
        return name

    def _timing(self, name: str, rows: pd.DataFrame, labels: list[str]) -> float | str:
        """The share of its step's deaths that have passed: a number, or else a table."""
        if rows["timing"].nunique() == 1:
            return float(rows["timing"].iloc[0])
        for columns in (["year"], labels):
            table = rows[[*columns, "timing"]].drop_duplicates()
            if not table.duplicated(columns).any():
                usual = float(rows["timing"].median())
                return self.draft.table(f"{name}_timing", table, default=usual)
        place = f"{self.draft.run.data.file}, line {rows['line'].iloc[0]}"
        what = "a series with two timings in one season"
        raise unsupported(what, place, "Give each a series of its own.")
