"""The spec as it is being written: its text, its tables and the parts of its objective."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ispm.charts import capitalised
from ispm.errors import InputError, Message
from ispm.fields.axes import Label, as_label
from ispm.importers.gmacs.files import Run
from ispm.importers.gmacs.spec.units import units_of
from ispm.importers.spec_text import Commented, SpecText, number
from ispm.importers.translation import Component

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
QUIRK = "GMACS quirk:"
Spans = tuple[tuple[int, int], ...]


def quirk(text: str, why: str) -> str:
    """A line of a formula that does as GMACS does, and that may be deleted."""
    return f"{text}  # {QUIRK} {why}"


def quirky(value: object, why: str) -> Commented:
    """The value of a key that does as GMACS does, and that may be deleted."""
    return Commented(value, f"{QUIRK} {why}")


def unsupported(what: str, place: str, fix: str = "") -> InputError:
    return InputError(f"ispm cannot import {what}.", fix, code="unsupported", place=place)


def choice(axis: str, formulas: Mapping[str, str]) -> str:
    """A formula that is each of several, by the labels of an axis."""
    *others, (_, formula) = formulas.items()
    last = formula
    for label, own in reversed(others):
        if own != last:
            formula = f"where({axis} == '{label}', {own}, {formula})"
    return formula


def plain(formula: str) -> float | str:
    """A formula as a number, if that is all that it is."""
    return float(formula) if formula in ("0", "1") else formula


def unless(default: float, value: float) -> float | None:
    """A key's value, or None to leave out a key that has its default."""
    return None if value == default else value


