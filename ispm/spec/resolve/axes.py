"""Build the axes and groupings that a spec declares."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ispm import input_limits
from ispm.errors import InputError, Message, choices, listing
from ispm.fields.axes import BUILT_IN_STOCK_AXES, DESTINATIONS, Axes, Axis, Label, as_label
from ispm.numerics.arrays import Floats
from ispm.spec.document import schema
from ispm.spec.document.display_keys import COORDINATES
from ispm.spec.document.sources import Sources
from ispm.tables.faults import gathering
from ispm.tables.keys import NOTES, PRECISION, place_rows
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet
from ispm.tables.table import lay_out

# Results have a column for each axis, which must not collide with their other columns.
_RESERVED = {
    *("fleet", "row", "slot", "pair", "bin", "value", "record", *DESTINATIONS, *PRECISION),
    *("parameter", "estimate", "at_bound", "fixed", "start", "lower_bound", "upper_bound"),
    *("quantity", "unit", "observation", "observed", "predicted", "residual"),
    *("catchability", "sigma", "moults", "steps_at_liberty"),
    *("weight", "sample", "quantile_residual", "prior", "prior_centre", "prior_sd", "run"),
    *("scenario", "procedure", "operating_model", "replicate", "chain", "draw", "truth"),
    *("mean", "median", "lower_95", "upper_95", "curve", "of"),
}
_SOURCE_KEYS = set(schema.SourceSettings.model_fields)
_FORMS = (
    ({"labels"}, {"total"}),
    ({"first", "last"}, {"total"}),
    ({"file"}, {"total", "distinct", *_SOURCE_KEYS}),
)
_LENGTH_FORMS = (
    ({"first", "width", "bins"}, {"unit"}),
    ({"edges"}, {"unit"}),
    ({"file", "width"}, {"unit", *_SOURCE_KEYS}),
)
_GROUPING_FORMS = (({"of", "starts"}, ()), ({"of", "groups"}, ()), ({"of", "file"}, _SOURCE_KEYS))


def build_axes(spec: schema.Spec, sources: Sources) -> Axes:
    """A spec's axes, with their labels read."""
    return _Builder(spec, sources).build()


def _plain(name: str, labels: Sequence[Label], total: Label | None = None) -> Axis:
    return Axis(name, tuple(labels), name, np.arange(len(labels)), total)


def _grouping(name: str, base: str, groups: Sequence[Label | None]) -> Axis:
    labels = tuple(dict.fromkeys(group for group in groups if group is not None))
    return Axis(
        name, labels, base, np.array([-1 if g is None else labels.index(g) for g in groups])
    )


