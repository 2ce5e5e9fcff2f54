"""Run the programs of one model at many points, over the cores and devices that there are."""

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeAlias

import jax
import numpy as np

from ispm.numerics.arrays import Floats, Values
from ispm.numerics.compilation import Program
from ispm.numerics.information import information
from ispm.numerics.threads import cores, in_parallel
from ispm.numerics.vectorised import (
    Signature,
    Vectorised,
    batch_size,
    stacked,
    unstacked,
    vectorise,
)

Pick: TypeAlias = Callable[[Any], Any]
"""Chooses, from a program's results, the arrays that are wanted. It computes nothing."""


def everything(results: Any) -> Any:
    """All of a program's results, for callers that select none."""
    return results


def end_to_end(arrays: Iterable[Values]) -> Floats:
    """Arrays flattened and joined."""
    return np.concatenate([np.zeros(0), *(np.asarray(x).ravel() for x in arrays)])


class Calls(Protocol):
    """Runs programs on one model's arguments, and returns NumPy arrays."""

    def compile(self, programs: Sequence[Program[Any]], point: Any) -> None:
        """Compile some programs side by side, before they are needed."""
        ...

    def at(self, program: Program[Any], point: Any, pick: Pick = everything) -> Any:
        """The results at one point of a search."""
        ...

    def map(
        self, program: Program[Any], points: Sequence[Any], pick: Pick = everything
    ) -> Iterator[Any]:
        """The results at each point in turn."""
        ...

    def information(
        self, program: Program[Any], points: Sequence[Floats], pick: Pick, steps: Floats
    ) -> Floats:
        """The expected information at the first point, from which the others are `steps` away.

        Args:
            pick: Gives pairs of coordinates and their weights.
        """
        ...


def takes_batches(device: jax.Device) -> bool:
    """Whether points go to a device in batches. On a CPU, threads do better."""
    return bool(device.platform != "cpu")


class Batches:
    """The calls of a run that has its devices to itself, each with a copy of the arguments."""

    def __init__(self, static: Hashable, arguments: Any, devices: Sequence[jax.Device]) -> None:
        self.static = static
        self.devices = devices
        self.copies = [jax.device_put(arguments, device) for device in devices]
        self._compiled: dict[Program[Any], list[Vectorised]] = {}

    def compile(self, programs: Sequence[Program[Any]], point: Any) -> None:
        steps = [partial(self.at, program, point) for program in programs]
        if takes_batches(self.devices[0]):
            steps += [partial(self._vectorised, program, point, 1) for program in programs]
        list(in_parallel(operator.call, steps, len(steps)))

    def at(self, program: Program[Any], point: Any, pick: Pick = everything) -> Any:
        return jax.device_get(pick(self.run(program, self.copies[0], point)))

    def run(self, program: Program[Any], arguments: Any, point: Any) -> Any:
        """The results at one point, on the device of one of the copies."""
        return program(self.static, arguments, point)

    def with_arguments(self, arguments: Any) -> Self:
        """The same calls, on other arguments."""
        return type(self)(self.static, arguments, self.devices)

    def map(
        self, program: Program[Any], points: Sequence[Any], pick: Pick = everything
    ) -> Iterator[Any]:
        if len(points) == 1:
            return iter([self.at(program, points[0], pick)])
        if len(points) > 1 and takes_batches(self.devices[0]):
            return self._in_batches(program, points, pick)

        def run(k: int) -> Any:
            arguments = self.copies[k % len(self.copies)]
            return jax.device_get(pick(self.run(program, arguments, points[k])))

        return in_parallel(run, range(len(points)), max(cores(), len(self.devices)))

    def information(
        self, program: Program[Any], points: Sequence[Floats], pick: Pick, steps: Floats
    ) -> Floats:
        weights = end_to_end(w for _, w in self.at(program, points[0], pick))
        coordinates = self.map(program, points, lambda results: [m for m, _ in pick(results)])
        return information(map(end_to_end, coordinates), weights, steps)

    def _vectorised(self, program: Program[Any], point: Any, count: int) -> list[Vectorised]:
        """A program on each device, for batches of about so many points."""
        if program not in self._compiled:
            arrays, layout = jax.tree.flatten(self.copies[0])
            signature = Signature(program, self.static, layout, (False,) * len(arrays))
            # One size serves all of a fit's calls, since compiling costs more than padding.
            wanted = batch_size(max(count, np.size(point)))
            self._compiled[program] = [
                vectorise(signature, arrays, point, wanted, device) for device in self.devices
            ]
        return self._compiled[program]

    def _in_batches(
        self, program: Program[Any], points: Sequence[Any], pick: Pick
    ) -> Iterator[Any]:
        compiled = self._vectorised(program, points[0], len(points))
        size = compiled[0].size

        def run(number: int) -> list[Any]:
            batch = points[number * size : (number + 1) * size]
            k = number % len(self.devices)
            padded = stacked([*batch, *[batch[-1]] * (size - len(batch))])
            results = compiled[k].run(jax.tree.leaves(self.copies[k]), padded)
            return unstacked(jax.device_get(pick(results)), len(batch))

        for results in in_parallel(run, range(-(-len(points) // size)), len(self.devices)):
            yield from results
