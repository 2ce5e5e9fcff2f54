"""The assessment document of a fit and its studies."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import pandas as pd

from ispm.api.inputs import PathLike, Run, fit_of, folder_of, quiet, require_functions
from ispm.errors import InputError, Message, as_message, choices, counted
from ispm.option_names import option
from ispm.runs.plan_file import STALE_PLAN
from ispm.runs.reproduction import recheck
from ispm.runs.result import Fit
from ispm.runs.runtime import choose_devices, require_64_bits
from ispm.runs.study import NETCDF, Study, identity, read_study
from ispm.spec.build import build_model
from ispm.spec.resolve.functions import UserFunctions
from ispm.tables.files import TableSource

_USUAL_FOLDERS = ("refpoints", "projection", "advice")


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` gives.

    Attributes:
        path: The document; None if nothing was written.
        management: The management table, with a row for each `quantity` and `year`: its `value`
            and `unit`, and whether it is `projected`.
        citations: What each name that the author can cite stands for, as it is printed.
        warnings: Of the limits, studies that were left out, and the author's text. Those of
            the fit and its studies are in the document.
    """

    path: Path | None
    management: pd.DataFrame
    citations: dict[str, str]
    warnings: list[Message]

    def __repr__(self) -> str:
        figures, tables = (sum(x.startswith(y) for x in self.citations) for y in ("fig-", "tbl-"))
        contents = f"{counted(figures, 'figure')} and {counted(tables, 'table')}"
        outcome = f"Report: {self.path}" if self.path else "Report, not written"
        return "\n".join([*(f"Warning: {x}" for x in self.warnings), f"{outcome} ({contents})"])


def report(
    fit: Run,
    *,
    format: Literal["docx", "qmd", "html"] = "docx",
    out: PathLike | None = None,
    studies: Sequence[PathLike | Study] = (),
    past_limits: TableSource | None = None,
    figures: Literal["svg", "png", "pdf"] | None = None,
    functions: UserFunctions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Write the assessment document of a fit, or refresh it and keep its author's own text.

    Args:
        fit: A fit, or its folder. The studies in the folder that it was read from or written to
            are shown.
        format: For Word, for Quarto, or as one web page.
        out: The folder of the document. Nothing is written without it.
        studies: Other studies of the fit, or their folders. Of several from one command, the
            summary goes by the first that is named here.
        past_limits: A table with a column `year`, and the earlier limits to show beside it.
            By default, those that the last run into `out` showed.
        figures: Also write each figure as a file of this kind, with its numbers.
        functions: Your own functions for formulas, if the fit used any.
        progress: Called with a line of text as the work goes on, as `print` could be.
    """
    # Only this verb needs python-docx and these modules.
    from ispm.reporting.document import files
    from ispm.reporting.document.assembly import assessment_document
    from ispm.reporting.document.catches import fitted_catches
    from ispm.reporting.document.limit_check import limit_warnings
    from ispm.reporting.document.management import management_of
    from ispm.reporting.document.past_limits import read_past_limits
    from ispm.reporting.document.sources import Sources

    require_64_bits()
    choose_devices("cpu")
    progress = progress or quiet
    _require_one_of("format", format, ("docx", "qmd", "html"))
    _require_one_of("figures", figures or "svg", ("svg", "png", "pdf"))
    base = fit_of(fit)
    if out is not None:
        files.check_folder(Path(out), format)
    found, left_out = _gathered(base, studies)
    require_functions(base, functions)
    model = build_model(base.document, functions or {})
    reused = []
    if past_limits is None and out is not None:
        past_limits = files.kept_past_limits(Path(out), format)
        reused = [_past_limits_kept(past_limits)] if past_limits else []
    past = [] if past_limits is None else read_past_limits(past_limits, model.axes.last_year)
    progress("running the model at its estimates")
    if not base.summary["failures"]:
        recheck(base, functions or {})
    sources = Sources(base, model, fitted_catches(base, model, functions or {}), found, left_out)
    sources = replace(sources, notices=[*limit_warnings(sources), *left_out])
    management = management_of(sources, past)
    document = assessment_document(sources, management)
    numbers = management.numbers()
    path, of_text = (
        (None, [])
        if out is None
        else files.write_document(
            document, numbers, Path(out), format, figures, progress, management.past
        )
    )
    stale = [
        x
        for study in found.values()
        for x in study.summary["warnings"]
        if as_message(x).code == STALE_PLAN
    ]
    warnings = [*stale, *sources.notices, *reused, *management.warnings, *of_text]
    return Report(path, numbers, document.citations, list(dict.fromkeys(warnings)))


def _require_one_of(name: str, value: object, known: Sequence[str]) -> None:
    if value not in known:
        raise InputError("it is not known.", choices(value, known), place=option(name, value))


def _gathered(
    fit: Fit, named: Sequence[PathLike | Study]
) -> tuple[dict[str, Study], list[Message]]:
    """A fit's studies by name, with the named ones first; and a warning of each that is not its."""
    named = [named] if isinstance(named, str | os.PathLike | Study) else named
    candidates: list[tuple[str, Study]] = []
    folders = []
    for source in named:
        if isinstance(source, Study):
            candidates.append((source.summary["command"], source))
        else:
            folders.append(Path(source).resolve())
            candidates.append((folders[-1].name, _named_study(Path(source))))
    left_out = []
    home = folder_of(fit)
    within = [x.parent for x in home.glob(f"[!.]*/{NETCDF}")] if home else []
    for folder in sorted(within, key=lambda x: (x.name not in _USUAL_FOLDERS, x.name)):
        try:
            if folder.resolve() not in folders:
                candidates.append((folder.name, read_study(folder)))
        except InputError:
            left_out.append(_left_out(folder.name, "cannot be read", "Run it again."))
    studies: dict[str, Study] = {}
    for name, study in candidates:
        command = study.summary["command"]
        if study.summary["base"] != identity(fit):
            left_out.append(_left_out(name, "is of another fit", f"Run '{command}' on this one."))
        elif command == "assess":
            left_out.append(_left_out(name, "holds several", "Give the folder that it wrote."))
        else:
            studies[f"{name} {len(studies) + 1}" if name in studies else name] = study
    return studies, left_out


def _named_study(folder: Path) -> Study:
    if not (folder / NETCDF).is_file():
        raise InputError(
            f"{folder} is not a study: it has no {NETCDF}.",
            "Give a folder that a command such as 'refpoints' or 'retro' wrote.",
            code="unusable_run",
            place=folder,
        )
    return read_study(folder)


def _left_out(name: str, why: str, fix: str) -> Message:
    return Message("study_left_out", f"The study '{name}' {why}, so is left out.", fix)


def _past_limits_kept(copy: Path) -> Message:
    return Message(
        "past_limits_kept",
        "No past limits were given, so those of the last run are shown.",
        f"Give {option('past_limits')} to bring them up to date, or delete {copy} to drop them.",
    )
