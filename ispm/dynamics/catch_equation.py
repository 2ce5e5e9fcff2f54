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
_TOLERANCE = 3e-6  # On the last step; Newton's method leaves an error of less than its square.
_MOST_STEPS = 100
_GUESS_ROUNDS = 6
_SERIES_BELOW = 1e-3


@jax.custom_jvp
def mean_survival(z: Array, survival: Array) -> Array:
    """h(Z) = (1 - exp(-Z)) / Z, the mean share alive during a step, given exp(-Z). h(0) is 1."""
    series = 1 - z * (1 / 2 - z * (1 / 6 - z / 24))
    return jnp.where(z < _SERIES_BELOW, series, (1 - survival) / jnp.maximum(z, _SERIES_BELOW / 2))


def _slope(z: Array, survival: Array, mean: Array) -> Array:
    series = -1 / 2 + z * (1 / 3 - z * (1 / 8 - z / 30))
    return jnp.where(
        z < _SERIES_BELOW, series, (survival - mean) / jnp.maximum(z, _SERIES_BELOW / 2)
    )


@mean_survival.defjvp
def _mean_survival_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    mean = mean_survival(*primals)
    return mean, _slope(*primals, mean) * tangents[0]


def survivals(z: Field) -> tuple[Field, Field]:
    """The share alive at the end of a step, and on average during it."""
    survival = jnp.exp(-z.values)
    return Field(survival, z.axes), Field(mean_survival(jnp.asarray(z.values), survival), z.axes)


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
        per_unit = self._per_unit(survivals(self._z(x))[1])
        terms = zip(x, per_unit, self.shortfall(x), self.catch, strict=True)
        return [
            v + jnp.where(c > 0, jnp.log(g / jnp.where(c > 0, c, 1.0)) + s, 0.0)
            for v, g, s, c in terms
        ]

    def jacobian(self, x: list[Array]) -> list[list[Array]]:
        z = self._z(x)
        rates = self.rates(x)
        survival, mean = survivals(z)
        per_unit = self._per_unit(mean)
        slope = combine(_slope, z, survival, mean)

        def entry(f: int, g: int) -> Array:
            crowding = rates[g].values * _area_total(self.available[f] * self.dead[g] * slope)
            own = 2 * _STIFFNESS * self.excess(x[f]) if f == g else 0.0
            return (f == g) + jnp.where(self.catch[f] > 0, crowding / per_unit[f] + own, 0.0)

        return [[entry(f, g) for g in range(len(x))] for f in range(len(x))]

    def first_guess(self) -> list[Array]:
        """F as if every animal that a fleet can land had their mean Z, which needs no exponentials.

        F is the catch over what is available, over h(Z); a few rounds with a series for 1 / h
        come close enough to save two of Newton's steps.
        """
        stock = self._per_unit(Field(jnp.array(1.0)))
        shares = [jnp.where(c > 0, c / g, 0.0) for c, g in zip(self.catch, stock, strict=True)]
        means = [
            [_area_total(available * rate) / g for rate in (self.base, *self.dead)]
            for available, g in zip(self.available, stock, strict=True)
        ]
        rates = shares
        for _ in range(_GUESS_ROUNDS):
            z = [
                base + sum(f * d for f, d in zip(rates, dead, strict=True)) for base, *dead in means
            ]
            rates = [
                jnp.minimum(u * (1 + x * (1 / 2 + x / 12)), math.e * self.limit)
                for u, x in zip(shares, z, strict=True)
            ]
        return [jnp.log(jnp.where(c > 0, f, 1.0)) for c, f in zip(self.catch, rates, strict=True)]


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
