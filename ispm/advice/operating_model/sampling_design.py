"""Which data go on being collected: each future year repeats the rows of a recent one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ispm.fields.axes import Label
from ispm.numerics.arrays import Flags, Integers
from ispm.spec.likelihood.data_sets import DataSet
from ispm.tables.keys import Cells

_CONTINUED = ("catch", "index", "settlement", "lengths", "proportions")


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The rows of a data set that go on being collected. Years are positions on the axis.

    Attributes:
        history: How many years were fitted.
        recent: How many of them are repeated, in turn.
        fished: By position, the years fished by each fleet whose yearly rate is estimated.
        next_start: Which records were fitted at the start of the year after those, if any were.
    """

    data: DataSet
    history: int
    recent: int
    fished: Mapping[int, Flags] = field(default_factory=dict)
    next_start: Flags | None = None

    @cached_property
    def cells(self) -> list[Cells]:
        return self.data.cells

    @cached_property
    def labels(self) -> list[dict[str, Label]]:
        return self.data.labels

    @cached_property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.labels, range(len(self.labels)))

    @cached_property
    def years(self) -> Integers:
        """The last year that each record covers; -1 if it is not by year."""
        return np.array([max(cells.get("year", [-1])) for cells in self.cells])

    @cached_property
    def is_early(self) -> Flags:
        """Which records are of a survey that comes before the decision for its own year.

        They have the fleet and the step of one that was fitted at the next start.
        """
        surveys = [(cells.get("fleet"), cells.get("step")) for cells in self.cells]
        early = set() if self.next_start is None else set(compress(surveys, self.next_start))
        return np.array([survey in early for survey in surveys], bool)

    @cached_property
    def collected(self) -> Integers:
        """The last year of fishing before each record is known."""
        return self.years - self.is_early

    @cached_property
    def template_rows(self) -> Integers:
        """The records of the recent years, which future years repeat."""
        is_recent = (self.collected >= self.history - self.recent) & (self.collected < self.history)
        is_continued = self.data.kind in _CONTINUED and "year" in self.data.keyed.keys
        is_recent[[k for records in self.after_closures.values() for k in records]] = True
        return np.flatnonzero(is_recent & is_continued)

    @cached_property
    def after_closures(self) -> dict[int, list[int]]:
        """For each recent year, the catch records that stand in for fleets that were closed in it.

        An assessment estimates their rates from their catches, so needs those in any year that they
        may fish. The records are the fleet's latest, if it has any in its last years of fishing.
        """
        stand_ins: dict[int, list[int]] = {}
        for position, is_fished in self.fished.items() if self.data.kind == "catch" else ():
            is_own = np.array([list(x.get("fleet", [0])) == [position] for x in self.cells])
            is_late = is_own & np.isin(self.years, np.flatnonzero(is_fished)[-self.recent :])
            latest = np.flatnonzero(is_late & (self.years == self.years[is_late].max(initial=-1)))
            for year in range(self.history - self.recent, self.history):
                if len(latest) and not is_fished[year] and year not in self.years[is_own]:
                    stand_ins.setdefault(year, []).extend(latest.tolist())
        return stand_ins

    @cached_property
    def _taken(self) -> set[tuple[int, object]]:
        """The years and series with real data after the stock's last year, as settlement has."""
        return {
            (int(self.years[k]), self.series[k]) for k in np.flatnonzero(self.years >= self.history)
        }

    @cached_property
    def series(self) -> list[frozenset[tuple[str, object]]]:
        """The labels that tell each record from the others of its year."""
        return [frozenset(x for x in labels.items() if x[0] != "year") for labels in self.labels]

    def repeated_in(self, year: int) -> Integers:
        """Which of `template_rows` a future year repeats."""
        like = self.history - self.recent + (year - self.history) % self.recent
        stands_in = np.isin(self.template_rows, self.after_closures.get(like, []))
        # The recent years of an early survey end a year later, so it is their turn that counts.
        is_due = (self.years[self.template_rows] - like) % self.recent == 0
        is_recent = self.collected[self.template_rows] >= self.history - self.recent
        matches = np.flatnonzero((is_due & is_recent) | stands_in)
        if not self._taken:
            return matches
        return matches[
            [(year, self.series[k]) not in self._taken for k in self.template_rows[matches]]
        ]

    def future_rows(self, years: range) -> list[tuple[int, int]]:
        """For each record of some future years, the record that it repeats, and its year."""
        return [
            (int(record), year)
            for year in years
            for record in self.template_rows[self.repeated_in(year)]
        ]
