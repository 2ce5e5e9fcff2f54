"""The page of a stand-alone analysis."""

from pathlib import Path

from ispm.analyses.run import Analysis, unread_columns
from ispm.charts import Chapter, Section
from ispm.reporting.labels import as_table
from ispm.reporting.listings import rows_table
from ispm.reporting.page import Page, write_page

_MOST_UNFOLDED = 40


def write_analysis_page(analysis: Analysis, folder: Path) -> None:
    """Write an analysis's report."""
    summary = analysis.summary
    rows = analysis.estimates
    table = as_table(rows, "Estimates, with 95% intervals", folded=len(rows) > _MOST_UNFOLDED)
    failures = " ".join(summary["failures"])
    done = "Done, but read the warnings before using the estimates."
    page = Page(
        summary,
        verdict=f"Not converged: {failures}"
        if failures
        else done
        if summary["warnings"]
        else "Done.",
        condition="failed" if failures else "good",
        simulated=summary["simulated"],
        warnings=summary["warnings"],
        chapters=[
            Chapter(
                "Estimates",
                [Section("", unread_columns(summary), tables=[table, rows_table(summary)])],
            ),
            Chapter("Fit", analysis._sections),
        ],
    )
    write_page(page, folder)
