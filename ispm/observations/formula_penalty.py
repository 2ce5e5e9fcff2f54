"""A penalty that is any negative log-likelihood, written as a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ispm.dynamics.event import STATIC
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Evaluator, Node, frontier
from ispm.numerics.arrays import Floats
from ispm.observations.term import Score


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FormulaPenalty:
    """Adds `weight * formula` for each cell.

    It names no distribution, so it has no expected information. In its place stands the size of
    its second derivative by each of its operands, as in a Gauss-Newton method.

    Attributes:
        used: 1 for years that count and 0 for those that are masked.
        operands: What `operands_of` gives for the formula.
    """

    name: str = field(metadata=STATIC)
    shape: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    formula: Node
    weight: Node
    used: Node
    operands: tuple[Node, ...]

    def score(self, value: Evaluator) -> Score:
        sizes = dict(self.shape)

        def cells(x: Field) -> Array:
            return jnp.ravel(x.take("year", slice(sizes.get("year"))).expand(sizes).values)

        weight = cells(value(self.used)) * cells(value(self.weight))

        def terms(x: Field) -> Array:
            return weight * jnp.where(weight > 0, cells(x), 0.0)

        operands = {node: _unmasked(value(node), value(self.used)) for node in self.operands}

        def total(node: Node, values: Array) -> Array:
            known = {**operands, node: Field(values, operands[node].axes)}
            return jnp.sum(terms(Evaluator(value, known)(self.formula)))

        information = []
        for node in (x for x in self.operands if x.reads):
            at = jnp.asarray(operands[node].values, float)
            _, curvature = jax.jvp(jax.grad(partial(total, node)), (at,), (jnp.ones_like(at),))
            size = jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0.0)
            information.append((jnp.ravel(at), jnp.ravel(size)))
        formula = Evaluator(value, operands)(self.formula)
        details = {
            "predicted": cells(formula),
            "residual": jnp.full_like(weight, jnp.nan),
            "weight": weight,
            "term": terms(formula),
        }
        return Score(jnp.sum(details["term"]), information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        raise TypeError("A penalty has no data to simulate.")

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        raise TypeError("A penalty has no data, and so no residuals.")


def _unmasked(x: Field, used: Field) -> Field:
    """The first year's values in each masked year, whose own may give NaN, as ln 0 does."""
    if "year" not in used.axes or "year" not in x.axes:
        return x
    years = jnp.arange(x.sizes["year"])
    is_used = jnp.take(used.values, years, mode="clip") > 0
    return Field(jnp.take(x.values, jnp.where(is_used, years, 0), x.axes.index("year")), x.axes)


def operands_of(formula: Node) -> tuple[Node, ...]:
    """The largest parts of a formula that have no curvature of their own, such as `x - mean`."""

    @cache
    def is_linear(node: Node) -> bool:
        if not node.reads or not isinstance(node, Applied) or not _is_algebra(node):
            return True
        name = node.operation.key[0]
        varying = [bool(x.reads) for x in node.arguments]
        keeps_linear = (
            name in ("+", "-", "negative", "sum", "stack")
            or (name == "*" and not all(varying))
            or (name == "/" and not varying[1])
            or (name == "where" and not varying[0])
        )
        return keeps_linear and all(map(is_linear, node.arguments))

    return tuple(frontier([formula], is_linear))


def _is_algebra(node: Applied) -> bool:
    """Whether it is the penalty's own arithmetic, unlike a biomass, which it takes as given."""
    operation = node.operation
    if operation.key[0] == "sum":
        return not node.reads_stock or operation.along == {"year"}
    return operation.key[0] == "stack" or not (operation.along or operation.adds or operation.reads)