@dataclass
class Draft:
    """What the parts of the translation share.

    Attributes:
        fleets: ispm's name for each of GMACS's fleets.
        states: The labels of each axis of the stock other than length, if it has several.
        has_next_start: Whether there are data at the start of the year after the last.
        next_fleets: The fleets that have such data.
    """

    run: Run
    text: SpecText = field(default_factory=SpecText)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    components: list[Component] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.model = model = self.run.dimensions
        self.control = self.run.control
        self.has_sexes = len(model.sexes) == 2
        states = {"sex": model.sexes, "maturity": model.maturities, "shell": model.shells}
        self.states = {axis: labels for axis, labels in states.items() if len(labels) > 1}
        self.lengths: list[Label] = [as_label(edge) for edge in model.edges[:-1].round(9)]
        data = self.run.data
        dated = [data.indices, *(table.rows for table in data.compositions)]
        self.next_fleets = {f for x in dated for f in x["fleet"][x["year"] > model.last_year]}
        self.has_next_start = bool(self.next_fleets)
        self.years = model.years_and_next if self.has_next_start else model.years
        self.fleets = _fleet_names(model.fleets)
        self.units = units_of(self.run)
        self.warnings += filter(None, [self.units.warning])
        self._taken: set[str] = set()
        self._yearly = {"year"}
        self._groupings: dict[tuple[tuple[int, str], ...], str] = {}

    def name(self, *words: object) -> str:
        """A name that is not yet taken, from some words."""
        stem = "_".join(str(word) for word in words if word not in ("", None))
        candidates = (stem if n == 1 else f"{stem}_{n}" for n in range(1, len(self._taken) + 2))
        name = next(x for x in candidates if x not in self._taken)
        self._taken.add(name)
        return name

    def label(self, name: str) -> str:
        """The label of a fleet or a data set: its name in words, with GMACS's for its fleet."""
        words = name
        for fleet, ours in sorted(self.fleets.items(), key=lambda x: len(x[1])):
            if f"{name}_".startswith(f"{ours}_"):
                words = fleet + name.removeprefix(ours)
        return capitalised(words.replace("_", " ").strip() or name)

    def of_sex(self, sex: str) -> str:
        """The word for a sex in a name, which a model of one sex does without."""
        return sex if self.has_sexes and sex != "both" else ""

    def edge(self, length_class: int) -> str:
        """The lower edge of a class, counted from 1."""
        return number(float(self.lengths[length_class - 1]))

    def quantity(self, name: str, formula: str, comment: str = "") -> str:
        """Define a name."""
        value = plain(formula)
        self.text.add("quantities", name, Commented(value, comment) if comment else value)
        if self.is_yearly(formula):
            self.note_yearly(name)
        return name

    def note_yearly(self, name: str) -> None:
        self._yearly.add(name)

    def is_yearly(self, formula: str) -> bool:
        return not self._yearly.isdisjoint(re.findall(r"\w+", formula))

    def file(self, path: str, frame: pd.DataFrame) -> str:
        """Keep a table, in ispm's words and without the axes that the model lacks."""
        absent = [axis for axis in ("sex", "maturity", "shell") if axis not in self.states]
        frame = frame.drop(columns=absent, errors="ignore").rename(columns={"season": "step"})
        if "fleet" in frame:
            frame = frame.assign(fleet=frame["fleet"].map(self.fleets))
        self.tables[path] = frame.reset_index(drop=True)
        return path

    def table(
        self,
        name: str,
        frame: pd.DataFrame,
        folder: str = "data",
        comment: str = "",
        *,
        default: float | None = None,
        text: SpecText | None = None,
    ) -> str:
        """Declare a table that formulas may read, in model.toml or in another text."""
        keys = {} if default is None else {"default": default}
        path = self.file(f"{folder}/{name}.csv", frame)
        if "year" in frame:
            self.note_yearly(name)
            if frame["year"].max() > self.model.last_year:
                keys["ahead"] = 1
        value = {"file": path, **keys} if keys else path
        (text or self.text).add("tables", name, Commented(value, comment) if comment else value)
        return name

    def by_length(self, rows: Iterable[tuple[Mapping[str, object], np.ndarray]]) -> pd.DataFrame:
        """A wide table, from each row's labels and its values by class."""
        headings = [str(length) for length in self.lengths]
        return pd.DataFrame([{**x, **dict(zip(headings, row, strict=False))} for x, row in rows])

    def in_block(self, spans: Spans, block: int, years: range) -> str | None:
        """The test that a year is in one of some blocks; None if none of those years is."""
        if block not in blocks_by_year(spans, years).values():
            return None
        labels = {year: _label(spans[k]) for year, k in blocks_by_year(spans, self.years).items()}
        last, after = self.model.last_year, self.model.last_year + 1
        if after in years and last in labels:
            # In no group, that year would stay in the block of the year before.
            labels.setdefault(after, "base")
        elif after not in years and labels.get(after) != labels.get(last):
            labels.pop(after, None)
        if (key := tuple(labels.items())) not in self._groupings:
            name = self._groupings[key] = f"blocks_{len(self._groupings) + 1}"
            rows = pd.DataFrame({"year": labels.keys(), name: labels.values()})
            ranges = rows.groupby(
                ((rows[name] != rows[name].shift()) | (rows["year"].diff() > 1)).cumsum()
            ).agg(first_year=("year", "min"), last_year=("year", "max"), **{name: (name, "first")})
            path = self.file(f"data/{name}.csv", ranges)
            self.text.add("axes", name, {"of": "year", "file": path})
            self.note_yearly(name)
        return f"{self._groupings[key]} == '{_label(spans[block])}'"

    def component(
        self, label: str, ours: Sequence[str], offset: float, published: float | None
    ) -> None:
        """Note a part of GMACS's objective, unless it is nothing on both sides."""
        if ours or offset or published:
            self.components.append(Component(label, tuple(ours), float(offset), published))

    def published(self, group: str, index: int | str) -> float | None:
        """A term of the published objective, from one of the groups of `Output`."""
        try:
            return float(getattr(self.run.output, group)[index])
        except (AttributeError, LookupError):
            return None

    def penalty(
        self, name: str, value: str, weight: float, comment: str, **keys: object
    ) -> list[str]:
        """Add a normal penalty unless it has no weight, and give the components that it makes."""
        if not weight:
            return []
        name = self.name(name)
        keys = {"value": value, **keys, "weight": unless(1, weight)}
        self.text.block("penalties", name, keys, comment)
        return [name]

    def numbered_penalty(self, n: int, what: str, ours: Sequence[str], constant: float) -> None:
        """Note one of GMACS's 13 penalties, given the constant that it has at a weight of 1."""
        offset = self.control.penalty_weights[n] * constant
        self.component(f"Penalty {n}: {what}", ours, offset, self.published("penalties", n))


def blocks_by_year(spans: Spans, years: range) -> dict[int, int]:
    """The block of each year that is in one. A later block overrides an earlier."""
    found = {y: k for k, (first, last) in enumerate(spans) for y in range(first, last + 1)}
    return {year: found[year] for year in years if year in found}


def _label(span: tuple[int, int]) -> str:
    return f"from_{span[0]}_to_{span[1]}" if span[0] < span[1] else f"in_{span[0]}"


def _fleet_names(fleets: Sequence[str]) -> dict[str, str]:
    """Names that formulas can hold, and that differ by more than case or punctuation."""
    names = [re.sub(r"[^a-z0-9]+", "_", fleet.lower()).strip("_") for fleet in fleets]
    folded = [name.replace("_", "") for name in names]
    return {
        fleet: name
        if name[:1].isalpha() and folded.count(key) == 1 and not name.startswith("fleet")
        else f"fleet_{n}_{name}".rstrip("_")
        for n, (fleet, name, key) in enumerate(zip(fleets, names, folded, strict=True), start=1)
    }
