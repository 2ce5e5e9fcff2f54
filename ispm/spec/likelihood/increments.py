"""Read the increments of individual animals, and predict each at its own length."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ispm.errors import InputError, Message, choices
from ispm.fields.axes import Label
from ispm.fields.formula import Formula
from ispm.fields.graph import Node
from ispm.numerics.arrays import Floats
from ispm.observations.increments import IncrementTerm
from ispm.spec.document import schema
from ispm.spec.document.overrides import DEFINITIONS
from ispm.spec.likelihood.data_sets import DataSet, refuse_no_rows
from ispm.spec.likelihood.rows import Rows
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import BuildContext, Scope
from ispm.tables.faults import Faults
from ispm.tables.keys import PRECISION, KeyedSheet, renaming

_INCREMENT = "increment"
_RECAPTURE = "recapture_length"
_TIME_AT_LIBERTY = re.compile(r".*liberty.*|days|weeks|months|years|time|dt|moults", re.IGNORECASE)
_FINITE = ranges.Range(-math.inf, math.inf, "It should be a number")


@dataclass(frozen=True, eq=False)
class Increments(DataSet):
    """A record is one animal. Its value is its increment, whichever column its file has."""

    @property
    def labels(self) -> list[dict[str, Label]]:
        lengths = self.column("length").tolist()
        return [{**x, "length": y} for x, y in zip(super().labels, lengths, strict=True)]

    def as_in_file(self, values: Floats) -> Floats:
        is_recapture = self.source_cells[0][0][1] == _RECAPTURE
        return values + self.column("length")[:, None] if is_recapture else values


def read_increments(
    name: str, settings: schema.Increments, keyed: KeyedSheet, faults: Faults
) -> Increments:
    """A data set with a row for each animal."""
    sheet = keyed.sheet
    sheet.require("length", "for each animal's length before it grew")
    column = _value_column(keyed, settings)
    refuse_no_rows(keyed, name)
    unread = sheet.check_numbers(["length", column], faults)
    values = []
    for row in (row for row in keyed.cells if row not in unread):
        length, value = sheet.number(row, "length"), sheet.number(row, column)
        values.append(value - length if column == _RECAPTURE else value)
        if length <= 0 or length + values[-1] <= 0:
            place = sheet.place(row, "length" if length <= 0 else column)
            fix = "Correct it, or delete the row if it stands for a missing value."
            problem = "it gives the animal a length of 0 or less."
            faults.add(row, Message("invalid_value", problem, fix, place=place))
        elif values[-1] <= 0 and settings.distribution != "normal":
            problem = f"the increment is {values[-1]:g}, but a {settings.distribution} is above 0."
            fix = "Use the normal distribution, which allows for errors of measurement."
            faults.add(row, Message("invalid_value", problem, fix, place=sheet.place(row, column)))
    faults.refuse()
    source_cells = [[(row, column)] for row in keyed.cells]
    file = str(settings.data.file)
    data = Increments(name, settings.kind, file, keyed, source_cells, [{}], np.c_[values])
    data.columns_read.add("length")
    return data


def _value_column(keyed: KeyedSheet, settings: schema.Increments) -> str:
    """Increments and lengths at recapture are told apart by their column's name alone."""
    sheet = keyed.sheet
    found = [
        column
        for column in (_INCREMENT, _RECAPTURE)
        if column in sheet.columns and settings.data.value in (None, column)
    ]
    if not found:
        raise InputError(
            f"it needs a column '{_INCREMENT}' or '{_RECAPTURE}', and 'value' can name no other.",
            renaming(sheet, _INCREMENT),
            code="missing",
            place=sheet.name,
        )
    if len(found) > 1:
        raise InputError(
            f"it has both '{_INCREMENT}' and '{_RECAPTURE}'.",
            f'Pick one, with value = "{_INCREMENT}" beside its file.',
            code="ambiguous",
            place=sheet.name,
        )
    return found[0]


