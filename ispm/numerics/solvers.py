"""Linear solvers and a root-finder that JAX differentiates implicitly.

Each returns NaN if it does not converge, so that a failure cannot pass for an answer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from ispm.numerics.arrays import Flags
from ispm.numerics.threads import default_device

Map: TypeAlias = Callable[[Array], Array]

_MOST_SWEEPS = 20_000
_MOST_NEWTON_STEPS = 60


def over_blocks(function: Callable[[Any], Any], blocks: Any) -> Any:
    """Map a function that calls LAPACK over the first axis of some arrays.

    A CPU takes them one at a time, because there a batched call can hang when two programs run at
    once. A GPU takes them together.
    """
    if default_device().platform == "cpu":
        return lax.map(function, blocks)
    return jax.vmap(function)(blocks)


def inverses_of(matrices: Array) -> Array:
    """The inverse of each matrix along the first axis."""
    # `jnp.linalg.inv` would run a loop of tiny kernels over each one's pivots.
    factors, pivots = over_blocks(lambda x: lax.linalg.lu(x)[:2], matrices)
    size = matrices.shape[-1]
    permuted = jax.nn.one_hot(lax.linalg.lu_pivots_to_permutation(pivots, size), size, dtype=float)

    def inverse(pair: tuple[Array, Array]) -> Array:
        solve = partial(lax.linalg.triangular_solve, pair[0], left_side=True)
        return solve(solve(pair[1], lower=True, unit_diagonal=True), lower=False)

    inverses: Array = over_blocks(inverse, (factors, permuted))
    return inverses


def solve_small(matrix: Sequence[Sequence[Array]], right: Sequence[Array]) -> list[Array]:
    """Solve a few equations at every element of the arrays, by elimination without pivoting.

    The matrix must be diagonally dominant. Written out, it fuses with the code around it.
    """
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [
            pivot if i == k else [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def solve_by_sweeps(apply: Map, right: Array, rough_inverse: Map, rough_transpose: Map) -> Array:
    """Solve `apply(x) = right` by correcting x with a rough inverse until nothing changes."""

    def sweeps(inverse: Map) -> Callable[[Map, Array], Array]:
        def solve(operator: Map, b: Array) -> Array:
            def unsettled(x: Array, change: Array, earlier: Array) -> Array:
                # At a low mortality rounding alone is over 1e-14, and the changes stop falling.
                return change > jnp.where(change < earlier, 1e-14, 1e-12) * jnp.max(jnp.abs(x))

            def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
                x, change, _, count = state
                correction = inverse(b - operator(x))
                return x + correction, jnp.max(jnp.abs(correction)), change, count + 1

            start: tuple[Array, ...] = (jnp.zeros_like(b), *jnp.full(2, jnp.inf), jnp.array(0))
            x, change, _, _ = lax.while_loop(
                lambda state: unsettled(*state[:3]) & (state[3] < _MOST_SWEEPS), sweep, start
            )
            return jnp.where(change <= 1e-11 * jnp.max(jnp.abs(x)), x, jnp.nan)

        return solve

    solution: Array = lax.custom_linear_solve(
        apply, right, sweeps(rough_inverse), sweeps(rough_transpose)
    )
    return solution


def _solve_by_gmres(apply: Map, right: Array) -> Array:
    def solve(operator: Map, b: Array) -> Array:
        size = jnp.linalg.norm(b)
        unit = b / jnp.where(size > 0, size, 1.0)
        x, _ = gmres(operator, unit, tol=1e-13, restart=40, maxiter=20, solve_method="incremental")
        solved = jnp.linalg.norm(operator(x) - unit) < 1e-9
        return jnp.where(solved, x * size, jnp.nan)

    solution: Array = lax.custom_linear_solve(apply, right, solve, solve)
    return solution


def find_root(function: Map, guess: Array, positive: Flags) -> Array:
    """A root, not negative where `positive`, by Newton's method without forming the Jacobian.

    The function should be scaled so that its Jacobian is near the identity, and its root near 1.
    """

    def newton(residual: Map, start: Array) -> Array:
        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            value, jacobian = jax.linearize(residual, x)
            step = _solve_by_gmres(jacobian, value)
            floor = jnp.where(positive, x / 4, -jnp.inf)
            return jnp.maximum(x - step, floor), jnp.max(jnp.abs(step)), count + 1

        x, change, _ = lax.while_loop(
            lambda state: (state[1] > 1e-11) & (state[2] < _MOST_NEWTON_STEPS),
            improve,
            (start, jnp.array(jnp.inf), jnp.array(0)),
        )
        return jnp.where(change <= 1e-11, x, jnp.nan)

    root: Array = lax.custom_root(function, guess, newton, _solve_by_gmres)
    return root
