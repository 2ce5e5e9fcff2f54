"""How a run reaches its device: alone, or from a seat in a lockstep."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Batches, Calls, Pick, everything, takes_batches
from ispm.numerics.compilation import Program
from ispm.numerics.lockstep import Question
from ispm.numerics.vectorised import stacked, unstacked


class Seat(NamedTuple):
    """One run's place in a lockstep, which may be in another process. See `Lockstep`."""

    bind: Callable[[Hashable, Any], Any]
    ask: Callable[[Any, Question], Any]


_SEAT: ContextVar[Seat | None] = ContextVar("seat", default=None)


@contextmanager
def seated(seat: Seat | None) -> Iterator[None]:
    """Send this thread's calls through a seat; or with None, straight to the device.

    A lockstep waits for all of its runs, so a run must give None while it holds a lock that
    another may be waiting for.
    """
    token = _SEAT.set(seat)
    try:
        yield
    finally:
        _SEAT.reset(token)


def runs_singly(devices: Sequence[jax.Device]) -> bool:
    """Whether this thread's points are run one at a time, rather than in batches."""
    return _SEAT.get() is None and not takes_batches(devices[0])


def calls_on(static: Hashable, arguments: Any, devices: Sequence[jax.Device]) -> Calls:
    """The means to run programs on some arguments: through this thread's seat, if it has one."""
    if (seat := _SEAT.get()) is None:
        return Batches(static, arguments, devices)
    return _SeatedCalls(seat, seat.bind(static, arguments))


class _SeatedCalls:
    def __init__(self, seat: Seat, bound: Any) -> None:
        self.seat = seat
        self.bound = bound

    def compile(self, programs: Sequence[Program[Any]], point: Any) -> None:
        for program in programs:
            self.seat.ask(self.bound, Question(program, stacked([point]), 1, None))

    def at(self, program: Program[Any], point: Any, pick: Pick = everything) -> Any:
        answer = self.seat.ask(self.bound, Question(program, stacked([point]), 1, pick))
        return unstacked(answer, 1)[0]

    def map(
        self, program: Program[Any], points: Sequence[Any], pick: Pick = everything
    ) -> Iterator[Any]:
        if not points:
            return iter(())
        question = Question(program, stacked(points), len(points), pick, is_urgent=False)
        return iter(unstacked(self.seat.ask(self.bound, question), len(points)))

    def information(
        self, program: Program[Any], points: Sequence[Floats], pick: Pick, steps: Floats
    ) -> Floats:
        question = Question(program, stacked(points), len(points), pick, steps=steps)
        return np.asarray(self.seat.ask(self.bound, question))