class _Builder:
    def __init__(self, spec: schema.Spec, sources: Sources) -> None:
        self.spec = spec
        self.sources = sources
        self.error = sources.error
        self.by_name: dict[str, Axis] = {}
        self.years = self.cut = self.start_only = 0

    def build(self) -> Axes:
        for name in ("year", "length"):
            if name not in self.spec.axes or self.spec.axes[name].of:
                raise self.error(
                    "axes", f"every model needs a '{name}' axis.", "Add one.", code="missing"
                )
        for name, declared in self.spec.axes.items():
            self.check_form(name, declared)
            if declared.of is None:
                axis = self.lengths(declared) if name == "length" else self.axis(name, declared)
                self.add(replace(axis, source=declared.file or ""), name)
        if self.spec.axes["year"].next_start:
            self.hold_columns_of_years()
        if self.spec.fleets:
            self.by_name["fleet"] = _plain("fleet", [as_label(name) for name in self.spec.fleets])
        for name, declared in self.spec.axes.items():
            if declared.of is not None:
                self.add(self.grouping(name, declared), name)
        for to, name in DESTINATIONS.items():
            if name in self.by_name:
                self.by_name[to] = replace(self.by_name[name], name=to, base=to)
        axes = Axes(
            self.by_name,
            self.years,
            self.cut,
            further_stock=self.further_stock(),
            last_bins=self.last_bins(),
            next_start=self.spec.axes["year"].next_start,
            start_only=self.start_only,
        )
        cells = math.prod(map(axes.size, ("year", "step", *axes.stock)))
        states = math.prod(map(axes.size, axes.further_stock))
        input_limits.STATES.check(states, self.sources.document.place("axes"))
        input_limits.STOCK_CELLS.check(cells, self.sources.document.place("axes"))
        return axes

    def check_form(self, name: str, declared: schema.AxisSettings) -> None:
        forms = _LENGTH_FORMS if name == "length" else _GROUPING_FORMS if declared.of else _FORMS
        keys = declared.model_fields_set - ({"through", "next_start"} if name == "year" else set())
        keys -= {"stock", "last_bin"} if name == "length" else {"stock"}
        keys -= set(COORDINATES)
        if not any(needed <= keys <= {*needed, *optional} for needed, optional in forms):
            ways = "; or ".join(" and ".join(sorted(needed)) for needed, _ in forms)
            raise self.error(f"axes.{name}", f"it has {listing(sorted(keys))}.", f"Give it {ways}.")

    def further_stock(self) -> tuple[str, ...]:
        """The spec's own axes that are axes of the stock."""
        further = []
        for name, declared in self.spec.axes.items():
            if "stock" not in declared.model_fields_set:
                continue
            key = f"axes.{name}.stock"
            if name in BUILT_IN_STOCK_AXES and not declared.stock:
                raise self.error(key, f"the stock is always held by {name}.", "Remove it.")
            if declared.stock and (declared.of or name in ("year", "step")):
                what = "a grouping" if declared.of else f"the {name}"
                raise self.error(key, f"{what} cannot be an axis of the stock.", "Remove it.")
            if declared.stock and name not in BUILT_IN_STOCK_AXES:
                further.append(name)
        return tuple(further)

    def last_bins(self) -> tuple[int, ...]:
        """The position of each sex's last bin; none if every sex has the model's."""
        key = "axes.length.last_bin"
        length = self.by_name["length"]
        if not (edges := self.spec.axes["length"].last_bin):
            return ()
        if "sex" not in self.by_name:
            raise self.error(key, "there is no 'sex' axis.", "Add one.", code="missing")
        last = len(length.labels) - 1
        positions = [last] * len(self.by_name["sex"].labels)
        for sex, edge in edges.items():
            position = self.position(length, edge, f"{key}.{sex}")
            positions[self.position(self.by_name["sex"], sex, f"{key}.{sex}")] = position
        return tuple(positions) if min(positions) < last else ()

    def add(self, axis: Axis, declared_in: str) -> None:
        key = f"axes.{declared_in}"
        if axis.name in self.by_name or axis.name in _RESERVED or not axis.name.isidentifier():
            fix = "Rename it" if axis.name == declared_in else "Change that column with 'rename'"
            raise self.error(key, f"an axis or grouping cannot be called '{axis.name}'.", f"{fix}.")
        if len({*axis.labels, axis.total}) <= len(axis.labels) or not axis.labels:
            raise self.error(
                key,
                "it needs labels, all different from each other and its total.",
                "Put a label such as '5.10' in quotes, or it is read as 5.1."
                if any(isinstance(label, float) for label in axis.labels)
                else "",
                code="invalid_value",
            )
        input_limits.LABELS.check(len(axis.labels), self.sources.document.place(key))
        self.by_name[axis.name] = axis

    def number(self, value: float | str | None, key: str) -> float:
        """A number, or the single value of the table that it names."""
        if isinstance(value, str):
            return self.sources.number(self.spec, value, key)
        if value is None or not np.isfinite(value):
            raise self.error(key, "it should be a finite number.")
        return value

    def whole(self, value: float | str | None, key: str, least: int, most: int) -> int:
        number = float(self.number(value, key))
        if not number.is_integer() or not least <= number <= most:
            raise self.error(
                key, f"it is {number:g}.", f"Give a whole number from {least} to {most}."
            )
        return int(number)

    def axis(self, name: str, declared: schema.AxisSettings) -> Axis:
        if declared.file is not None:
            axis = self.from_file(name, declared)
        elif declared.labels is not None:
            axis = _plain(name, declared.labels, declared.total)
        else:
            first = self.whole(declared.first, f"axes.{name}.first", 0, 10**6)
            last = self.whole(
                declared.last, f"axes.{name}.last", first, first + input_limits.LABELS.most - 1
            )
            axis = _plain(name, range(first, last + 1), declared.total)
        return self.with_years_ahead(axis, declared.through) if name == "year" else axis

    def with_years_ahead(self, axis: Axis, through: int | None) -> Axis:
        first = axis.labels[0]
        self.years = len(axis.labels)
        if not isinstance(first, int) or axis.labels != tuple(range(first, first + self.years)):
            raise self.error("axes.year", "years should be consecutive.", "Give it first and last.")
        if axis.total is not None:
            raise self.error(
                "axes.year.total",
                "years have no total.",
                "Give such rows first_year and last_year.",
                code="unsupported",
            )
        fields = [*self.spec.tables.values(), *self.spec.parameters.values()]
        ahead = max((field.ahead for field in fields), default=0)  # type: ignore[attr-defined]
        self.start_only = int(self.spec.axes["year"].next_start and not ahead)
        if through is not None:
            self.cut = self.years - 1 - self.position(axis, through, "axes.year.through")
            self.years -= self.cut
        return _plain("year", range(first, first + len(axis.labels) + ahead + self.start_only))

    def hold_columns_of_years(self) -> None:
        """The groupings in the years' own file have no row after the last year, so hold that."""
        years = len(self.by_name["year"].labels)
        for name, axis in self.by_name.items():
            if axis.base == "year":
                held = axis.membership.take(np.arange(years), mode="clip")
                self.by_name[name] = replace(axis, membership=held)

    def lengths(self, declared: schema.AxisSettings) -> Axis:
        if declared.edges is not None:
            edges = np.array(declared.edges, float)
        elif declared.file is not None:
            sheet = self.sources.open(declared, "axes.length")
            sheet.require("length", "which holds the lower edges of the bins")
            listed = np.unique(sheet.numbers("length"))
            edges = np.append(
                listed, listed[-1:] + self.number(declared.width, "axes.length.width")
            )
        else:
            bins = self.whole(declared.bins, "axes.length.bins", 1, input_limits.LABELS.most)
            width = self.number(declared.width, "axes.length.width")
            edges = self.number(declared.first, "axes.length.first") + width * np.arange(bins + 1)
        edges = edges.round(9)
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise self.error("axes.length", "the edges of the bins should increase.")
        lower = edges[:-1]
        upper = edges[1:]
        attributes = {"lower": lower, "mid": (lower + upper) / 2, "upper": upper}
        axis = _plain("length", [as_label(edge) for edge in lower])
        return replace(axis, unit=declared.unit, attributes=attributes)

    def from_file(self, name: str, declared: schema.AxisSettings) -> Axis:
        sheet = self.sources.open(declared, f"axes.{name}")
        sheet.require(name, "which holds the labels of the axis")
        rows: dict[Label, int] = {}
        with gathering() as faults:
            for row, label in zip(sheet.rows, sheet.labels(name), strict=True):
                place = sheet.place(row, name)
                if label == "":
                    faults.add(
                        row, Message("missing", "the label is missing.", "Fill it in.", place=place)
                    )
                elif rows.setdefault(label, row) != row and not declared.distinct:
                    faults.add(
                        row,
                        Message(
                            "duplicate",
                            f"'{label}' duplicates row {rows[label]}.",
                            "Keep one, or set distinct = true to take each label once.",
                            place=place,
                        ),
                    )
        input_limits.LABELS.check(len(rows), sheet.place(column=name))
        attributes = {} if declared.distinct else self.other_columns(name, sheet)
        return replace(_plain(name, list(rows), declared.total), attributes=attributes)

    def other_columns(self, name: str, sheet: Sheet) -> Mapping[str, Floats]:
        """Columns of numbers describe the labels; those of words or whole numbers group them."""
        attributes = {}
        for column in sheet.columns:
            texts = sheet.texts(column)
            labels = [None if label == "" else label for label in sheet.labels(column)]
            fractions = any(is_number(t) and not float(t).is_integer() for t in texts)
            if fractions or column == "duration" or all(map(is_number, texts)):
                attributes[column] = sheet.numbers(column)
            is_grouping = column.isidentifier() and column not in (name, "duration", *NOTES)
            if is_grouping and not fractions and any(texts):
                if None in labels:
                    row = list(sheet.rows)[labels.index(None)]
                    raise InputError(
                        "it is blank.",
                        "Name a group.",
                        code="missing",
                        place=sheet.place(row, column),
                    )
                self.add(_grouping(column, name, labels), name)
        return attributes

    def grouping(self, name: str, declared: schema.AxisSettings) -> Axis:
        bases = [axis.name for axis in self.by_name.values() if not axis.is_grouping]
        if declared.of not in bases:
            raise self.error(
                f"axes.{name}.of",
                f"'{declared.of}' is not an axis.",
                choices(declared.of, bases),
                code="unknown_name",
            )
        base = self.by_name[str(declared.of)]
        if declared.file is not None:
            return self.grouping_from_file(name, base, declared)
        groups: list[Label | None] = [None] * len(base.labels)
        if declared.starts is not None:
            positions = [
                self.position(base, start, f"axes.{name}.starts") for start in declared.starts
            ]
            if positions != sorted(set(positions)):
                raise self.error(
                    f"axes.{name}.starts", "they should increase.", "Put them in order."
                )
            for start, position in zip(declared.starts, positions, strict=True):
                groups[position:] = [start] * (len(groups) - position)
        for group, members in (declared.groups or {}).items():
            for member in members:
                position = self.position(base, member, f"axes.{name}.groups.{group}")
                if groups[position] is not None:
                    raise self.error(
                        f"axes.{name}.groups",
                        f"'{member}' is in two.",
                        "Keep one.",
                        code="conflict",
                    )
                groups[position] = as_label(group)
        return _grouping(name, base.name, groups)

    def position(self, axis: Axis, label: Label, key: str) -> int:
        if ambiguity := axis.ambiguity(label):
            raise self.error(key, *ambiguity, code="ambiguous")
        if (index := axis.find(label)) is None or index == axis.total:
            raise self.error(
                key,
                f"'{label}' is not a label of '{axis.name}'.",
                choices(label, axis.labels),
                code="unknown_name",
            )
        return axis.labels.index(index)

    def grouping_from_file(self, name: str, base: Axis, declared: schema.AxisSettings) -> Axis:
        sheet = self.sources.open(declared, f"axes.{name}")
        sheet.require(name, "which holds the labels of the groups")
        axes = Axes({base.name: base}, self.years)
        size = len(base.labels)
        keyed = place_rows(sheet, axes, size, set(sheet.columns) - {base.name})
        if not keyed.axes:
            sheet.require(base.name, "which says what is in each group")
        with gathering() as faults:
            owners = lay_out(keyed, axes, size, None, None, faults).owners
        labels = dict(zip(sheet.rows, sheet.labels(name), strict=True))
        return _grouping(name, base.name, [labels.get(row) for row in owners.tolist()])
