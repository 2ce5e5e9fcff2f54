"""What every study goes through: its checks, its batch, and its folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

from ispm.api.inputs import PathLike, Run, fit_of, quiet, require_functions
from ispm.api.results import begin, refresh, refuse_inputs_within, save_study
from ispm.errors import InputError, Message, as_message
from ispm.runs import storage
from ispm.runs.doubts import NOT_BEST, inherit_doubts
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.checkpoints import Checkpoints
from ispm.runs.plan_file import PlanFile
from ispm.runs.reproduction import recheck
from ispm.runs.result import Fit, verdict
from ispm.runs.study import Study, identity
from ispm.spec.resolve.functions import UserFunctions


class Options(TypedDict, total=False):
    """The keywords that all studies take.

    Attributes:
        out: The folder to write. Without it nothing is written, and nothing can be resumed.
        workers: The size of a local Dask cluster to start. By default, runs share this process.
        scheduler: The address of a Dask cluster to join instead.
        lockstep: Whether refits advance together, in batched calls. By default they do on a GPU.
        device: "cpu" or "gpu".
        functions: Your own functions for formulas, if the fit used any.
        progress: Called with a line of text as the work goes on, as `print` could be.
    """

    out: PathLike | None
    workers: int | None
    scheduler: str | None
    device: str
    lockstep: bool | None
    functions: UserFunctions | None
    progress: Callable[[str], None] | None


def base_of(run: Run, options: Options, *, converged: bool = True) -> Fit:
    """The fit that a study is made from. It must have converged, unless `converged` is False."""
    base = fit_of(run)
    if base.summary["command"] != "fit" or (converged and not base.converged):
        name = "This run" if isinstance(run, Fit) else run
        raise InputError(
            f"{name} is not a converged fit. {verdict(base.summary)}",
            "Fit it first.",
            code="unusable_run",
        )
    require_functions(base, options.get("functions"))
    recheck(base, options.get("functions") or {})
    return base


def batch_of(options: Options) -> Batch:
    """The batch that runs a study's jobs, under its options."""
    if unknown := [key for key in options if key not in Options.__annotations__]:
        raise TypeError(f"got an unexpected keyword argument '{unknown[0]}'")
    out = options.get("out")
    device = options.get("device", "cpu")
    return Batch(
        options.get("progress") or quiet,
        workers=options.get("workers"),
        scheduler=options.get("scheduler"),
        device=device,
        lockstep=options.get("lockstep"),
        functions=options.get("functions"),
        checkpoints=None if out is None else Checkpoints(Path(out), device),
    )


def run_study(
    command: str,
    run: Run | None,
    base: Fit,
    options: Options,
    work: Callable[[Batch], Study],
    plan: object = None,
) -> Study:
    """Do a study and write it.

    Args:
        run: Where the base fit came from, so that it can be flagged there if it is beaten.
        plan: The study's plan. If it is a file, later edits to it can then be flagged.
    """
    stopwatch = begin(options.get("out"), command)
    refuse_inputs_within(options.get("out"), [None if isinstance(run, Fit) else run])
    plan_file = PlanFile.of(Path(plan)) if isinstance(plan, str | os.PathLike) else None
    with stopwatch.stage("runs"), batch_of(options) as batch:
        study = work(batch)
    study.summary["seconds"] = stopwatch.seconds
    is_beaten = share_doubts(base, study)
    if (folder := options.get("out")) is None:
        return study
    batch.progress("writing the results")
    out = Path(folder)
    save_study(study, base, out, batch, plan_file)
    if batch.checkpoints and study.converged:
        batch.checkpoints.discard()
    homes = {out.resolve().parent}
    if is_beaten and run is not None and not isinstance(run, Fit):
        homes.add((storage.find_run(Path(run)) or Path(run)).resolve().parent)
    for home in homes:
        _tell(home, base, study)
    return study


def share_doubts(base: Fit, study: Study) -> bool:
    """Pass doubts from a fit to the runs that a study keeps, and back. True if it gains one."""
    for run in study.fits.values():
        inherit_doubts(run, base)
    return flag(base, study)


def flag(base: Fit, study: Study) -> bool:
    """Put a warning on a fit that a study has beaten. False if it has not, or has one already."""
    new = [
        message
        for message in study.summary["warnings"]
        if as_message(message).code == NOT_BEST and message not in base.summary["warnings"]
    ]
    if study.summary.get("base_is_best", True) or not new:
        return False
    base.summary["warnings"][:0] = new
    return True


def _tell(home: Path, base: Fit, study: Study) -> None:
    """Bring a folder up to date with a study, if it holds the base fit."""
    try:
        if storage.find_run(home) and identity(saved := fit_of(home)) == identity(base):
            refresh(home, saved, is_flagged=flag(saved, study))
    except (OSError, InputError) as fault:
        problem = f"The run in {home} could not be told of this ({fault})."
        study.summary["warnings"].append(Message("run_not_updated", problem))
