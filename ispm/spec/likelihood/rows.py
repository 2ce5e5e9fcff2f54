"""Read the model's fields, and a data set's own columns, at each of its records."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ispm.errors import Message, choices, listing
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Evaluator, Input, Node
from ispm.fields.operations import calculate
from ispm.observations.gather import gather
from ispm.observations.values import Groups
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.masks import term_input
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope
from ispm.tables.keys import Cells


class Rows:
    """Makes nodes along the records of one observation.

    Attributes:
        limits: What its standard deviations, sample sizes and weights must satisfy.
    """

    def __init__(self, scope: Scope, data: DataSet) -> None:
        self.scope = scope
        self.context = scope.context
        self.axes = scope.axes
        self.data = data
        self.cells = data.cells
        self.key = f"observations.{data.name}"
        self.limits: list[ranges.RangeCheck] = []
        self.warnings: list[Message] = []
        self.settings_read: list[Node] = []

    def supply(self, name: str, values: np.ndarray, axes: Sequence[str] = ("row",)) -> Node:
        return self.context.inputs.supply(
            term_input(self.data.name, name), Field(values, tuple(axes))
        )

    def gather(
        self, node: Node, name: str, kept: Sequence[str] = (), cells: Sequence[Cells] = ()
    ) -> tuple[Node, np.ndarray]:
        """Add a field up over each record's cells: by default, those that its labels name."""
        cells = cells or self.cells
        if "year" in node.shape and "year" in cells[0]:
            last = max(max(cell["year"]) for cell in cells)
            if last >= node.shape["year"]:
                year = self.axes["year"].labels[last]
                raise self.context.error(
                    f"{self.key}.{name}",
                    f"it ends before the data do, in {year}.",
                    "Extend it with 'ahead'.",
                    code="insufficient_data",
                )
        return gather(node, cells, kept, lambda n, x: self.supply(f"{name} {n}", x.values, x.axes))

    def refuse_other_axes(self, name: str, node: Node, allowed: Sequence[str] = ()) -> None:
        if extra := [axis for axis in node.shape if axis not in (*self.cells[0], *allowed)]:
            raise self.context.error(
                f"{self.key}.{name}",
                f"it varies by {listing(extra)}, but the data do not.",
                "Select a label.",
            )

    def each(self, name: str, value: float | str, allowed: ranges.Range) -> Node:
        """A formula over the data's columns and the model's fields, for each record."""
        key = f"{self.key}.{name}"
        parts = iter(range(10**6))

        def at_rows(node: Node) -> Node:
            if not node.shape or (isinstance(node, Input) and "row" in node.shape):
                return node
            if "row" in node.shape:
                assert isinstance(node, Applied)
                if node.operation.along:
                    raise self.context.error(key, "a data column can only be used row by row.")
                return Applied(node.operation, *map(at_rows, node.arguments))
            self.refuse_other_axes(name, node)
            label = f"{name} {next(parts)}"
            total, counts = self.gather(node, label)
            return calculate("/", total, self.supply(f"{label} count", counts.astype(float)))

        def column(name: str) -> Node:
            return self.supply(f"column {name}", self.data.column(name))

        node = at_rows(self.scope.resolve(value, key, data=column))
        columns = [c for c in self.data.keyed.other_columns if f"data.{c}" in str(value)]
        sheet = self.data.keyed.sheet
        shown = next(iter(columns), self.data.error_column if "data.cv" in str(value) else None)
        places = [sheet.place(row, shown) for row in self.data.first_rows]
        self.limits.append(ranges.RangeCheck(key, f"'{name}'", node, allowed, places=places))
        if node.reads:
            return node
        # As plain numbers, so that a change of formula, such as a new weighting, compiles nothing.
        self.settings_read.append(node)
        with np.errstate(all="ignore"):
            values = Evaluator.of(self.context.inputs.arrays)(node)
        return self.supply(f"{name} values", values.expand({"row": len(self.cells)}).values)

    def weights(self, value: float | str) -> Node:
        """Each record's weight, times a switch that lets a run predict it without scoring it."""
        scored = self.supply("scored", np.ones(len(self.cells)))
        return calculate("*", self.each("weight", value, ranges.NOT_NEGATIVE), scored)

    def groups(self, name: str, by: Sequence[str]) -> tuple[Groups, Counter[object]]:
        cells = self.cells
        keys = []
        for axis in by:
            if axis not in self.axes or self.axes[axis].base not in cells[0]:
                known = [n for n, x in self.axes.by_name.items() if x.base in cells[0]]
                raise self.context.error(
                    f"{self.key}.{name}.solved_by",
                    f"the data are not by '{axis}'.",
                    choices(axis, known),
                    code="unknown_name",
                )
        for cell in cells:
            group_labels = [(self.axes[axis], list(cell[self.axes[axis].base])) for axis in by]
            keys.append(tuple(frozenset(x.membership[at].tolist()) for x, at in group_labels))
        sizes = Counter[object](keys)
        numbers = {key: i for i, key in enumerate(sizes)}
        of_row = self.supply(f"{name} groups", np.array([numbers[key] for key in keys]))
        return Groups(of_row, len(sizes)), sizes
