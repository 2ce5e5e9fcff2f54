"""One run of a batch, which needs nothing of the process that asked for it."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
from numpy.typing import NDArray

from ispm.errors import InputError, is_out_of_memory
from ispm.inference.optimise import Progress
from ispm.numerics.stopwatch import Stopwatch
from ispm.runs.borrowing import Lender
from ispm.runs.fitting import evaluate_model, fit_model
from ispm.runs.result import Fit
from ispm.runs.runtime import quiet_blas, running_on
from ispm.source_code import SOURCE_DIGEST
from ispm.spec.build import build_model
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.model import Model
from ispm.spec.resolve.functions import UserFunctionSet

Arrays: TypeAlias = dict[str, NDArray[Any]]
Result: TypeAlias = Fit | Arrays

CONVERGED = "converged"
NOT_CONVERGED = "not converged"
DONE = "done"
FAILED = "failed"

_MODELS_KEPT = 4
_LATEST: dict[object, Model] = {}
_BUILDING = threading.Lock()


@dataclass(frozen=True)
class Worker:
    """Where a job runs."""

    devices: Sequence[jax.Device]
    functions: UserFunctionSet
    progress: Progress

    def build(self, document: ResolvedSpec, like: ResolvedSpec | None = None) -> Model:
        """A document's model. The last few are kept, since the jobs of a batch often share one."""
        key = (
            document.digest,
            document.simulated,
            document.name,
            like and like.digest,
            self.functions.token,
        )
        with _BUILDING:  # Building holds Python's lock anyway, and those who wait may share it.
            model = _LATEST.pop(key, None) or build_model(document, self.functions, like)
            _LATEST[key] = model
            if len(_LATEST) > _MODELS_KEPT:
                del _LATEST[next(iter(_LATEST))]
        return model

    def fit(
        self,
        model: Model,
        start: Fit | None = None,
        *,
        errors: bool = True,
        lender: Lender | None = None,
    ) -> Fit:
        return fit_model(
            model, self.devices, Stopwatch(), self.progress, start, errors=errors, lender=lender
        )

    def evaluate(self, model: Model) -> Fit:
        return evaluate_model(model, self.devices, Stopwatch(), self.progress)


@dataclass(frozen=True)
class Job:
    """Work, and what tells it from other work.

    Attributes:
        key: Everything that the result depends on, as JSON would hold it.
    """

    key: object
    work: Callable[[Worker], Result]


@dataclass(frozen=True)
class JobResult:
    """What became of a job.

    Attributes:
        error: Why it has no result, if it has none.
        restarted: Whether it was run again because its worker died.
        is_kept: Whether its result is among the checkpoints already.
    """

    result: Result | None
    error: str = ""
    seconds: float = 0.0
    resumed: bool = False
    restarted: bool = False
    is_kept: bool = False

    @property
    def reason(self) -> str:
        """Why it failed or did not converge; empty if all went well."""
        if isinstance(self.result, Fit):
            return "; ".join(self.result.summary["failures"])
        return self.error

    @property
    def status(self) -> str:
        if not isinstance(self.result, Fit):
            return FAILED if self.result is None else DONE
        return NOT_CONVERGED if self.reason else CONVERGED if self.result.converged else DONE


Call: TypeAlias = Callable[[str, Progress], JobResult]
"""A job that is ready to be done, given the kind of device and a way to report progress."""

Attempt: TypeAlias = Callable[[Mapping[str, Call]], Iterator[tuple[str, JobResult | None]]]
"""Gives each call's name and outcome as they finish: None if its worker died."""


def refit(document: ResolvedSpec, start: Fit | None, worker: Worker) -> Fit:
    """The fit of a spec, begun from an earlier fit if one is given."""
    return worker.fit(worker.build(document, None if start is None else start.document), start)


def fits_of(outcomes: Mapping[str, JobResult]) -> dict[str, Fit]:
    """The fits that there are, converged or not."""
    return {name: x.result for name, x in outcomes.items() if isinstance(x.result, Fit)}


def perform(
    work: Callable[[Worker], Result],
    functions: UserFunctionSet,
    source_digest: str,
    device: str,
    progress: Progress,
) -> JobResult:
    """Do a job. Whatever goes wrong costs only that job.

    Args:
        source_digest: That of the process that asked for it.
    """
    start = time.perf_counter()
    try:
        if source_digest != SOURCE_DIGEST:
            raise InputError(
                f"its worker runs other code of ispm ({SOURCE_DIGEST}, not {source_digest}).",
                "Install the same ispm everywhere, and restart Python and the workers.",
                code="conflict",
            )
        with quiet_blas(), running_on(device) as devices:
            result = work(Worker(devices, functions, progress))
    except Exception as fault:
        return JobResult(None, _reason(fault), time.perf_counter() - start)
    seconds = time.perf_counter() - start
    if isinstance(result, Fit):
        result.summary["seconds"] = {"run": seconds}
    return JobResult(result, seconds=seconds)


def _reason(fault: Exception) -> str:
    """Why a job failed, as a clause."""
    if is_out_of_memory(fault):
        return "it ran out of memory"
    kind = "" if isinstance(fault, InputError) else f"{type(fault).__name__}: "
    return kind + str(fault).removesuffix(".")


def rerunning_the_lost(
    attempt: Attempt, calls: Mapping[str, Call]
) -> Iterator[tuple[str, JobResult]]:
    """Each call's name and outcome. Those whose worker died are run again, one at a time."""
    lost = []
    for name, outcome in attempt(calls):
        if outcome is None:
            lost.append(name)
        else:
            yield name, outcome
    # A dying worker takes its other jobs with it, so only a job that dies alone is to blame.
    for name in lost:
        ((_, outcome),) = attempt({name: calls[name]})
        died = JobResult(
            None,
            "its worker was killed, and again when it was run alone, perhaps for lack of memory",
        )
        yield name, replace(outcome or died, restarted=True)
