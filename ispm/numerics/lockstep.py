"""Advance many runs together, by answering their calls to a device in shared batches.

Each run has a thread and a seat, and is the same code as when it runs alone. When every run is
waiting for the device, one round answers them all. So the batches, and with them the rounding,
depend on the runs alone and never on timing.
"""

import hashlib
import threading
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Pick, takes_batches
from ispm.numerics.compilation import Program
from ispm.numerics.information import information_in_batches
from ispm.numerics.threads import cores
from ispm.numerics.vectorised import Signature, Vectorised, batch_size, vectorise

BATCHED_CALL = "/ispm/lockstep/batched_call"
"""The event that `jax.monitoring` reports for each call to the device."""

_stack = jax.jit(jnp.stack)


class Abandoned(BaseException):
    """Ends a run whose batch has been interrupted."""


class Question(NamedTuple):
    """What a run asks of the device.

    Attributes:
        points: `size` of them, stacked.
        pick: None if the program is only to be compiled.
        is_urgent: Whether a search is waiting. The other questions, such as a Hessian's columns,
            wait until no run is searching, and so fill their batches.
        steps: If given, the answer is the expected information over these steps.
    """

    program: Program[Any]
    points: Any
    size: int
    pick: Pick | None
    is_urgent: bool = True
    steps: Floats | None = None


@dataclass(eq=False)
class _Shape:
    """What the models that differ only in their numbers have in common.

    Attributes:
        varied: The positions of the arrays in which they have been seen to differ.
        compiled: By signature and by the size that was asked for.
        largest: The limit on that size, once the device has run out of memory.
    """

    static: Hashable
    layout: Any
    varied: set[int] = field(default_factory=set)
    compiled: dict[Signature, dict[int, Future[Vectorised]]] = field(default_factory=dict)
    largest: int | None = None


class Bound(NamedTuple):
    """A model's arguments on the device. Arrays that are equal are the same object."""

    shape: _Shape
    arrays: list[jax.Array]


@dataclass(eq=False)
class _Request:
    bound: Bound
    question: Question
    answer: Future[Any] = field(default_factory=Future)
    parts: list[Any] = field(default_factory=list)


