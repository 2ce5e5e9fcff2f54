"""Fit a model that is cut short by the compiled gradient of the whole one, wherever that is exact.

Compiling a gradient takes longer than most fits. The whole model stands in with its later years
not run and its later data masked. That differs if, say, a formula averages over all years, so it is
checked against the short model's own objective and outputs, which are quicker to compile.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np

from ispm.inference.problem import AtEach, Problem
from ispm.numerics.arrays import Flags, Floats, Integers
from ispm.numerics.batches import end_to_end
from ispm.numerics.seats import runs_singly
from ispm.observations.objective import evaluate
from ispm.observations.resumed import Resumed
from ispm.spec.likelihood.masks import RowMask
from ispm.spec.model import Model

_NUDGES = (0.0, 0.01, -0.02)  # Of each parameter's magnitude.
_NOISE = 100  # How many times an objective's rounding the two may differ by.
_OUTPUT_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Lender:
    """A model with all its years, which starts at its estimates.

    Attributes:
        scored: For any data set of the short model that has been masked, which records count.
    """

    whole: Model
    scored: Mapping[str, Flags] = field(default_factory=dict)

    def lent_to(self, model: Model, devices: Sequence[jax.Device]) -> "Borrowed | None":
        """None unless it gives the short model's objective and outputs about that model's start."""
        whole = self.whole
        if (
            not runs_singly(devices)
            or whole.arguments.parameters.zero_sums is not None
            or not set(map(str, model.cells)) <= set(map(str, whole.cells))
            or not whole.structure.history(whole.structure.outputs).recorded
        ):
            return None
        whole = whole.with_maskable_penalties().masked(self._masks(model))
        borrowed = Borrowed(model, whole, devices)
        return borrowed if borrowed.is_exact(borrowed.own.start) else None

    def _masks(self, model: Model) -> dict[str, RowMask]:
        """Those that leave the whole model with the short one's records and years of penalties."""
        rows = {data.name: np.array(data.first_rows) for data in model.data}
        scored = rows | {name: rows[name][x] for name, x in self.scored.items()}
        masks = {}
        for data in self.whole.data:
            used, counted = (np.isin(data.first_rows, x.get(data.name, ())) for x in (rows, scored))
            masks[data.name] = RowMask(used, counted)
        for name, years in self.whole.yearly_penalties.items():
            masks[name] = RowMask(np.arange(years) < model.yearly_penalties.get(name, 0))
        return masks


class Borrowed:
    """The gradient and the probes of a short model, by the programs of the masked whole one."""

    def __init__(self, model: Model, whole: Model, devices: Sequence[jax.Device]) -> None:
        self.calls = model.calls(devices, needs_gradient=False)
        self.own = model.problem(self.calls)
        years = model.structure.history(model.structure.outputs).years
        self.lent = Resumed.stopping(
            whole.structure, whole.arguments, whole.cells_by_year, devices, years
        )
        position = {str(cell): k for k, cell in enumerate(whole.cells)}
        self.positions = np.array([position[name] for name in self.own.names], np.int64)
        kept = [self.positions]
        first = len(whole.cells)
        for short, long in zip(model.structure.outputs, whole.structure.outputs, strict=True):
            cells = first + np.arange(np.prod([*long.shape.values()], dtype=int))
            early = tuple(slice(short.shape.get(axis)) for axis in long.shape)
            kept.append(cells.reshape(tuple(long.shape.values()))[early].ravel())
            first += len(cells)
        self.probed = np.concatenate(kept)

    def problem(self) -> Problem:
        """The short model's problem, with the borrowed gradient in place of its own."""
        offset = self._gaps(self.own.start)[0]

        def value_and_gradient(x: Floats) -> tuple[float, Floats]:
            value, gradient = self.lent.whole.value_and_gradient(self._lengthened(x))
            return value - offset, gradient[self.positions]

        return replace(self.own, value_and_gradient=value_and_gradient, probes=self)

    def __call__(self, points: Sequence[Floats]) -> Iterator[Floats]:
        return self._probed(self.lent, points)

    def near(self, x: Floats) -> tuple[Integers, AtEach]:
        """See `ResumableProbes`."""
        years, probes = self.lent.near(self._lengthened(x))
        return years[self.positions], partial(self._probed, probes)

    def is_exact(self, x: Floats) -> bool:
        """Whether near a point the outputs agree, and the objectives differ by a constant."""
        own = self.own
        step = own.magnitude(x) * np.cos(np.arange(len(x)))
        points = (np.clip(x + share * step, own.lower, own.upper) for share in _NUDGES)
        gaps, noise = np.transpose([self._gaps(point) for point in points])
        return bool(np.ptp(gaps) <= _NOISE * noise.max())

    def _gaps(self, x: Floats) -> tuple[float, float]:
        """The borrowed objective less the true one (NaN if an output differs), and its noise."""
        values, outputs = self.calls.at(evaluate, x, lambda run: (run.values, run.outputs))
        value = self.lent.whole.value_and_gradient(self._lengthened(x))[0]
        expected, found = end_to_end(outputs), next(self([x]))[len(x) :]
        is_same = found.shape == expected.shape and np.allclose(
            found, expected, rtol=_OUTPUT_TOLERANCE, atol=0, equal_nan=True
        )
        return value - sum(values) if is_same else np.nan, self.own.noise(value)

    def _lengthened(self, x: Floats) -> Floats:
        whole = self.lent.whole.start.copy()
        whole[self.positions] = x
        return whole

    def _probed(self, probes: AtEach, points: Sequence[Floats]) -> Iterator[Floats]:
        return (x[self.probed] for x in probes([*map(self._lengthened, points)]))
