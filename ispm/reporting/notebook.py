"""Show a result in a notebook: its verdict and warnings, and then its main numbers."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from ispm.charts import PageTable
from ispm.reporting.display import displays_of
from ispm.reporting.outputs import status
from ispm.reporting.run import convergence_detail
from ispm.runs.result import Fit, verdict
from ispm.runs.study import Study, split_warnings
from ispm.runs.summaries import heading


@np.errstate(all="ignore")
def fit_html(fit: Fit) -> str:
    """A fit, with the last year of its outputs."""
    summary = fit.summary
    last_year = status(fit.series, displays_of(fit))
    return _render(
        summary,
        summary["title"] or summary["name"],
        f"{verdict(summary)} {convergence_detail(summary)}",
        summary["warnings"],
        last_year.tables if last_year else (),
        ".parameters, .series, .observations, .curves",
    )


def study_html(study: Study) -> str:
    """A study, with its findings."""
    summary = study.summary
    inherited, own = split_warnings(summary)
    return _render(
        summary,
        f"{summary['command']} of {summary['title'] or summary['name']}",
        f"Failed: {' '.join(summary['failures'])}" if summary["failures"] else "Done.",
        [*(f"(base fit) {text}" for text in inherited), *own],
        (),
        f".tables ({', '.join(study.tables)})",
    )


def _render(
    summary: Mapping[str, Any],
    title: str,
    outcome: str,
    warnings: Sequence[str],
    tables: Sequence[PageTable],
    attributes: str,
) -> str:
    text = files("ispm.reporting").joinpath("notebook.html").read_text("utf-8")
    template: jinja2.Template = jinja2.Template(text, autoescape=True, trim_blocks=True)
    return template.render(
        title=heading(title, summary["simulated"]),
        outcome=outcome,
        has_failed=bool(summary["failures"]),
        warnings=warnings,
        findings=summary.get("findings", ()),
        tables=tables,
        attributes=attributes,
    )
