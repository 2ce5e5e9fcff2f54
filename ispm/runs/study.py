"""The labelled results of a diagnostic, and their files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ispm.errors import InputError, Message, listing
from ispm.runs import storage
from ispm.runs.arviz_data import arviz_data
from ispm.runs.doubts import doubts_of, warn_changed_code
from ispm.runs.parallel.jobs import FAILED, NOT_CONVERGED
from ispm.runs.plan_file import PlanFile, plan_staleness
from ispm.runs.result import FORMAT, Fit, versions
from ispm.runs.summaries import heading, read_summary
from ispm.spec.document.display_keys import display_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NETCDF = "study.nc"
POSTERIOR = "posterior.nc"

_MOST_FAILURES = 5
_FEW_LINES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of a diagnostic, a projection or a piece of advice.

    Attributes:
        summary: Its `findings`, `warnings` and `failures` in words, and its own figures. The
            first `base_warnings` of the warnings are those of the fit that it was made from.
        tables: By the names of their CSV files. `runs` has the status of each run.
        fits: The runs that are kept whole, by the names of their folders.
        draws: From `mcmc`: the groups that ArviZ reads.
    """

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    fits: dict[str, Fit] = field(default_factory=dict)
    draws: xr.DataTree | None = None

    @property
    def converged(self) -> bool:
        """Whether every run converged, and for `mcmc` whether the chains did."""
        return not self.summary["failures"]

    def to_arviz(self) -> Any:
        """The draws of `mcmc` for ArviZ: a `DataTree`, or before ArviZ 1 an `InferenceData`.

        Its `log_likelihood` includes the constants that the objective leaves out.
        """
        if self.draws is None:
            raise InputError(
                f"This study, from '{self.summary['command']}', has no draws.",
                "Use one from an mcmc whose chains ran.",
                code="missing",
            )
        return arviz_data(self.draws)

    @property
    def figures(self) -> list[str]:
        """The names of its figures, for `plot`."""
        from ispm.reporting import plots

        return list(plots.charts_of(self))

    def plot(self, name: str) -> "Figure":
        """One of its `figures`, such as "retro/legal_biomass", as a matplotlib figure."""
        from ispm.reporting import plots

        return plots.plot(plots.charts_of(self), name, self.summary)

    def _repr_html_(self) -> str:
        from ispm.reporting import notebook

        return notebook.study_html(self)

    def __repr__(self) -> str:
        summary = self.summary
        title = f"{summary['command']} of {summary['title'] or summary['name']}"
        inherited, study_warnings = split_warnings(summary)
        lines = [
            heading(title, summary["simulated"]),
            *(f"Warning: (base fit) {text}" for text in inherited),
            *(f"Failed: {text}" for text in summary["failures"]),
            *(f"Warning: {text}" for text in study_warnings),
            *summary["findings"],
        ]
        # Many findings push the warnings off the screen.
        if (summary["warnings"] or summary["failures"]) and len(summary["findings"]) > _FEW_LINES:
            lines.append("Before you use these results, read the warnings at the top.")
        return "\n".join(lines)


def split_warnings(summary: Mapping[str, Any]) -> tuple[list[Message], list[Message]]:
    """A study's warnings: those that it has from its base fit, and its own."""
    count = summary.get("base_warnings", 0)
    return summary["warnings"][:count], summary["warnings"][count:]


def identity(fit: Fit) -> dict[str, Any]:
    """What tells a fit from any other: its inputs, and the optimum that it found."""
    objective = fit.summary["objective"]
    return {"input_hash": fit.summary["input_hash"], "objective": objective and round(objective, 5)}


def summarise(
    command: str,
    base: Fit,
    runs: pd.DataFrame,
    findings: Sequence[str],
    warnings: Sequence[Message] = (),
    failures: Sequence[Message] = (),
    **figures: Any,
) -> dict[str, Any]:
    """The summary of a study, whose warnings begin with those of its base fit.

    Args:
        runs: The status of each of its runs.
    """
    rows = runs.to_dict("records")
    bad = [x for x in rows if x["status"] in (FAILED, NOT_CONVERGED)]
    failures = [*_failed_runs(bad), *failures]
    inherited = doubts_of(base)
    warnings = [*warn_changed_code(), *warnings]
    study_warnings = [message for message in dict.fromkeys(warnings) if message not in inherited]
    restarted = sum(x["restarted"] for x in rows)
    return {
        "format": FORMAT,
        "command": command,
        **{key: base.summary[key] for key in ("name", "title", "simulated")},
        "base": identity(base),
        "display": display_settings(base.document.tree),
        "converged": not failures,
        "runs": {"total": len(rows), "failed": len(bad), "restarted": restarted},
        "findings": list(findings),
        "warnings": [*inherited, *study_warnings],
        "base_warnings": len(inherited),
        "failures": failures,
        **figures,
        "seconds": {},
        "versions": versions(),
    }


def _failed_runs(rows: Sequence[Mapping[Any, Any]]) -> list[Message]:
    """A failure for each of the first few runs that failed, and one for all the rest."""
    failures = [
        Message(
            "run_failed",
            f"{row['status']}, because {row['reason'].removesuffix('.')}.",
            place=row["run"],
        )
        for row in rows[:_MOST_FAILURES]
    ]
    if rest := [row["run"] for row in rows[_MOST_FAILURES:]]:
        problem = f"These runs failed too: {listing(rest)}."
        failures.append(Message("run_failed", problem, "The table 'runs' has each reason."))
    return failures


def write_study(study: Study, folder: Path, plan: PlanFile | None = None) -> None:
    """Write a study's tables, summary and any draws, and which plan it followed."""
    storage.write_csv(study.tables, folder)
    groups = {name: storage.as_dataset(table) for name, table in study.tables.items()}
    attributes = plan.attributes(folder) if plan else {}
    storage.write_groups(study.summary, groups, folder / NETCDF, **attributes)
    if study.draws is not None:
        draws: Mapping[str, Any] = study.draws.children
        groups = {name: group.to_dataset() for name, group in draws.items()}
        storage.write_groups(study.summary, groups, folder / POSTERIOR)
    storage.write_summary(study.summary, folder)


def is_study(folder: Path) -> bool:
    """Whether a folder holds a study, and no run."""
    return (folder / NETCDF).is_file() and not storage.find_run(folder)


def read_study(folder: Path) -> Study:
    """A saved study's summary and tables, without its fits or draws."""
    with storage.reading(folder / NETCDF) as tree:
        tables = {name: storage.as_frame(x.to_dataset()) for name, x in tree.children.items()}
        summary = read_summary(tree.attrs["summary"])
        summary["warnings"] += plan_staleness({str(k): x for k, x in tree.attrs.items()}, folder)
        return Study(summary, tables)


def read_whole_study(folder: Path) -> Study:
    """A saved study, with the fits that it kept and any draws."""
    study = read_study(folder)
    runs = sorted(file.parent for file in folder.glob(f"[!.]*/{storage.NETCDF}"))
    study = replace(study, fits={run.name: storage.read_run(run) for run in runs})
    if not (folder / POSTERIOR).is_file():
        return study
    with storage.reading(folder / POSTERIOR) as tree:
        groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return replace(study, draws=xr.DataTree.from_dict(groups))
