"""The parts of an assessment document that need only the fit: data, fits and estimates."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ispm.charts import Chart, Display, PageTable
from ispm.diagnostics.residuals import LEVEL, approximate_normality, runs_tests, spread_tests
from ispm.errors import counted
from ispm.reporting import listings
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.catches import DEAD, RETAINED
from ispm.reporting.document.content import (
    Block,
    Cite,
    Figure,
    Heading,
    Paragraph,
    Table,
    in_words,
    paragraph,
    sentence,
)
from ispm.reporting.document.exhibits import figure_of, tables_of
from ispm.reporting.document.sources import Sources, by_year
from ispm.reporting.labels import number
from ispm.runs.labels import YEARS, floats, really_observed
from ispm.runs.outline import unread_lines
from ispm.runs.result import verdict

_KINDS = {
    "catch": "Catch",
    "index": "Index of abundance",
    "settlement": "Settlement index",
    "lengths": "Length composition",
    "proportions": "Proportions",
    "tag_growth": "Tag growth",
    "tag_movement": "Tag movement",
    "tag_recaptures": "Tag recaptures",
    "increments": "Growth increments",
}
_TOPICS = {
    "catch": "Catches",
    **dict.fromkeys(["index", "settlement"], "Indices"),
    **dict.fromkeys(["lengths", "proportions"], "Compositions"),
    **dict.fromkeys(
        ["tag_growth", "tag_movement", "tag_recaptures", "increments"], "Tags and growth"
    ),
}
_PARTS_CAUGHT = {"landed": "Retained", "discarded": "Discarded", "total": "Total"}
_MOST_OUTPUTS = 5
_MOST_PAGES = 4  # Of one chart, in the appendix.


class FitParts:
    """Chooses among a fit's charts, for the main text and for the appendix.

    Args:
        charts: From `charts_of`, by name.
    """

    def __init__(self, sources: Sources, charts: Mapping[str, Chart]) -> None:
        self.sources = sources
        self.fit = sources.fit
        self.charts = charts
        self.data_sets = {
            str(name): rows
            for name, rows in self.fit.observations.groupby("observation", sort=False)
        }

    def _figures(self, *names: str, subject: str = "") -> list[Figure]:
        """The figures of those of some names that there are, each with its further pages."""
        wanted = [re.compile(rf"{re.escape(name)}(/\d+)?") for name in names]
        return [
            figure_of(x, subject)
            for like in wanted
            for key, x in self.charts.items()
            if like.fullmatch(key)
        ]

    def _label(self, data_set: str) -> str:
        return self.sources.displays.data_set(data_set).label

    def data(self) -> Iterator[Block]:
        """What was fitted, and what was left out."""
        if not self.data_sets:
            yield paragraph("The model has no data to fit.")
            return
        coverage = self._figures("data/coverage")
        years: list[str | Cite] = [", ", Cite(coverage[0].name)] if coverage else []
        yield paragraph(
            f"The model is compared with {counted(len(self.data_sets), 'data set')} (",
            Cite("tbl-data"),
            *years,
            "). The appendix accounts for every row of its input files.",
        )
        rows = [self._data_row(name, x) for name, x in self.data_sets.items()]
        columns = ["Data set", "Type", "Fleets", "Years", "Records"]
        caption = "The data sets. A record is one value, or one sample of a composition."
        yield Table("tbl-data", PageTable(columns, rows, ["Records"], caption))
        yield from coverage

    def _data_row(self, name: str, rows: pd.DataFrame) -> list[str]:
        declared: Any = self.sources.model.spec.observations[name]
        rows = really_observed(rows)
        kind = _KINDS[declared.kind]
        if declared.kind == "catch" and declared.predicted is None:
            kind = f"{_PARTS_CAUGHT[declared.part]} catch, in {declared.measure}"
        fleets = rows["fleet"].dropna().unique() if "fleet" in rows else []
        years = rows[[x for x in YEARS if x in rows]].stack().dropna()
        span = dict.fromkeys(map(str, [years.min(), years.max()] if len(years) else []))
        records = rows["sample"].nunique() or len(rows)
        named = self.sources.fleet_labels(list(map(str, fleets)))
        return [self._label(name), kind, named, "\N{EN DASH}".join(span), f"{records:,}"]

    def fits(self) -> Iterator[Block]:
        """How well the model fits each data set."""
        summary = self.fit.summary
        gradient = summary["max_gradient"]
        hessian = {True: "is", False: "is not"}.get(summary["hessian_positive_definite"])
        yield paragraph(
            verdict(summary)
            + (f" The largest gradient is {number(gradient, 2)}." if gradient is not None else "")
            + (f" The Hessian {hessian} positive definite." if hessian else ""),
            " ",
            Cite("tbl-objective"),
            " has the components of the objective, and tests of the residuals.",
        )
        yield Table("tbl-objective", self._objective())
        kinds = {name: x.kind for name, x in self.sources.model.spec.observations.items()}
        for title in dict.fromkeys(_TOPICS.values()):
            names = [name for name in self.data_sets if _TOPICS[kinds[name]] == title]
            if figures := [x for name in names for x in self._main_figures(name, kinds[name])]:
                link = " and " if len(figures) == 2 else " to "
                is_bulky = any(
                    x.chart.folded for name in names for x in self._figures(f"fit/{name}")
                )
                span: list[str | Cite] = [Cite(figures[0].name), link, Cite(figures[-1].name)]
                yield Heading(title)
                yield paragraph(
                    f"The fit to {in_words([self._label(name) for name in names])} is shown in ",
                    *(span if len(figures) > 1 else span[:1]),
                    ". The appendix has each series." if is_bulky else ".",
                )
                yield from figures

    def _main_figures(self, name: str, kind: str) -> list[Figure]:
        """A data set's fit; and its residuals, if they show what the fit here cannot."""
        stem, label = f"fit/{name}", self._label(name)
        figures = self._figures(stem, f"{stem}/mean", subject=label)
        if kind == "lengths" or any(x.chart.folded for x in figures):
            figures += self._figures(f"{stem}/residuals", subject=label)
        return [x for x in figures if not x.chart.folded]

    def _objective(self) -> PageTable:
        observations, summary = self.fit.observations, self.fit.summary
        spreads = spread_tests(observations, approximate_normality)
        runs = runs_tests(observations)
        rows = []
        for name, value in {**summary["components"], "total": summary["objective"]}.items():
            tests = spreads[spreads["observation"] == name].to_dict("records")
            p = floats(runs.loc[runs["observation"] == name, "p"])
            rows.append(
                [
                    self._label(name),
                    "not finite" if value is None else f"{value:,.2f}",
                    "; ".join(_sdnr(x, is_alone=len(tests) == 1) for x in tests),
                    f"{(p < LEVEL).sum()} of {len(p)}" if len(p) else "",
                ]
            )
        columns = [
            "Component",
            "Negative log-likelihood",
            "SDNR (expected range)",
            "Runs tests failed",
        ]
        caption = (
            "The components of the objective, weighted and without constants. SDNR is the standard "
            "deviation of the normalised (quantile) residuals, with the range that holds 95% of "
            f"values if the model is right. Each series has a runs test at {LEVEL:.0%}."
        )
        return PageTable(columns, rows, [columns[1], columns[3]], caption)

    def estimates(self) -> Iterator[Block]:
        """The stock's history, and its biology and gear."""
        outputs = list(self.sources.totals)
        stock = self._figures("stock/summary", *(f"{x}/areas" for x in outputs[:1]))
        if self.sources.model.spec.roles.recruitment_lag is not None:  # Or else it is assumed.
            stock += self._figures("stock/recruitment")
        biology = [figure_of(x) for name, x in self.charts.items() if name.startswith("biology/")]
        if stock:
            yield Heading("The stock")
            yield paragraph(
                Cite(stock[0].name), " shows its history. The appendix has the numbers."
            )
            yield from stock
        if biology := [x for x in biology if not x.chart.folded]:
            yield Heading("Biology and gear")
            yield from biology
        if not stock and not biology:
            yield paragraph("The model has no yearly outputs for the whole stock.")

    def appendix(self) -> Iterator[Block]:
        """The time series, the inputs, and the fits that are too large for the main text."""
        yield Heading("Time series and inputs")
        yield paragraph(
            "Every parameter, output and residual is in the fit's folder: in report.html, and in "
            "its CSV files."
        )
        if self.sources.totals:
            yield from (Table("tbl-series", x.content) for x in tables_of(self._series(), ""))
        if rows := [row[1:] for row in listings.rows_table(self.fit.summary).rows]:
            columns = ["File", "Rows used", "Rows not used", "Why not"]
            yield Table("tbl-inputs", PageTable(columns, rows, columns[1:3], "The input files."))
        for line in unread_lines(self.fit.summary.get("unread_columns", {})):
            yield Paragraph([sentence(line)], "note")

    def detailed_fits(self) -> Iterator[Block]:
        figures = []
        omitted = 0
        for name in self.data_sets:
            stem, label = f"fit/{name}", self._label(name)
            series = [x for x in self._figures(stem, subject=label) if x.chart.folded]
            years = [x for key, x in self.charts.items() if key.startswith(f"{stem}/years")]
            figures += series
            if len(years) <= _MOST_PAGES:
                figures += [figure_of(x, label) for x in years]
            else:
                omitted += len(years)
        if figures or omitted:
            yield Heading("Fits in detail")
        if omitted:
            yield paragraph(
                f"Some compositions would take {omitted} pages to show year by year. In Python, "
                "the fit's plot() draws any of them."
            )
        yield from figures

    def _series(self) -> PageTable:
        sources = self.sources
        columns: dict[str, dict[int, str]] = {}

        def add(display: Display, values: Mapping[int, float]) -> Amounts:
            amounts = Amounts.of(display, values.values())
            columns[amounts.heading] = {year: amounts.text(x) for year, x in values.items()}
            return amounts

        for k, (name, rows) in enumerate(list(sources.totals.items())[:_MOST_OUTPUTS]):
            if name == "catch" and sources.has_standard_catch:
                continue
            amounts = add(sources.displays.output(name), by_year(rows))
            if k == 0 and rows["se"].notna().any():
                ends = zip(rows["year"], rows["lower_95"], rows["upper_95"], strict=True)
                columns["95% interval"] = {year: amounts.interval(*x) for year, *x in ends}
        for name, label in ((RETAINED, "Retained catch"), (DEAD, "Total dead catch")):
            if catches := sources.total_catch(name):
                add(sources.catch_display(label), catches)
        years = sorted({year for x in columns.values() for year in x})
        lines = [[str(year), *(x.get(year, "") for x in columns.values())] for year in years]
        caption = f"{sources.caution}The model's time series for the whole stock."
        return PageTable(["Year", *columns], lines, list(columns), caption)


def _sdnr(test: Mapping[Any, Any], *, is_alone: bool) -> str:
    fleet = "" if is_alone or pd.isna(test.get("fleet")) else f"{test['fleet']}: "
    return f"{fleet}{test['sdnr']:.2f} ({test['sdnr_lower']:.2f} to {test['sdnr_upper']:.2f})"