class Lockstep:
    """The device that some runs share.

    Attributes:
        calls: How many batched calls it has been given.
    """

    def __init__(self, device: jax.Device, runs: int) -> None:
        self.device = device
        self.calls = 0
        self._seats = set(range(runs))
        self._waiting: dict[int, _Request] = {}
        self._is_closed = False
        self._changed = threading.Condition()
        self._shapes: dict[Hashable, _Shape] = {}
        self._arrays: WeakValueDictionary[Hashable, jax.Array] = WeakValueDictionary()
        self._compiler = ThreadPoolExecutor(cores())

    def bind(self, static: Hashable, arguments: Any) -> Bound:
        """Put a model's arguments on the device."""
        leaves, layout = jax.tree.flatten(arguments)
        arrays = [np.asarray(x) for x in leaves]
        types = tuple((x.shape, x.dtype) for x in arrays)
        digests = [hashlib.sha256(x.tobytes()).digest() for x in arrays]
        with self._changed:
            shape = self._shapes.setdefault((static, layout, types), _Shape(static, layout))
            placed = []
            for key, array in zip(zip(types, digests, strict=True), arrays, strict=True):
                if (known := self._arrays.get(key)) is None:
                    known = self._arrays[key] = jax.device_put(array.copy(), self.device)
                placed.append(known)
        return Bound(shape, placed)

    def ask(self, seat: int, bound: Bound, question: Question) -> Any:
        """Wait for the answer to a question."""
        request = _Request(bound, question)
        with self._changed:
            if self._is_closed:
                raise Abandoned
            self._waiting[seat] = request
            self._changed.notify()
        return request.answer.result()

    def leave(self, seat: int) -> None:
        """Stop waiting for a run that has finished or failed."""
        with self._changed:
            self._seats.discard(seat)
            self._changed.notify()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Answer questions in the background. Runs that still wait at the end are abandoned."""
        thread = threading.Thread(target=self._serve, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._changed:
                self._is_closed = True
                self._changed.notify()
                for request in self._waiting.values():
                    request.answer.set_exception(Abandoned())
            thread.join()
            self._compiler.shutdown(cancel_futures=True)

    def _serve(self) -> None:
        with jax.default_device(self.device):
            while requests := self._next_round():
                groups: dict[Hashable, list[_Request]] = {}
                for request in requests:
                    program, points = request.question[:2]
                    types = tuple((x.shape[1:], x.dtype) for x in jax.tree.leaves(points))
                    groups.setdefault((request.bound.shape, program, types), []).append(request)
                # Those that are new compile side by side. Any fault recurs in the answer.
                for group in groups.values():
                    with suppress(Exception):
                        count = sum(x.question.size for x in group)
                        self._compiled(_signature(group), group[0], count)
                for group in groups.values():
                    self._answer(group)

    def _next_round(self) -> list[_Request]:
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or self._seats == self._waiting.keys())
            seats = [] if self._is_closed else sorted(self._waiting)
            urgent = [seat for seat in seats if self._waiting[seat].question.is_urgent]
            return [self._waiting.pop(seat) for seat in urgent or seats]

    def _compiled(
        self, signature: Signature, request: _Request, points: int
    ) -> tuple[int, Future[Vectorised]]:
        """The size to ask for to hold so many points, and its program, which may be compiling."""
        shape, arrays = request.bound
        question = request.question
        sizes = shape.compiled.setdefault(signature, {})
        size = batch_size(points)
        if takes_batches(self.device):  # There, padding costs less than compiling again.
            if question.pick is None:  # A fit will want a point for each parameter.
                size = batch_size(points * np.size(question.points))
            size = min((known for known in sizes if known >= size), default=size)
        size = min(size, shape.largest or size)
        if size not in sizes:
            point = jax.tree.map(lambda x: x[0], question.points)
            sizes[size] = self._compiler.submit(
                vectorise, signature, arrays, point, size, self.device
            )
        return size, sizes[size]

    def _answer(self, group: Sequence[_Request]) -> None:
        """Answer requests of one program and shape. A fault costs only the runs that cause it."""
        try:
            while not self._run([x for x in _unanswered(group) if x.question.pick is not None]):
                pass
        except (Exception, Abandoned) as fault:
            for request in _unanswered(group):
                if len(group) == 1 or isinstance(fault, Abandoned):
                    request.answer.set_exception(fault)
                else:
                    self._answer([request])
        for request in _unanswered(group):
            request.answer.set_result(None)

    def _run(self, group: Sequence[_Request]) -> bool:
        """Lay the requests' points end to end, and take them a batch at a time.

        Returns False if the device ran out of memory, and so batches are now smaller.
        """
        if not group:
            return True
        for request in group:
            request.parts.clear()
        signature = _signature(group)
        counts = [x.question.size for x in group]
        owners = np.repeat(np.arange(len(group)), counts)
        starts = np.cumsum(counts) - counts
        points = jax.tree.map(lambda *x: np.concatenate(x), *(x.question.points for x in group))

        def collect(results: Any, first: int, size: int) -> None:
            for k in np.unique(owners[first : first + size]):
                _collect(group[k], results, int(starts[k]) - first, size)

        first = 0
        uncollected: list[tuple[Any, int, int]] = []
        while first < len(owners):
            if self._is_closed:
                raise Abandoned
            size, compiling = self._compiled(signature, group[0], len(owners) - first)
            try:
                size, run = compiling.result()
                rows = np.minimum(np.arange(first, first + size), len(owners) - 1)
                arrays = _arrays(signature, [group[k].bound for k in owners[rows]])
                results = run(arrays, jax.tree.map(itemgetter(rows), points))
                self.calls += 1
                jax.monitoring.record_event(BATCHED_CALL)
                # A batch is collected while the device works on the next.
                uncollected.append((results, first, size))
                while len(uncollected) > (1 if first + size < len(owners) else 0):
                    collect(*uncollected.pop(0))
            except jax.errors.JaxRuntimeError as fault:
                # Other programs may hold memory that JAX counts as its own.
                if size == 1 or "RESOURCE_EXHAUSTED" not in str(fault):
                    raise
                group[0].bound.shape.largest = max(size // 4, 1)
                return False
            first += size
        return True


def _unanswered(group: Sequence[_Request]) -> list[_Request]:
    return [request for request in group if not request.answer.done()]


def _signature(group: Sequence[_Request]) -> Signature:
    """The program of some requests, noting the arrays in which their models differ."""
    shape, arrays = group[0].bound
    for request in group:
        pairs = enumerate(zip(request.bound.arrays, arrays, strict=True))
        shape.varied.update(i for i, (array, first) in pairs if array is not first)
    varied = tuple(i in shape.varied for i in range(len(arrays)))
    return Signature(group[0].question.program, shape.static, shape.layout, varied)


def _arrays(signature: Signature, models: Sequence[Bound]) -> list[jax.Array]:
    """The arguments of a batch: stacked, with a row for each point, where the models differ."""
    return [
        _stack([model.arrays[i] for model in models]) if is_varied else models[0].arrays[i]
        for i, is_varied in enumerate(signature.varied)
    ]


def _collect(request: _Request, results: Any, start: int, size: int) -> None:
    """Keep a request's part of a batch, and answer the request if that is its last.

    Args:
        start: Where its points begin in the batch; negative if they began in an earlier one.
    """
    question = request.question
    stop = start + request.question.size
    assert question.pick is not None
    picked = question.pick(results)
    if question.steps is None:
        request.parts.append(jax.tree.map(lambda x: np.asarray(x)[max(start, 0) : stop], picked))
    else:
        request.parts.append((start, picked))
    if stop > size:
        return
    if question.steps is None:
        answer = jax.tree.map(lambda *x: np.concatenate(x), *request.parts)
    else:
        starts, batches = zip(*request.parts, strict=True)
        answer = np.asarray(information_in_batches(batches, starts[0], question.steps))
    request.parts.clear()
    request.answer.set_result(answer)
