"""The arrays that a model is given on each call, and the tables that they come from."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ispm.errors import choices, listing
from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.fields.graph import Input, Node, walk
from ispm.fields.syntax import FormulaError
from ispm.numerics.arrays import Values
from ispm.spec.document import schema
from ispm.spec.document.sources import Sources
from ispm.tables.faults import gathering
from ispm.tables.keys import axis_in_headings, place_rows
from ispm.tables.sheet import Sheet
from ispm.tables.table import Table, lay_out

HOLD = "hold"
"""The name of the operation that repeats a field's last year."""


@dataclass(frozen=True)
class Column:
    """Where an input came from. A wide table has no single column."""

    table: str
    column: str | None


class Inputs:
    """Collects a model's arrays as its formulas ask for them."""

    def __init__(self, spec: schema.Spec, sources: Sources, axes: Axes) -> None:
        self.spec = spec
        self.sources = sources
        self.axes = axes
        self.arrays: dict[str, Values] = {}
        self.columns: dict[Node, Column] = {}
        self._parameters: dict[Node, str] = {}
        self._fields: dict[str, Field] = {}
        self.tables = {name: self._read(name, table) for name, table in spec.tables.items()}

    def copy(self) -> "Inputs":
        """With the same tables, and arrays that can be added to apart from these."""
        twin = copy.copy(self)
        twin.arrays = dict(self.arrays)
        twin.columns = dict(self.columns)
        twin._parameters = dict(self._parameters)
        return twin

    def supply(self, name: str, field: Field) -> Node:
        self.arrays[name] = np.asarray(field.values)
        return Input(name, field.sizes)

    def supply_positions(self, parameter: str, positions: Field) -> Node:
        """The input that says where each cell of a parameter stands in the vector."""
        node = self.supply(f"parameters.{parameter}.<positions>", positions)
        self._parameters[node] = parameter
        return node

    def layout_of(self, parameter: str) -> list[str]:
        """The names of the arrays that say which element, if any, each cell of a parameter has."""
        names = (f"parameters.{parameter}.<{part}>" for part in ("positions", "covered"))
        return [name for name in names if name in self.arrays]

    def parameters_in(self, nodes: Iterable[Node]) -> set[str]:
        """The names of the parameters that are read, given all the nodes of some formulas."""
        return {self._parameters[node] for node in nodes if node in self._parameters}

    def table(self, name: str, column: str | None = None) -> Node:
        """One of a table's columns, or by default its only values."""
        table = self.tables[name]
        declared = self.spec.tables[name]
        others = [c for c in table.keyed.other_columns if c not in table.spread.values()]
        column = column or declared.value
        if column is None and table.wide is None:
            named = [c for c in (name, "value") if c in others]
            if not (named := named or table.keyed.likely_values(others)):
                if table.default is None and table.owners.all():
                    raise FormulaError(
                        f"{table.keyed.sheet.name} has no column of values, so would be 1 "
                        "everywhere.",
                        f"Add the column, or write listed({name}) if that is meant.",
                        code="missing",
                    )
                return self.listed(name)
            if len(named) > 1 and (axis := axis_in_headings(table.keyed, self.axes)):
                raise FormulaError(
                    f"{table.keyed.sheet.name} seems to have a column for each {axis}.",
                    f'If so, add wide = "{axis}" beside the file of tables.{name}.',
                    code="ambiguous",
                )
            if len(named) > 1:
                raise FormulaError(
                    f"{table.keyed.sheet.name} has several columns that are not axes "
                    f"({listing(others)}).",
                    f"Pick one, as in {name}.{others[-1]}.",
                    code="ambiguous",
                )
            column = named[0]
        column = column and (table.keyed.sheet.find(column) or column)
        if column is not None and column not in others:
            raise FormulaError(
                f"{table.keyed.sheet.name} has no values called '{column}'.",
                choices(column, others),
                code="unknown_name",
            )
        key = f"tables.{name}.{column}"
        if key not in self._fields:
            self._fields[key] = table.field(column)
        return self._column(key, Column(name, column), self._fields[key])

    def replace_column(self, node: Input, values: Values) -> None:
        """Give a table's column other values, for all that read it from now on."""
        self._fields[node.name] = Field(values, tuple(node.shape))
        self.arrays[node.name] = values

    def listed(self, name: str) -> Node:
        return self._column(f"tables.{name}.<listed>", Column(name, None), self.tables[name].listed)

    def _column(self, name: str, column: Column, field: Field) -> Node:
        node = self.supply(name, field)
        self.columns[node] = column
        return node

    def places(self, node: Node, cell: Mapping[str, int]) -> list[str]:
        """The rows of tables that go into a cell of a node."""
        places = []
        for leaf, fixed in slices_read([node]):
            if column := self.columns.get(leaf):
                # A table may hold its last year.
                at = {a: min(i, leaf.shape.get(a, i + 1) - 1) for a, i in cell.items()}
                places.append(self.tables[column.table].place({**at, **fixed}, column.column))
        return [place for place in dict.fromkeys(places) if place]

    def _read(self, name: str, declared: schema.TableSettings) -> Table:
        key = f"tables.{name}"
        if (declared.by is None) != (declared.values is None) or (declared.file is None) == (
            not declared.by
        ):
            raise self.sources.error(key, "give it either a 'file', or both 'by' and 'values'.")
        sheet = (
            self._inline(key, declared)
            if declared.by
            else self.sources.open(declared, key, self.axes)
        )
        years = self.axes.years + declared.ahead
        with gathering() as faults:
            keyed = place_rows(
                sheet, self.axes, years, [declared.value] if declared.value else [], faults
            )
            table = lay_out(keyed, self.axes, years, declared.wide, declared.default, faults)
        if (declared.carry_back or declared.carry_forward) and "year" not in keyed.axes:
            raise self.sources.error(
                key, "it is not by year, so has nothing to carry.", code="no_effect"
            )
        return table.carried(back=declared.carry_back, forward=declared.carry_forward)

    def _inline(self, key: str, declared: schema.TableSettings) -> Sheet:
        by = str(declared.by)
        values = declared.values or {}
        if extra := sorted(declared.model_fields_set - {"by", "values", "default", "ahead"}):
            raise self.sources.error(
                f"{key}.{extra[0]}", "it applies only to a file.", "Remove it.", code="no_effect"
            )
        if by not in self.axes:
            raise self.sources.error(
                f"{key}.by",
                f"'{by}' is not an axis.",
                choices(by, self.axes.by_name),
                code="unknown_name",
            )
        for label in values:
            if self.axes[by].find(label) not in self.axes[by].labels:
                raise self.sources.error(
                    f"{key}.values",
                    f"'{label}' is not a label of '{by}'.",
                    choices(label, self.axes[by].labels),
                    code="unknown_name",
                )
        rows = {n: {by: k, "value": repr(v)} for n, (k, v) in enumerate(values.items(), start=1)}
        return Sheet(self.sources.document.place(key), (by, "value"), rows)


def slices_read(roots: Iterable[Node]) -> list[tuple[Input, dict[str, int]]]:
    """Each input that the roots read, with the labels at which it is sliced beforehand."""
    slices = []
    for node in walk(roots, lambda node: as_slice(node) is not None):
        if (piece := as_slice(node)) is not None:
            slices.append(piece)
    return slices


def as_slice(node: Node) -> tuple[Input, dict[str, int]] | None:
    """The input and the labels, if a node is no more than an input taken at some labels."""
    fixed = {}
    while (operation := getattr(node, "operation", None)) and operation.key[0] in ("take", HOLD):
        if operation.key[0] == "take":
            fixed[operation.key[1]] = operation.key[2]
        elif "year" in fixed:
            fixed["year"] = min(fixed["year"], node.arguments[0].shape["year"] - 1)
        node = node.arguments[0]
    return (node, fixed) if isinstance(node, Input) else None
