"""A model's axes, their labels, and the groupings derived from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ispm.errors import listing
from ispm.fields.labels import Label as Label
from ispm.fields.labels import UnquotedLabel, label_key, without_final_zeros
from ispm.fields.labels import as_label as as_label
from ispm.numerics.arrays import Floats, Integers

BUILT_IN_STOCK_AXES = ("area", "sex", "age", "length")
DESTINATIONS = {"to_area": "area", "to_length": "length"}

# Every array keeps its axes in this order. Users' own axes go at the star, alphabetically.
_ORDER = (
    *("year", "slot", "row", "step", "fleet", "area", "to_area"),
    *("*", "sex", "age", "length", "to_length", "bin"),
)


def in_order(axes: Iterable[str]) -> tuple[str, ...]:
    """The distinct axes, in the order in which arrays hold them."""
    return tuple(
        sorted(set(axes), key=lambda axis: (_ORDER.index(axis if axis in _ORDER else "*"), axis))
    )


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis of the model, or a grouping of one.

    Attributes:
        base: The axis that is grouped; an ungrouped axis names itself.
        membership: The position here of each label of the base; -1 where it is in no group.
        total: The label that stands in data for all the labels together.
        attributes: Numbers that describe each label, such as a step's duration.
        source: The file that lists the labels, if one does.
    """

    name: str
    labels: tuple[Label, ...]
    base: str
    membership: Integers
    total: Label | None = None
    unit: str = ""
    attributes: Mapping[str, Floats] = field(default_factory=dict)
    source: str = field(default="", repr=False, compare=False)

    @property
    def is_grouping(self) -> bool:
        """Whether it groups the labels of another axis."""
        return self.base != self.name

    def find(self, written: object) -> Label | None:
        """The label or total that is meant, however it is spelt; None unless just one is."""
        alike = self._spellings.get(label_key(without_final_zeros(written), self.name), [])
        matches = [label for label in alike if label == as_label(written)] or alike
        return matches[0] if len(matches) == 1 else None

    def ambiguity(self, written: object) -> tuple[str, str] | None:
        """The problem and the fix, if a number without quotes could be either 5.1 or 5.10."""
        alike = self._spellings.get(written, []) if isinstance(written, UnquotedLabel) else []
        if len(alike) < 2:
            return None
        return (
            f"the number {written} could be any of the labels {listing(alike)}.",
            f"Put it in quotes, as '{max(map(str, alike))}'.",
        )

    @cached_property
    def _spellings(self) -> dict[Label, list[Label]]:
        """The labels, and any total, by what their spellings have in common."""
        matches: dict[Label, list[Label]] = {}
        for label in (*self.labels, *([] if self.total is None else [self.total])):
            matches.setdefault(label_key(without_final_zeros(label), self.name), []).append(label)
        return matches

    def members(self, label: Label) -> Integers:
        """The positions along the base axis that a label stands for."""
        if label == self.total:
            return np.arange(len(self.membership))
        return np.flatnonzero(self.membership == self.labels.index(label))


@dataclass(frozen=True, eq=False)
class Axes:
    """All the axes and groupings of a model.

    Attributes:
        years: How many years the stock is followed. The year axis is longer if some field
            runs ahead of the stock.
        cut: How many more years the spec describes, but leaves out. Their labels stay valid.
        future: How many of `years` come after the history, in a model that is projected.
        further_stock: The spec's own axes of the stock, such as maturity stage.
        last_bins: The position of each sex's last length bin; empty if all have the model's.
        next_start: Whether the start of the year after the history is observed and reported too.
        start_only: 1 if that alone makes the year a label. Other formulas then lack it.
        fitted: In a model that is projected, the axes of the fit.
    """

    by_name: Mapping[str, Axis]
    years: int
    cut: int = 0
    future: int = 0
    further_stock: tuple[str, ...] = ()
    last_bins: tuple[int, ...] = ()
    next_start: bool = False
    start_only: int = 0
    fitted: "Axes | None" = field(default=None, repr=False)

    def __getitem__(self, name: str) -> Axis:
        return self.by_name[name]

    def __contains__(self, name: object) -> bool:
        return name in self.by_name

    def size(self, name: str) -> int:
        """How many labels an axis has, counting one for an axis that the model leaves out."""
        if name == "year":
            return self.years
        return len(self[name].labels) if name in self else 1

    def shape(self, names: Iterable[str]) -> dict[str, int]:
        """The sizes of those of the named axes that the model has, in order."""
        return {name: self.size(name) for name in in_order(names) if name in self}

    @property
    def stock(self) -> tuple[str, ...]:
        """The axes of the stock, in order, with any built-in ones that the model leaves out."""
        return in_order([*BUILT_IN_STOCK_AXES, *self.further_stock])

    @property
    def history(self) -> int:
        """The number of years before any projection."""
        return self.years - self.future

    @property
    def last_year(self) -> int:
        """The last year through which the stock is followed."""
        return int(self["year"].labels[self.years - 1])

    @property
    def edges(self) -> Floats:
        """The edges of the length bins."""
        length = self["length"].attributes
        return np.append(length["lower"], length["upper"][-1])

    def describe(self, cell: Mapping[str, int]) -> str:
        """A cell's name, such as 'year 2020, area north', from its position along each axis."""
        return ", ".join(f"{name} {self[name].labels[at]}" for name, at in cell.items())