class _AnimalScope(Scope):
    """Every formula may read the animals' columns, and `length.mid` is their own length."""

    columns: Callable[[str], Node]

    def formula(
        self, event: str | None = None, data: Callable[[str], Node] | None = None
    ) -> Formula:
        return _AnimalFormula(super().formula(event, self.columns).names)


class _AnimalFormula(Formula):
    def node(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Attribute(value=ast.Name(id="length"), attr="mid"):
                return self.names.lookup("data", "length")
        return super().node(tree)


def animal_rows(context: BuildContext, settings: schema.Increments, data: Increments) -> Rows:
    """The animals, with the quantities that the data set defines anew for them."""
    rebound = {
        name: (f"observations.{data.name}.quantities.{name}", value)
        for name, value in settings.quantities.items()
    }
    for name, (key, _) in rebound.items():
        if not context.defines(name):
            known = [x for section in DEFINITIONS for x in getattr(context.spec, section)]
            raise context.error(
                key, "it is not defined.", choices(name, known), code="unknown_name"
            )
    scope = _AnimalScope(context, rebound)
    rows = Rows(scope, data)
    scope.columns = lambda name: rows.supply(f"column {name}", data.column(name))
    # A table or parameter by length has no value within a bin, so is read at the animal's bin.
    bins = np.searchsorted(context.axes.edges[1:-1], data.column("length"), side="right")
    rows.cells = [{**x, "length": (k,)} for x, k in zip(rows.cells, bins.tolist(), strict=True)]
    return rows


def increment_term(rows: Rows, settings: schema.Increments) -> IncrementTerm:
    """The term."""
    robust = None
    if settings.robust != 0:
        if settings.distribution == "gamma":
            raise rows.context.error(
                f"{rows.key}.robust",
                "it does not apply to the gamma.",
                "Remove it, or use the normal or the lognormal.",
                code="unsupported",
            )
        robust = rows.each("robust", settings.robust, ranges.NOT_NEGATIVE)
        if robust.reads:
            raise rows.context.error(
                f"{rows.key}.robust",
                "it cannot be estimated, since the objective falls without limit as it rises.",
                "Give a number, such as 0.01.",
            )
    is_normal = settings.distribution == "normal"
    is_measured = settings.measurement_sd != 0
    count = len(rows.cells)
    term = IncrementTerm(
        name=rows.data.name,
        count=count,
        distribution=settings.distribution,
        observed=rows.supply("observed", rows.data.values[:, 0]),
        predicted=rows.each(
            "predicted", settings.predicted, _FINITE if is_normal else ranges.POSITIVE
        ),
        sd=rows.each("sd", settings.sd, ranges.NOT_NEGATIVE if is_measured else ranges.POSITIVE),
        measurement_sd=rows.each("measurement_sd", settings.measurement_sd, ranges.NOT_NEGATIVE),
        weight=rows.weights(settings.weight),
        used=rows.supply("used", np.ones(count)),
        robust=robust,
    )
    if unread := sorted(settings.quantities.keys() - rows.scope.quantities_read().keys()):
        raise rows.context.error(
            f"{rows.key}.quantities.{unread[0]}",
            "the data set's formulas do not read it.",
            "Use it in 'predicted' or 'sd', or remove it.",
            code="no_effect",
        )
    rows.warnings += _unread_time(rows.data)
    return term


def _unread_time(data: DataSet) -> list[Message]:
    """A warning if the file gives times at liberty that differ, and the formulas read none."""
    sheet = data.keyed.sheet
    if data.columns_read - {"length", *PRECISION}:
        return []
    return [
        Message(
            "unused_input",
            "it looks like the time at liberty, but is not read, so every animal is taken to have "
            "grown for the same time.",
            f"Read it as data.{column}, in 'predicted' and 'sd' or in the data set's 'quantities'.",
            place=sheet.place(column=column),
        )
        for column in data.keyed.other_columns
        if _TIME_AT_LIBERTY.fullmatch(column) and len(set(sheet.texts(column))) > 1
    ]
