"""Put a run's results on one page that needs no other file and no network."""

import base64
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from ispm.diagnostics.residuals import LEVEL, runs_tests, spread_tests
from ispm.report import listings
from ispm.report.coverage import coverage_chart
from ispm.report.curves import curve_sections
from ispm.report.data_fits import data_sections, normal_plot
from ispm.report.drawing import draw
from ispm.report.labels import as_table, number
from ispm.report.outputs import output_sections, status
from ispm.report.parts import Chapter, Chart, Section
from ispm.report.studies import study_sections
from ispm.runs.result import Fit, verdict
from ispm.runs.storage import write_csv
from ispm.runs.study import Study
from ispm.spec.axes import build_axes
from ispm.spec.sources import Sources

_FIGURES = "figures"


def write_report(
    fit: Fit,
    folder: Path,
    studies: Sequence[Study] = (),
    notices: Sequence[str] = (),
    *,
    whole: bool = True,
) -> None:
    """Write report.html, and each of its figures with its numbers."""
    html, figures = render(fit, studies, notices, whole=whole)
    (folder / "report.html").write_text(html, encoding="utf-8")
    for name, (chart, svg) in figures.items():
        (folder / _FIGURES).mkdir(exist_ok=True)
        (folder / _FIGURES / f"{name}.svg").write_text(svg, encoding="utf-8")
        write_csv({name: chart.numbers()}, folder / _FIGURES)


# A failed run is full of NaN and overflow, which the page shows as such.
@np.errstate(all="ignore")
def render(
    fit: Fit, studies: Sequence[Study] = (), notices: Sequence[str] = (), *, whole: bool = True
) -> tuple[str, dict[str, tuple[Chart, str]]]:
    """The page, whether the run was fitted, only evaluated, or failed; and its figures by name.

    Args:
        notices: Warnings that are neither the fit's nor a study's.
        whole: False for a page of the studies alone, under the fit's verdict.
    """
    figures: dict[str, tuple[Chart, str]] = {}
    summaries = [fit.summary, *(study.summary for study in studies if not whole)]
    simulated = any(summary["simulated"] for summary in summaries)

    def figure(chart: Chart, title: str) -> dict[str, str]:
        words = re.sub(r"[^a-z0-9]+", "_", title.lower()).strip("_")[:40]
        name, svg = f"{len(figures) + 1:02}_{words}", draw(chart, "simulated data" * simulated)
        figures[name] = chart, svg
        address = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        return {"number": str(len(figures)), "file": f"{_FIGURES}/{name}", "address": address}

    summary, diagnostics = fit.summary, Chapter("Diagnostics", study_sections(list(studies)))
    warnings = [*summary["warnings"], *notices]
    for own in (study.summary for study in studies):
        texts = [x for x in (*own["warnings"], *own["failures"]) if x not in summary["warnings"]]
        warnings += [f"{own['command']}: {text}" for text in texts]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(figure=figure, number=number)
    template = environment.from_string(
        files("ispm.report").joinpath("page.html").read_text("utf-8")
    )
    chapters = [*(_chapters(fit) if whole else ()), diagnostics]
    html = template.render(
        summary=summary,
        verdict=verdict(summary),
        condition="failed" if summary["failures"] else "good" if fit.converged else "unfitted",
        simulated=simulated,
        warnings=warnings,
        status=status(fit.series) if whole else None,
        chapters=[chapter for chapter in chapters if chapter.sections],
    )
    return html, figures


def _chapters(fit: Fit) -> list[Chapter]:
    spec = fit._document.validated()
    axes = build_axes(spec, Sources(fit._document))
    units = {name: axis.unit for name, axis in axes.by_name.items()}
    zones = [str(zone) for zone in axes["zone"].labels] if "zone" in axes else []
    distributions = {
        name: given.distribution
        for name, given in spec.observations.items()
        if getattr(given, "student_t", None) is None  # Whose intervals are not a normal's.
    }
    coverage, rows = coverage_chart(fit.observations), listings.rows_table(fit.summary)
    data = Section("Coverage", charts=[coverage] if coverage else [], tables=[rows])
    note = (
        "On the axes, k is a thousand and M a million. An interval that reaches the edge of its "
        "panel is cut there."
    )
    return [
        Chapter("Data", [data] * bool(rows.rows)),
        Chapter("Biology and gear", curve_sections(fit.curves, units["length"])),
        Chapter("Outputs", output_sections(fit.series, zones, units), note),
        Chapter(
            "Fit to the data",
            [_overview(fit), *data_sections(fit.observations, distributions, units)],
        ),
        Chapter("Parameters", listings.parameter_sections(fit.parameters, fit.covariance)),
    ]


def _overview(fit: Fit) -> Section:
    spreads, runs = spread_tests(fit.observations), runs_tests(fit.observations)
    caption = (
        "Quantile residuals. Their sd, the SDNR, should lie between its lower and upper limits; a "
        "small p says that they are not standard normal. Bins that hold animals where the model "
        "has none are counted as impossible, and left out of the rest"
    )
    failed = (runs["p"].astype(float) < LEVEL).sum()
    failing = f"Runs tests of each series: {failed} of {len(runs)} fail at {LEVEL:.0%}"
    tables = [
        listings.objective_table(fit.summary),
        as_table(spreads, caption, dict.fromkeys(spreads.columns[-6:], ".3f")),
        as_table(runs, failing, folded=True),
    ]
    chart = normal_plot(fit.observations)
    return Section(
        "All data sets", charts=[chart] if chart else [], tables=[x for x in tables if x.rows]
    )
