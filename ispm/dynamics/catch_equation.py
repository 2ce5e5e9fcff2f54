"""Solve Baranov's equation for the fishing mortalities that take given catches.

For each fleet f, in each area, with x = ln F:

    x + ln sum(available[f] * h(Z)) + shortfall(x) = ln catch[f]
    Z = base + sum over fleets of F * dead,        h(Z) = (1 - exp(-Z)) / Z

The shortfall is zero until F passes a limit, and grows without bound after it. So there is
always a root, and it is smooth in the parameters even where the stock cannot supply the catch.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ispm.dynamics.shapes import PerArea, PerCell
from ispm.fields.field import Field, combine, total
from ispm.numerics.solvers import solve_small

SOLVED = "solved fishing mortality"
"""Names the root, so that the backward pass can keep it rather than solve again."""

_STIFFNESS = 4.0
_TOLERANCE = 3e-6  # On the last step; Newton's method leaves an error of less than its square.
_MOST_STEPS = 100
_GUESS_ROUNDS = 6
_SERIES_BELOW = 1e-3
_CELL = "_cell"


@jax.custom_jvp
def mean_survival(z: PerCell, survival: PerCell) -> PerCell:
    """h(Z) = (1 - exp(-Z)) / Z, the mean share alive during a step, given exp(-Z). h(0) is 1."""
    series = 1 - z * (1 / 2 - z * (1 / 6 - z / 24))
    return jnp.where(z < _SERIES_BELOW, series, (1 - survival) / jnp.maximum(z, _SERIES_BELOW / 2))


def _mean_survival_slope(z: Array, survival: Array, mean: Array) -> Array:
    """The derivative of h by Z, given exp(-Z) and h(Z)."""
    series = -1 / 2 + z * (1 / 3 - z * (1 / 8 - z / 30))
    return jnp.where(
        z < _SERIES_BELOW, series, (survival - mean) / jnp.maximum(z, _SERIES_BELOW / 2)
    )


@mean_survival.defjvp
def _mean_survival_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    mean = mean_survival(*primals)
    return mean, _mean_survival_slope(*primals, mean) * tangents[0]


def survivals(z: Field) -> tuple[Field, Field]:
    """The share alive at the end of a step, and on average during it."""
    # Indices read exp(-Z / 2), so it is worked out once. XLA would turn its square into an exp.
    survival = jnp.square(lax.optimization_barrier(jnp.exp(-z.values * 0.5)))
    return Field(survival, z.axes), Field(mean_survival(jnp.asarray(z.values), survival), z.axes)


class CellMortality(NamedTuple):
    """Z in each cell, exp(-Z) and h(Z)."""

    z: Field
    survival: Field
    mean_survival: Field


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
    catch: list[PerArea]
    limit: Array

    def rates(self, log_f: list[PerArea]) -> list[Field]:
        """F for each fleet."""
        fished = (
            jnp.where(catch > 0, jnp.exp(x), 0.0)
            for catch, x in zip(self.catch, log_f, strict=True)
        )
        return [by_area(rate) for rate in fished]

    def excess(self, log_f: PerArea) -> PerArea:
        """How far a fleet's ln F is above the limit's; 0 if it is below."""
        return jnp.maximum(log_f - jnp.log(self.limit), 0.0)

    def shortfall(self, log_f: list[PerArea]) -> list[PerArea]:
        """ln(catch requested / catch taken) for each fleet."""
        pairs = zip(self.catch, log_f, strict=True)
        return [jnp.where(catch > 0, _STIFFNESS * self.excess(x) ** 2, 0.0) for catch, x in pairs]

    def flattened(self) -> "CatchEquation":
        """The same equation, with the cells of an area along one axis, and each term stored.

        XLA sums along one whole axis four times as fast as along several short ones.
        """
        fields = (self.base, self.dead, self.available)
        terms = (self.base, *self.dead, *self.available)
        sizes = {axis: size for x in terms for axis, size in x.sizes.items()}
        areas = {axis: size for axis, size in sizes.items() if axis == "area"}

        def flat(term: Field) -> Field:
            values = lax.optimization_barrier(term.expand(sizes).values)
            return Field(values.reshape(*areas.values(), -1), (*areas, _CELL))

        base, dead, available = lax.optimization_barrier(
            jax.tree.map(flat, fields, is_leaf=lambda x: isinstance(x, Field))
        )
        return self._replace(base=base, dead=dead, available=available)

    def mortality(self, log_f: list[PerArea]) -> CellMortality:
        """Z in each cell, and the survivals under it."""
        z = self.base + total(f * d for f, d in zip(self.rates(log_f), self.dead, strict=True))
        return CellMortality(z, *survivals(z))

    def _catch_per_unit_f(self, survival: Field) -> list[PerArea]:
        """Catch per unit of F; never zero, so that an empty area has a root too."""
        pairs = zip(self.available, self.catch, strict=True)
        return [
            _area_total(a * survival) + 1e-30 * jnp.where(catch > 0, catch, 1.0)
            for a, catch in pairs
        ]

    def residual(self, log_f: list[PerArea], cells: CellMortality) -> list[PerArea]:
        """The left side of the equation less the right, for each fleet; 0 at the root."""
        per_unit = self._catch_per_unit_f(cells.mean_survival)
        terms = zip(log_f, per_unit, self.shortfall(log_f), self.catch, strict=True)
        residuals = []
        for x, unit_catch, untaken, catch in terms:
            log_ratio = jnp.log(unit_catch / jnp.where(catch > 0, catch, 1.0))
            residuals.append(x + jnp.where(catch > 0, log_ratio + untaken, 0.0))
        return residuals

    def jacobian(self, log_f: list[PerArea], cells: CellMortality) -> list[list[PerArea]]:
        """The derivative of each fleet's residual (outer list) by each fleet's ln F."""
        rates = self.rates(log_f)
        per_unit = self._catch_per_unit_f(cells.mean_survival)
        slope = combine(_mean_survival_slope, *cells)

        def entry(f: int, g: int) -> Array:
            from_depletion = rates[g].values * _area_total(self.available[f] * self.dead[g] * slope)
            from_shortfall = 2 * _STIFFNESS * self.excess(log_f[f]) if f == g else 0.0
            feedback = from_depletion / per_unit[f] + from_shortfall
            return (f == g) + jnp.where(self.catch[f] > 0, feedback, 0.0)

        return [[entry(f, g) for g in range(len(log_f))] for f in range(len(log_f))]

    def first_guess(self) -> list[PerArea]:
        """A starting ln F, as if every animal that a fleet can land had their mean Z.

        F is the catch over what is available, over h(Z). A few rounds with a series for 1 / h need
        no exponentials, and come close enough to save two of Newton's steps.
        """
        landable_stock = self._catch_per_unit_f(Field(jnp.array(1.0)))
        harvest_rates = [
            jnp.where(catch > 0, catch / landable, 0.0)
            for catch, landable in zip(self.catch, landable_stock, strict=True)
        ]
        mean_rates = [
            [_area_total(available * rate) / landable for rate in (self.base, *self.dead)]
            for available, landable in zip(self.available, landable_stock, strict=True)
        ]
        rates = harvest_rates
        for _ in range(_GUESS_ROUNDS):
            z = [
                base + sum(f * d for f, d in zip(rates, dead, strict=True))
                for base, *dead in mean_rates
            ]
            rates = [
                jnp.minimum(share * (1 + mean_z * (1 / 2 + mean_z / 12)), math.e * self.limit)
                for share, mean_z in zip(harvest_rates, z, strict=True)
            ]
        return [
            jnp.log(jnp.where(catch > 0, f, 1.0))
            for catch, f in zip(self.catch, rates, strict=True)
        ]


def by_area(values: PerArea) -> Field:
    """An array with a value for each area, or a single number, as a field."""
    return Field(values, ("area",) * values.ndim)


def _area_total(cells: Field) -> PerArea:
    """The sum over every axis but area."""
    values: Array = cells.sum(axis for axis in cells.axes if axis != "area").values
    return values


class Root(NamedTuple):
    """The ln F of each fleet: exactly, or else as a guess, which is NaN where there is none.

    An exact one gives first derivatives only.
    """

    log_f: Array
    is_exact: bool


def solve(equation: CatchEquation, known: Root | None = None) -> list[PerArea]:
    """ln F for each fleet; NaN if the root is not found."""
    flat = equation.flattened()
    return _solve(False, flat, None) if known is None else _solve(known.is_exact, flat, known.log_f)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(is_exact: bool, equation: CatchEquation, known: Array | None) -> list[PerArea]:
    if known is None:
        return _newton(equation, equation.first_guess())
    if is_exact:
        return list(known)
    pairs = zip(known, equation.first_guess(), strict=True)
    return _newton(equation, [jnp.where(jnp.isnan(x), guess, x) for x, guess in pairs])


def _newton(equation: CatchEquation, start: list[PerArea]) -> list[PerArea]:
    def newton_step(
        state: tuple[list[PerArea], Array, Array],
    ) -> tuple[list[PerArea], Array, Array]:
        log_f, _, count = state
        cells = equation.mortality(log_f)
        steps = solve_small(equation.jacobian(log_f, cells), equation.residual(log_f, cells))
        largest = jnp.max(jnp.abs(jnp.stack(steps)), axis=0)
        damping = 1 / jnp.maximum(largest, 1.0)
        return (
            [x - damping * s for x, s in zip(log_f, steps, strict=True)],
            largest.max(),
            count + 1,
        )

    log_f, change, _ = lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[2] < _MOST_STEPS),
        newton_step,
        (start, jnp.array(math.inf), jnp.array(0)),
    )
    return [jnp.where(change <= _TOLERANCE, x, jnp.nan) for x in log_f]


@_solve.defjvp
def _implicit_derivative(
    is_exact: bool,
    primals: tuple[CatchEquation, Array | None],
    tangents: tuple[CatchEquation, Array | None],
) -> tuple[list[PerArea], list[PerArea]]:
    log_f = [checkpoint_name(x, SOLVED) for x in _solve(is_exact, *primals)]

    def residual(equation: CatchEquation) -> tuple[list[PerArea], CellMortality]:
        cells = equation.mortality(log_f)
        return equation.residual(log_f, cells), cells

    _, change, cells = jax.jvp(residual, primals[:1], tangents[:1], has_aux=True)
    return log_f, [-step for step in solve_small(primals[0].jacobian(log_f, cells), change)]
