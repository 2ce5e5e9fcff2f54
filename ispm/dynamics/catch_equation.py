"""Solve Baranov's equation for the fishing mortalities that take given catches.

For each fleet f, in each area, with x = ln F:

    x + ln sum(available[f] * h(Z)) + shortfall(x) = ln catch[f]
    Z = base + sum over fleets of F * dead,        h(Z) = (1 - exp(-Z)) / Z

The shortfall is zero until F passes a limit, and grows without bound after it. So there is
always a root, and it is smooth in the parameters even where the stock cannot supply the catch.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ispm.fields.field import Field, combine, total
from ispm.numerics.solvers import solve_small

SOLVED = "solved fishing mortality"
"""Names the root, so that the backward pass can keep it rather than solve again."""

_STIFFNESS = 4.0
_TOLERANCE = 1e-6  # On the last step; Newton's method leaves an error of about its square.
_MOST_STEPS = 100
_SERIES_BELOW = 0.01


def mean_survival(z: Array) -> Array:
    """h(Z) = (1 - exp(-Z)) / Z: the mean share alive during a step. h(0) is 1."""
    small = jnp.abs(z) < _SERIES_BELOW
    series = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z / 720))))
    return jnp.where(small, series, (1 - jnp.exp(-z)) / jnp.where(small, 1.0, z))


def _mean_survival_slope(z: Array) -> Array:
    small = jnp.abs(z) < _SERIES_BELOW
    series = -1 / 2 + z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z / 144)))
    return jnp.where(small, series, (jnp.exp(-z) - mean_survival(z)) / jnp.where(small, 1.0, z))


class CatchEquation(NamedTuple):
    """The terms of the equation; each list has an item for each fleet.

    Attributes:
        base: Mortality from nature and from other fleets.
        dead: Deaths per unit of F.
        available: Catch per unit of F, were nothing to die.
        catch: By area, or a single number.
        limit: The F above which some of the catch is left untaken.
    """

    base: Field
    dead: list[Field]
    available: list[Field]
    catch: list[Array]
    limit: Array

    def rates(self, x: list[Array]) -> list[Field]:
        """F for each fleet."""
        fished = (jnp.where(c > 0, jnp.exp(v), 0.0) for c, v in zip(self.catch, x, strict=True))
        return [by_area(rate) for rate in fished]

    def excess(self, x: Array) -> Array:
        return jnp.maximum(x - jnp.log(self.limit), 0.0)

    def shortfall(self, x: list[Array]) -> list[Array]:
        """ln(catch requested / catch taken) for each fleet."""
        pairs = zip(self.catch, x, strict=True)
        return [jnp.where(c > 0, _STIFFNESS * self.excess(v) ** 2, 0.0) for c, v in pairs]

    def _z(self, x: list[Array]) -> Field:
        return self.base + total(f * d for f, d in zip(self.rates(x), self.dead, strict=True))

    def _per_unit(self, survival: Field) -> list[Array]:
        """Catch per unit of F; never zero, so that an empty area has a root too."""
        pairs = zip(self.available, self.catch, strict=True)
        return [_area_total(a * survival) + 1e-30 * jnp.where(c > 0, c, 1.0) for a, c in pairs]

    def residual(self, x: list[Array]) -> list[Array]:
        per_unit = self._per_unit(combine(mean_survival, self._z(x)))
        terms = zip(x, per_unit, self.shortfall(x), self.catch, strict=True)
        return [
            v + jnp.where(c > 0, jnp.log(g / jnp.where(c > 0, c, 1.0)) + s, 0.0)
            for v, g, s, c in terms
        ]

    def jacobian(self, x: list[Array]) -> list[list[Array]]:
        z, rates = self._z(x), self.rates(x)
        per_unit = self._per_unit(combine(mean_survival, z))
        slope = combine(_mean_survival_slope, z)

        def entry(f: int, g: int) -> Array:
            crowding = rates[g].values * _area_total(self.available[f] * self.dead[g] * slope)
            own = 2 * _STIFFNESS * self.excess(x[f]) if f == g else 0.0
            return (f == g) + jnp.where(self.catch[f] > 0, crowding / per_unit[f] + own, 0.0)

        return [[entry(f, g) for g in range(len(x))] for f in range(len(x))]

    def first_guess(self) -> list[Array]:
        """F as if nothing died during the step, which is never too high."""
        pairs = zip(self.catch, self._per_unit(Field(jnp.array(1.0))), strict=True)
        guesses = (jnp.log(jnp.where(c > 0, c / g, 1.0)) for c, g in pairs)
        return [jnp.minimum(guess, jnp.log(self.limit) + 1) for guess in guesses]


def by_area(values: Array) -> Field:
    return Field(values, ("area",) * values.ndim)


def _area_total(cells: Field) -> Array:
    values: Array = cells.sum(axis for axis in cells.axes if axis != "area").values
    return values


@jax.custom_jvp
def solve(equation: CatchEquation) -> list[Array]:
    """ln F for each fleet; NaN if the root is not found."""

    def improve(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        x, _, count = state
        steps = solve_small(equation.jacobian(x), equation.residual(x))
        largest = jnp.max(jnp.abs(jnp.stack(steps)), axis=0)
        shortened = 1 / jnp.maximum(largest, 1.0)
        return [v - shortened * s for v, s in zip(x, steps, strict=True)], largest.max(), count + 1

    x, change, _ = lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[2] < _MOST_STEPS),
        improve,
        (equation.first_guess(), jnp.array(math.inf), jnp.array(0)),
    )
    return [jnp.where(change <= _TOLERANCE, v, jnp.nan) for v in x]


@solve.defjvp
def _implicit_derivative(
    primals: tuple[CatchEquation], tangents: tuple[CatchEquation]
) -> tuple[list[Array], list[Array]]:
    x = [checkpoint_name(v, SOLVED) for v in solve(*primals)]
    _, push = jax.jvp(lambda equation: equation.residual(x), primals, tangents)
    return x, [-step for step in solve_small(primals[0].jacobian(x), push)]
