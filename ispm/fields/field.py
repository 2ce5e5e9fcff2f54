"""An array with named axes, which broadcasts by name."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import numpy as np

from ispm.fields.axes import in_order
from ispm.numerics.arrays import Values, namespace

Operand: TypeAlias = "Field | float"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Field:
    """Values over named axes, held in the order of `in_order`; constant along any other axis."""

    values: Values
    axes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @staticmethod
    def of(values: Values, axes: Iterable[str]) -> "Field":
        """A field from an array whose axes are in any order."""
        unordered = tuple(axes)
        ordered = in_order(unordered)
        if ordered != unordered:
            values = values.transpose([unordered.index(axis) for axis in ordered])
        return Field(values, ordered)

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each axis, by name."""
        return dict(zip(self.axes, np.shape(self.values), strict=True))

    def take(self, axis: str, index: Values) -> "Field":
        """The field indexed along an axis, which a position drops and a slice or array keeps."""
        if axis not in self.axes:
            return self
        values = self.values[(slice(None),) * self.axes.index(axis) + (index,)]
        if np.ndim(values) == len(self.axes):
            return Field(values, self.axes)
        return Field(values, tuple(name for name in self.axes if name != axis))

    def expand(self, sizes: Mapping[str, int]) -> "Field":
        """The field, repeated along each of these axes that it lacks."""
        if all(axis in self.axes for axis in sizes):
            return self
        full = {**sizes, **self.sizes}
        axes = in_order(full)
        shape = [full[axis] for axis in axes]
        return Field(namespace(self.values).broadcast_to(self.lined_up(axes), shape), axes)

    def sum(self, over: Iterable[str]) -> "Field":
        """The sum along those of the named axes that the field has."""
        summed = set(over)
        positions = tuple(i for i, axis in enumerate(self.axes) if axis in summed)
        if not positions:
            return self
        return Field(self.values.sum(positions), tuple(a for a in self.axes if a not in summed))

    def rename(self, **names: str) -> "Field":
        """The same values, with some axes under new names."""
        return Field.of(self.values, (names.get(axis, axis) for axis in self.axes))

    def lined_up(self, axes: tuple[str, ...]) -> Values:
        """The values, with a dimension of size one for each of these axes that they lack."""
        if axes == self.axes:
            return self.values
        sizes = self.sizes
        return namespace(self.values).reshape(self.values, [sizes.get(axis, 1) for axis in axes])

    def __add__(self, other: Operand) -> "Field":
        return combine(operator.add, self, other)

    def __sub__(self, other: Operand) -> "Field":
        return combine(operator.sub, self, other)

    def __rsub__(self, other: Operand) -> "Field":
        return combine(operator.sub, other, self)

    def __mul__(self, other: Operand) -> "Field":
        return combine(operator.mul, self, other)


ZERO = Field(np.float64(0))


def align(*operands: Operand) -> tuple[tuple[str, ...], list[Values]]:
    """The operands' joint axes, and their values ready to broadcast against each other.

    All fields start in the same year, but some run further; the result ends with the shortest.
    """
    fields = [x if isinstance(x, Field) else Field(np.float64(x)) for x in operands]
    years = {x.sizes["year"] for x in fields if "year" in x.axes}
    if len(years) > 1:
        fields = [x.take("year", slice(min(years))) for x in fields]
    axes = in_order(axis for x in fields for axis in x.axes)
    xp = namespace(*(x.values for x in fields))
    return axes, [xp.asarray(x.lined_up(axes) if x.axes else x.values) for x in fields]


def combine(function: Callable[..., Values], *operands: Operand) -> Field:
    """The result of a function of arrays, applied to fields cell by cell."""
    axes, arrays = align(*operands)
    return Field(function(*arrays), axes)


def total(fields: Iterable[Field]) -> Field:
    """The sum of any number of fields."""
    terms = list(fields)
    return sum(terms[1:], terms[0]) if terms else ZERO
