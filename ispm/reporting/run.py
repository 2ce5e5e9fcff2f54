"""The page of a run, whether it was fitted, only evaluated, or failed."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ispm.charts import Chapter, Section
from ispm.diagnostics.residuals import LEVEL, approximate_normality, runs_tests, spread_tests
from ispm.reporting import listings
from ispm.reporting.advice import advice_sections, mse_sections, projection_sections
from ispm.reporting.area_map import area_map
from ispm.reporting.coverage import coverage_chart
from ispm.reporting.curves import curve_sections
from ispm.reporting.data_fits import data_sections, normal_plot
from ispm.reporting.display import Displays, displays_of
from ispm.reporting.labels import as_table, number
from ispm.reporting.outputs import output_sections, status
from ispm.reporting.page import Page, begin_page
from ispm.reporting.reference_points import reference_point_sections
from ispm.reporting.stock_recruitment import stock_recruitment
from ispm.reporting.studies import named_within, study_sections
from ispm.runs.doubts import new_messages
from ispm.runs.result import Fit, verdict
from ispm.runs.study import Study, split_warnings
from ispm.spec.document.sources import Sources
from ispm.spec.document.staleness import STALE
from ispm.spec.resolve.axes import build_axes

_ADVICE = {
    "refpoints": ("Reference points", reference_point_sections),
    "project": ("Projection", projection_sections),
    "advise": ("Advice", advice_sections),
    "mse": ("Strategy evaluation", mse_sections),
}


def write_report(
    fit: Fit,
    folder: Path,
    studies: Sequence[Study] = (),
    notices: Sequence[str] = (),
    *,
    whole: bool = True,
    earlier: Path | None = None,
) -> None:
    """Write the page of a run and its studies. See `run_page` and `begin_page`."""
    begin_page(run_page(fit, studies, notices, whole=whole), folder, earlier)()


# A failed run is full of NaN and overflow, which the page shows as such.
@np.errstate(all="ignore")
def run_page(
    fit: Fit, studies: Sequence[Study] = (), notices: Sequence[str] = (), *, whole: bool = True
) -> Page:
    """The page of a run's results, and those of its studies.

    Args:
        notices: Warnings that are neither the fit's nor a study's.
        whole: False for a page of the studies alone, under the fit's verdict.
    """
    summary = fit.summary
    displays = displays_of(fit)
    summaries = [summary, *(study.summary for study in studies if not whole)]
    warnings = [*summary["warnings"], *_study_warnings(fit, studies), *notices]
    return Page(
        summary,
        verdict=verdict(summary),
        detail=convergence_detail(summary),
        condition="failed" if summary["failures"] else "good" if fit.converged else "unfitted",
        simulated=any(x["simulated"] for x in summaries),
        warnings=warnings,
        status=status(fit.series, displays) if whole else None,
        chapters=[*(_chapters(fit, displays) if whole else ()), *study_chapters(studies, displays)],
    )


def _study_warnings(fit: Fit, studies: Sequence[Study]) -> list[str]:
    """The studies' failures, and then their own warnings. Each is given once, with its command.

    They follow any warnings that a study's code had of the fit, and the fit's own code had not.
    """
    inherited = [x for study in studies for x in split_warnings(study.summary)[0]]
    of_fit = [x for x in new_messages(dict.fromkeys(inherited), fit) if x.code != STALE]
    failures = [(study, study.summary["failures"]) for study in studies]
    warnings = [(study, split_warnings(study.summary)[1]) for study in studies]
    commands: dict[str, str] = {}
    for study, messages in (*failures, *warnings):
        for message in messages:
            commands.setdefault(message, study.summary["command"])
    of_studies = [
        f"{command}: {message}"
        for message, command in commands.items()
        if message not in fit.summary["warnings"]
    ]
    return [*of_fit, *of_studies]


def study_chapters(studies: Sequence[Study], displays: Displays) -> Iterator[Chapter]:
    """The chapter of diagnostics, and one for each piece of advice."""
    yield Chapter("Diagnostics", study_sections(list(studies), displays))
    for command, (title, sections) in _ADVICE.items():
        for study in (x for x in studies if x.summary["command"] == command):
            yield Chapter(title, [named_within(command, x) for x in sections(study, displays)])


def convergence_detail(summary: dict[str, Any]) -> str:
    """The objective, and the figures by which convergence is judged."""
    objective = summary["objective"]
    gradient = summary["max_gradient"]
    parts = [
        f"Objective {'not finite' if objective is None else f'{objective:,.4f}'}",
        f"{summary['n_parameters']} parameters to estimate",
    ]
    if summary["command"] == "fit":
        states = {True: "positive definite", False: "not positive definite", None: "not computed"}
        parts += [
            f"largest gradient {'not finite' if gradient is None else number(gradient, 2)}",
            f"Hessian {states[summary['hessian_positive_definite']]}",
        ]
    return "; ".join(parts) + "."


def _chapters(fit: Fit, displays: Displays) -> list[Chapter]:
    spec = fit.document.validated()
    axes = build_axes(spec, Sources(fit.document))
    units = {name: axis.unit for name, axis in axes.by_name.items()}
    zones = [str(zone) for zone in axes["zone"].labels] if "zone" in axes else []
    distributions = {
        name: data_set.distribution
        for name, data_set in spec.observations.items()
        if getattr(data_set, "student_t", None) is None  # Whose intervals are not a normal's.
    }
    increments = [name for name, x in spec.observations.items() if x.kind == "increments"]
    coverage = coverage_chart(fit.observations, displays)
    rows = listings.rows_table(fit.summary)
    data = Section("Coverage", charts=[coverage] if coverage else [], tables=[rows])
    biology = curve_sections(fit.curves, units["length"], displays)
    if areas := area_map(fit.curves, spec, axes):
        biology.append(Section("Areas", charts=[areas]))
    outputs = output_sections(fit.series, zones, units, displays)
    if recruitment := stock_recruitment(fit.series, spec.roles.recruitment_lag, displays):
        outputs.append(Section("Stock and recruitment", charts=[recruitment]))
    fits = data_sections(fit.observations, distributions, units, increments, displays)
    return [
        Chapter("Data", [data] if rows.rows else []),
        Chapter("Biology and gear", biology),
        Chapter("Outputs", outputs, "An interval that reaches the edge of its panel is cut there."),
        Chapter("Fit to the data", [_overview(fit, displays), *fits]),
        Chapter("Parameters", listings.parameter_sections(fit.parameters, fit.covariance)),
    ]


def _overview(fit: Fit, displays: Displays) -> Section:
    spreads = spread_tests(fit.observations, approximate_normality)
    runs = runs_tests(fit.observations)
    caption = (
        "Quantile residuals. Their sd, the SDNR, should lie between its lower and upper limits; a "
        "small p (approximate here) says that they are not standard normal. Bins that hold animals "
        "where the model has none are counted as impossible, and left out of the rest"
    )
    failed = (runs["p"].astype(float) < LEVEL).sum()
    failing = f"Runs tests of each series: {failed} of {len(runs)} fail at {LEVEL:.0%}"
    tables = [
        listings.objective_table(fit.summary),
        as_table(spreads, caption, dict.fromkeys(spreads.columns[-6:], ".3f")),
        as_table(runs, failing, folded=True),
    ]
    chart = normal_plot(fit.observations, displays)
    return Section(
        "All data sets", charts=[chart] if chart else [], tables=[x for x in tables if x.rows]
    )
