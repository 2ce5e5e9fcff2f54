"""The labelled results of a diagnostic, and their files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ispm.runs import storage
from ispm.runs.parallel.jobs import FAILED, NOT_CONVERGED
from ispm.runs.result import FORMAT, Fit, versions
from ispm.runs.summaries import read_summary

NETCDF = "study.nc"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What a diagnostic gives.

    Attributes:
        summary: Its `findings`, `warnings` and `failures` in words, and its own figures.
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
        """Whether every run did, and for `mcmc` the chains."""
        return not self.summary["failures"]

    def __repr__(self) -> str:
        summary = self.summary
        title = f"{summary['command']} of {summary['title'] or summary['name']}"
        if summary["simulated"]:
            title += " (simulated data)"
        lines = [title, *summary["findings"]]
        lines += [f"Warning: {text}" for text in summary["warnings"]]
        return "\n".join([*lines, *(f"Failed: {text}" for text in summary["failures"])])


def identity(fit: Fit) -> dict[str, Any]:
    """What tells a fit from any other: its inputs, and the optimum that it found."""
    objective = fit.summary["objective"]
    return {"input_hash": fit.summary["input_hash"], "objective": objective and round(objective, 5)}


def summarise(
    command: str,
    base: Fit,
    runs: pd.DataFrame,
    findings: Sequence[str],
    warnings: Sequence[str] = (),
    failures: Sequence[str] = (),
    **figures: Any,
) -> dict[str, Any]:
    """The summary of a study, given the status of each of its runs."""
    rows = runs.to_dict("records")
    bad = [x for x in rows if x["status"] in (FAILED, NOT_CONVERGED)]
    failures = [*(f"{x['run']}: {x['status']}, because {x['reason']}." for x in bad), *failures]
    restarted = sum(x["restarted"] for x in rows)
    return {
        "format": FORMAT,
        "command": command,
        **{key: base.summary[key] for key in ("name", "title", "simulated")},
        "base": identity(base),
        "converged": not failures,
        "runs": {"total": len(rows), "failed": len(bad), "restarted": restarted},
        "findings": list(findings),
        "warnings": list(warnings),
        "failures": failures,
        **figures,
        "seconds": {},
        "versions": versions(),
    }


def write_study(study: Study, folder: Path) -> None:
    storage.write_csv(study.tables, folder)
    groups = {name: storage.as_dataset(table) for name, table in study.tables.items()}
    storage.write_groups(study.summary, groups, folder / NETCDF)
    if study.draws is not None:
        draws: Mapping[str, Any] = study.draws.children
        groups = {name: group.to_dataset() for name, group in draws.items()}
        storage.write_groups(study.summary, groups, folder / "posterior.nc")
    storage.write_summary(study.summary, folder)


def read_study(folder: Path) -> Study:
    """Its summary and tables."""
    with storage.reading(folder / NETCDF) as tree:
        tables = {name: storage.as_frame(x.to_dataset()) for name, x in tree.children.items()}
        return Study(read_summary(tree.attrs["summary"]), tables)
