"""Write the folders of runs and studies, and keep a run's report up with its studies."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from ispm.api.inputs import PathLike, remember_folder
from ispm.diagnostics import optimum
from ispm.diagnostics.optimum import BETTER
from ispm.errors import InputError
from ispm.numerics.stopwatch import Stopwatch
from ispm.option_names import option
from ispm.reporting.page import begin_page
from ispm.reporting.run import run_page, write_report
from ispm.runs import atomic_write, storage
from ispm.runs.doubts import NOT_BEST, inherit_not_best
from ispm.runs.parallel.batch import Batch
from ispm.runs.plan_file import PlanFile
from ispm.runs.portable import without_folders
from ispm.runs.result import Fit
from ispm.runs.runtime import require_64_bits
from ispm.runs.study import NETCDF, Study, identity, read_study, split_warnings, write_study
from ispm.runs.summaries import read_summary
from ispm.tables.files import TableSource


def begin(out: PathLike | None, kind: str) -> Stopwatch:
    """Refuse a folder that cannot be written before any work is done, and start the clock."""
    require_64_bits()
    if out is not None:
        atomic_write.check_target(Path(out), kind)
    return Stopwatch()


def saved(
    fit: Fit, out: PathLike | None, stopwatch: Stopwatch, progress: Callable[[str], None]
) -> Fit:
    """The fit with its timings, after writing it to `out` if that is given."""
    fit.summary["seconds"] = stopwatch.seconds
    fit.summary["rows"] = without_folders(fit.summary["rows"])  # As it will be when loaded.
    if out is not None:
        progress("writing the results")
        with suppress(OSError, ValueError, LookupError, TypeError):  # No sound run is there.
            inherit_not_best(fit, read_summary(Path(out, "summary.json").read_text("utf-8")))
        _write_run(fit, Path(out), stopwatch)
        remember_folder(fit, Path(out))
    return fit


def _write_run(fit: Fit, out: Path, stopwatch: Stopwatch) -> None:
    with atomic_write.writing(out, "run") as draft:
        with stopwatch.stage("report"):
            finish_report = begin_page(run_page(fit, *studies_in(out, fit)), draft, earlier=out)
        with stopwatch.stage("tables"):
            storage.write_tables(fit, draft)
        storage.write_netcdf(fit, draft / storage.NETCDF)
        storage.write_summary(fit.summary, draft)
        finish_report()


def studies_in(run: Path, fit: Fit) -> tuple[list[Study], list[str]]:
    """The studies of a fit that are in its folder, and a notice of each that is not of it."""
    studies = []
    notices = []
    for file in sorted(run.glob(f"[!.]*/{NETCDF}")):
        try:
            study = read_study(file.parent)
        except InputError:
            notices.append(f"The folder '{file.parent.name}' cannot be read, so is not shown.")
            continue
        if study.summary["base"] == identity(fit):
            studies.append(study)
        else:
            notices.append(f"The folder '{file.parent.name}' is of another fit, so is not shown.")
    return studies, notices


def save_study(
    study: Study, base: Fit, out: Path, batch: Batch, plan: PlanFile | None = None
) -> None:
    """Write a study's folder, with its report."""
    _keep_better(study, base, out)
    is_residuals = study.summary["command"] == "residuals"
    with atomic_write.writing(out, study.summary["command"]) as draft:
        list(batch.on_host(_write_part, [(fit, draft / name) for name, fit in study.fits.items()]))
        finish_report = begin_page(run_page(base, [study], whole=is_residuals), draft)
        write_study(study, draft, plan)
        finish_report()


def _write_part(part: tuple[Fit, Path]) -> None:
    _write_run(*part, Stopwatch())


def _keep_better(study: Study, base: Fit, out: Path) -> None:
    """A better fit that an earlier study saved here stays, unless this one has beaten it."""
    if "base_is_best" not in study.summary or not storage.find_run(out / BETTER):
        return
    with suppress(InputError):
        earlier = storage.read_run(out / BETTER)
        is_same_model = earlier.summary["input_hash"] == base.summary["input_hash"]
        if is_same_model and optimum.beats(earlier, study.fits.get(BETTER, base)):
            study.fits[BETTER] = earlier
            warning = optimum.flag(base, earlier, study.summary["command"])
            inherited, study_warnings = split_warnings(study.summary)
            others = [message for message in study_warnings if message.code != NOT_BEST]
            warnings = list(dict.fromkeys([*inherited, warning, *others]))
            study.summary.update(base_is_best=False, warnings=warnings)


def refresh(run: Path, fit: Fit, *, is_flagged: bool = False) -> None:
    """Write a run's report again with its studies; and its summary, if that has a new warning."""
    with atomic_write.amending(run, "run") as draft:
        if identity(storage.read_run(run)) != identity(fit):
            raise InputError(f"{run} now holds another run.", "Give each run a folder of its own.")
        write_report(fit, draft, *studies_in(run, fit), earlier=run)
        if is_flagged:
            storage.write_netcdf(fit, draft / storage.NETCDF)
            storage.write_summary(fit.summary, draft)


def refuse_inputs_within(out: PathLike | None, inputs: Sequence[TableSource | None]) -> None:
    """Refuse an output folder that holds one of the inputs."""
    for source in inputs:
        if out is None or not isinstance(source, str | os.PathLike):
            continue
        if Path(source).resolve().is_relative_to(Path(out).resolve()):
            raise InputError(
                f"it holds {source}, which the results would replace.",
                "Choose another folder.",
                code="unwritable",
                place=option("out", out),
            )
