"""What inference is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.numerics.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective to minimise within a box. Its functions may be called from several threads.

    Attributes:
        phase: When each parameter is released, from 1; 0 holds it at its start.
        value_and_gradient: The objective and its exact gradient.
        information: Coordinates m and weights w such that the sum of w (dm/dx)(dm/dx)' is the
            expected information.
        outputs: The quantities whose standard errors are wanted.
        hessian_times: The exact Hessian at a point, times a vector.
        gradient_and_outputs: Both at once, if that costs less than each apart.
        curvature: A Hessian from a like problem, to start from; NaN where it is not known.
    """

    names: Sequence[str]
    start: Floats
    lower: Floats
    upper: Floats
    phase: Integers
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    information: Callable[[Floats], tuple[Floats, Floats]]
    outputs: Callable[[Floats], Floats]
    hessian_times: Callable[[Floats, Floats], Floats]
    gradient_and_outputs: Callable[[Floats], tuple[Floats, Floats]] | None = None
    curvature: Floats | None = None

    def probe(self, x: Floats) -> Floats:
        """The gradient followed by the outputs."""
        if self.gradient_and_outputs is None:
            return np.concatenate([self.value_and_gradient(x)[1], self.outputs(x)])
        return np.concatenate(self.gradient_and_outputs(x))

    @property
    def estimated(self) -> Flags:
        return self.phase > 0

    def named(self, chosen: Flags) -> list[str]:
        return [name for name, is_chosen in zip(self.names, chosen, strict=True) if is_chosen]

    def on_bound(self, x: Floats) -> Flags:
        return self.estimated & ((x <= self.lower) | (x >= self.upper))

    def projected(self, x: Floats, gradient: Floats, released: Flags) -> Floats:
        """The gradient, less the parts that push against a bound or a parameter that is held."""
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return np.where(released & ~blocked, gradient, 0.0)

    def magnitude(self, x: Floats) -> Floats:
        """A size against which a change in each parameter counts as small."""
        width = self.upper - self.lower
        return np.minimum(np.maximum(np.abs(x), 1.0), width)
