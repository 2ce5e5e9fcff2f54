"""The value of a deviation at which recruits are their arithmetic mean.

Mean recruitment is the arithmetic mean of the recruits of some fitted years; under a stock-recruit
curve, it is the curve times the arithmetic mean of its multipliers. Reference points take that mean
directly. A projection must reach it through the deviations, which other formulas may read too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ispm.advice.uncertainty.autoregressed import is_autoregression
from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Input, Node, Reads, frontier, is_equilibrium, walk
from ispm.numerics.arrays import Floats, Integers, ratio
from ispm.observations.parameters import VALUES, Parameters
from ispm.spec.resolve.scope import BuildContext

_STEP = 0.1  # On the working scale. For an exponential, any step gives the same answer.
_ROUNDING = 1e-7
_SLIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Multiplier:
    """The parts of the formulas for recruits that read a deviation, and neither stock nor control.

    Attributes:
        at: The deviation's positions among the parameters.
        middle, future: Those of one year in the middle of the past, and of the years to come.
    """

    context: BuildContext
    settings: Parameters
    nodes: Sequence[Node]
    at: Integers
    middle: Integers
    future: Integers

    @classmethod
    def of(
        cls,
        name: str,
        positions: Integers,
        known: int,
        recruits: Sequence[Node],
        context: BuildContext,
        settings: Parameters,
    ) -> "Multiplier":
        """That of a parameter, given its positions by year and how many years were estimated."""
        parts = frontier(recruits, lambda x: x.reads in Reads.PARAMETERS or is_equilibrium(x))
        nodes = [
            x
            for x in parts
            if not is_equilibrium(x) and name in context.inputs.parameters_in(walk([x]))
        ]
        past = positions[:known][(positions[:known] >= 0).any(axis=1)]
        parts_of_years = (positions, past[len(past) // 2 :][:1], positions[known:])
        return cls(context, settings, nodes, *(x[x >= 0] for x in parts_of_years))

    def exponents(self, values: Floats) -> Floats:
        """For each row of parameters, the k for which it is `exp(k * deviation)`; 0 if linear."""

        def exponent(row: Floats) -> float:
            # Moving all years together would show nothing of a deviation less its own mean.
            for at in (self.future, self.at):
                low, middle, high = (self._totals(row, at, x) for x in (-_STEP, 0.0, _STEP))
                rise, fall = np.nansum(high - middle), np.nansum(middle - low)
                if rise * fall > (_ROUNDING * np.nanmax(middle, initial=0.0)) ** 2:
                    growth = float(np.log(rise / fall))
                    return growth / _STEP if abs(growth) > _ROUNDING else 0.0
            return 0.0

        first = exponent(values[0])
        if abs(exponent(values[-1]) - first) < _ROUNDING:  # As it is, unless k is a parameter.
            return np.full(len(values), first)
        return np.array([exponent(x) for x in values])

    def is_scaled_by(self, other: "Multiplier") -> bool:
        """Whether another deviation multiplies the same recruits."""
        cases = (self.at[:0], self.at, other.at, np.append(self.at, other.at))
        totals = (self._totals(self.settings.start, x, _STEP) for x in cases)
        neither, own, theirs, both = (x[: self.context.axes.history].sum() for x in totals)
        is_product = abs(both * neither - own * theirs) < _ROUNDING * own * theirs
        return bool(theirs != neither and is_product)

    def acts_in_several_years(self) -> bool:
        """Whether one year's value moves the recruits of several, other than by `autoregress()`."""
        before, after = (self._totals(self.settings.start, self.middle, x) for x in (0.0, _STEP))
        changes = np.nan_to_num(ratio(after - before, before))
        largest = changes[np.argmax(np.abs(changes))]
        # Taking out a mean moves all other years, but a little and the other way.
        return bool((changes * largest > _SLIGHT * largest**2).sum() > 1)

    def _totals(self, values: Floats, at: Integers, step: float) -> Floats:
        """Its sum in each year, with some parameters moved by a step.

        An autoregression is taken to be its innovations, so that it is the series that is moved.
        """
        moved = values.copy()
        moved[at] = self.settings.natural(self.settings.working(values) + step)[at]
        arrays = {**self.context.inputs.arrays, VALUES: moved}

        def leaf(node: Node) -> Field:
            assert isinstance(node, Input)
            if node.name not in arrays:  # A factor of a plan's variation, which is 1 in the past.
                return Field(np.float64(1))
            return Field(arrays[node.name], tuple(node.shape))

        value = Evaluator(leaf)
        totals = np.zeros(len(self.context.axes["year"].labels))
        with np.errstate(all="ignore"):
            for node in filter(is_autoregression, [*walk(self.nodes)][::-1]):
                value.known[node] = value(node.arguments[1])
            for part in map(value, self.nodes):
                by_year = part.sum(set(part.axes) - {"year"}).expand({"year": len(totals)}).values
                totals[: len(by_year)] += by_year[: len(totals)]
        return totals
