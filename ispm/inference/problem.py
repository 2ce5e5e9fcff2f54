"""The objective, bounds and derivatives of a model, which are all that inference sees of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from ispm.numerics.arrays import Flags, Floats, Integers

AtEach: TypeAlias = Callable[[Sequence[Floats]], Iterator[Floats]]
"""A function of a point, given many at once so that it can share them out."""

ROUNDING = 1e-12


@runtime_checkable
class ResumableProbes(Protocol):
    """Probes that cost less for a step in a parameter that acts only in later years."""

    def near(self, x: Floats) -> tuple[Integers, AtEach]:
        """The year from which each parameter acts, and the probes for steps in one at a time.

        Their gradient is right only for the parameters that act no earlier than that one.
        """
        ...


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective to minimise within a box.

    Attributes:
        phase: The phase from which each parameter is estimated, and so active; 0 fixes it.
        value_and_gradient: The objective and its exact gradient.
        information: The expected information at the first of some points, given the step that
            takes it to each of the others.
        probes: The gradient, followed by the quantities whose standard errors are wanted.
        hessian_times: The exact Hessian times a vector, given the point stacked on the vector.
        curvature: A Hessian from a like problem, to start from; NaN where it is not known.
        rounding: The relative error of the objective, below which only gradients can guide.
    """

    names: Sequence[str]
    start: Floats
    lower: Floats
    upper: Floats
    phase: Integers
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    information: Callable[[Sequence[Floats], Floats], Floats]
    probes: AtEach
    hessian_times: AtEach
    curvature: Floats | None = None
    rounding: float = ROUNDING

    def noise(self, value: float) -> float:
        """The change in the objective, near this value, that rounding alone could make."""
        return self.rounding * max(abs(value), 100.0)

    @property
    def estimated(self) -> Flags:
        """The parameters that are estimated in some phase."""
        return self.phase > 0

    def named(self, chosen: Flags) -> list[str]:
        """The names of the chosen parameters."""
        return [name for name, is_chosen in zip(self.names, chosen, strict=True) if is_chosen]

    def on_bound(self, x: Floats) -> Flags:
        """The estimated parameters that are on a bound."""
        return self.estimated & ((x <= self.lower) | (x >= self.upper))

    def projected(self, x: Floats, gradient: Floats, active: Flags) -> Floats:
        """The gradient, less the parts that push against a bound or an inactive parameter."""
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return np.where(active & ~blocked, gradient, 0.0)

    def magnitude(self, x: Floats) -> Floats:
        """A size against which a change in each parameter counts as small."""
        width = self.upper - self.lower
        return np.minimum(np.maximum(np.abs(x), 1.0), width)
