"""Derivatives by differences, in which each run skips the years before its parameter acts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from ispm.dynamics.first_years import first_years
from ispm.dynamics.resumption import Trail, blank_trail
from ispm.fields.graph import Evaluator
from ispm.inference.problem import AtEach, Problem
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.numerics.batches import Batches
from ispm.observations.objective import (
    Arguments,
    Evaluation,
    Resumption,
    Structure,
    evaluate,
    make_problem,
)
from ispm.observations.one_program import OneProgram
from ispm.observations.parameters import VALUES

FEWEST_BY_YEAR = 100
"""With fewer parameters by year, skipping saves less than it costs."""


def resumable(structure: Structure, arguments: Arguments) -> Arguments:
    """The arguments of programs that run all years now, but can be told to skip some."""
    history = structure.history(structure.outputs + structure.watched)
    if not history.recorded:
        return arguments
    count = len(arguments.parameters.start)
    first_years = np.zeros(count, np.int64)
    blank = Resumption(blank_trail(history), np.zeros(count), first_years, np.int64(history.years))
    return arguments._replace(resumption=blank)


@dataclass(frozen=True, eq=False)
class Resumed:
    """The derivatives of a problem whose calls have `resumable` arguments.

    Attributes:
        groups: The positions of the parameters of each year, or block of years.
    """

    whole: Problem
    calls: Batches
    structure: Structure
    arguments: Arguments
    groups: Sequence[Sequence[int]]

    @staticmethod
    def stopping(
        structure: Structure,
        arguments: Arguments,
        groups: Sequence[Sequence[int]],
        devices: Sequence[jax.Device],
        years: int,
    ) -> "Resumed":
        """Those of a model whose years after so many stay as they are at its start."""
        settings = arguments.parameters
        calls = OneProgram(structure, resumable(structure, arguments), devices)
        trail = calls.at(evaluate, settings.working(settings.start), _trail)
        blank = calls.copies[0].resumption
        stopped = blank._replace(
            trail=blank.trail._replace(records=trail.records), stop=np.int64(years)
        )
        calls = calls.with_arguments(calls.copies[0]._replace(resumption=stopped))
        return Resumed(make_problem(calls, settings, []), calls, structure, arguments, groups)

    @property
    def problem(self) -> Problem:
        return replace(self.whole, probes=self, information=self._information)

    def __call__(self, points: Sequence[Floats]) -> Iterator[Floats]:
        return self.whole.probes(points)

    def near(self, x: Floats) -> tuple[Integers, AtEach]:
        """See `ResumableProbes`."""
        years = self._first_years(x)
        return years, self._resuming(x, years).probes

    def _information(self, points: Sequence[Floats], steps: Floats) -> Floats:
        return self._resuming(points[0], self._first_years(points[0])).information(points, steps)

    @property
    def _stop(self) -> Values:
        return self.calls.copies[0].resumption.stop

    def _resuming(self, x: Floats, years: Integers) -> Problem:
        """The problem whose runs resume from one at `x`."""
        calls = self.calls
        # The second run starts from the first's ln F, as later ones will, and so ends as near.
        for _ in range(2):
            resumption = Resumption(calls.at(evaluate, x, _trail), x, years, self._stop)
            calls = calls.with_arguments(calls.copies[0]._replace(resumption=resumption))
        return make_problem(calls, self.arguments.parameters, self.whole.names)

    def _first_years(self, x: Floats) -> Integers:
        """For each parameter, a year before which neither it nor others of its group act."""
        settings = self.arguments.parameters

        def without(group: Sequence[int]) -> Evaluator:
            # NaN shows even where a factor of zero would hide a change.
            natural = np.array(settings.natural(x))
            natural[list(group)] = np.nan
            return Evaluator.of({VALUES: settings.balanced(natural)}, self.arguments.data)

        history = self.structure.history(self.structure.outputs + self.structure.watched)
        found = first_years(history, without([]), map(without, self.groups))
        years = np.zeros(len(x), np.int64)
        for group, year in zip(self.groups, found, strict=True):
            years[list(group)] = min(year, int(self._stop) - 1)
        return years


def _trail(run: Evaluation) -> Trail | None:
    return run.trail
