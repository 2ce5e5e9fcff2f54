"""Parameters by year that a formula's `autoregress()` takes as the innovations of a series.

It is the series that has recruitment's mean, variance and autocorrelation. So that is what is
carried into the future, and the innovations are worked back from it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispm.fields.axes import Label
from ispm.fields.graph import Applied, Evaluator, Node, Reads, walk
from ispm.numerics.arrays import Floats, ratio
from ispm.observations.parameters import VALUES
from ispm.spec.resolve.scope import BuildContext


def is_autoregression(node: Node) -> bool:
    """Whether a node is `autoregress()` over years. Its arguments are the series, x and rho."""
    return isinstance(node, Applied) and node.operation.key == ("autoregress", "year")


@dataclass(frozen=True, eq=False)
class Autoregressed:
    """The autoregression of one parameter. Its arrays are by replicate, year and cell.

    Attributes:
        cells: The labels of each of the parameter's series.
    """

    context: BuildContext
    rho_node: Node
    cells: Sequence[Mapping[str, Label]]

    @classmethod
    def of(
        cls,
        name: str,
        cells: Sequence[Mapping[str, Label]],
        nodes: Iterable[Node],
        context: BuildContext,
    ) -> "Autoregressed | None":
        """The first among some nodes that takes this parameter, if any does."""
        for node in filter(is_autoregression, nodes):
            _, innovations, rho = node.arguments
            is_taken = name in context.inputs.parameters_in(walk([innovations]))
            if is_taken and rho.reads in Reads.PARAMETERS:
                return cls(context, rho, cells)
        return None

    @property
    def is_shared(self) -> bool:
        """Whether the same innovations make several series, which differ in rho."""
        return not self.rho_node.shape.keys() <= self.cells[0].keys()

    def rho(self, values: Floats) -> Floats:
        """By replicate and cell: the mean, where a cell has several."""
        axes = self.context.axes

        def by_cell(row: Floats) -> Iterable[float]:
            rho = Evaluator.of({**self.context.inputs.arrays, VALUES: row})(self.rho_node)
            for labels in self.cells:
                own = rho
                for axis in set(rho.axes) & labels.keys():
                    own = own.take(axis, list(axes[axis].labels).index(labels[axis]))
                yield float(np.mean(own.values))

        return np.array([list(by_cell(row)) for row in values])

    def series(self, innovations: Floats, values: Floats) -> Floats:
        """What the formula makes of innovations from the first year."""
        rho = self.rho(values)
        series = innovations.copy()
        for year in range(1, series.shape[1]):
            series[:, year] = rho * series[:, year - 1] + _damping(rho) * innovations[:, year]
        return series

    def innovations(self, series: Floats, values: Floats) -> Floats:
        """Those that give a series in each year after its first."""
        rho = self.rho(values)[:, None]
        return ratio(series[:, 1:] - rho * series[:, :-1], _damping(rho))


def _damping(rho: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(1 - rho**2, 0.0)))
