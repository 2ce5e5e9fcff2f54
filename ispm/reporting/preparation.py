"""The page of `ispm prepare`."""

from pathlib import Path

import pandas as pd

from ispm.charts import Chapter, Chart, Panel, Section, Trace
from ispm.preparation.preparation import Preparation
from ispm.reporting import labels
from ispm.reporting.page import Page, write_page
from ispm.runs.labels import floats

_MOST_PANELS = 48


def write_preparation_page(preparation: Preparation, folder: Path) -> None:
    """Write the report of `prepare`."""
    summary = preparation.summary
    tables = preparation.tables
    totals = labels.as_table(
        preparation.reconciliation,
        "Totals of the raw files, and where they went",
        dict.fromkeys(("raw", "prepared", "left_out", "difference"), ",.1f"),
    )
    reasons = preparation.left_out.groupby(["table", "reason"], sort=False)
    amounts = reasons.sum(min_count=1).assign(row=reasons.size()).rename(columns={"row": "rows"})
    left_out = labels.as_table(amounts.reset_index(), "Left out: left_out.csv lists each row")
    checks = Section(
        "", summary["findings"], tables=[totals, *([left_out] if len(amounts) else [])]
    )
    shown = [
        Section(x, charts=[_by_year(tables[x], x)]) for x in ("catch", "effort") if x in tables
    ]
    if "lengths" in tables:
        shown.append(Section("lengths", charts=[_lengths(tables["lengths"])]))
    is_good = summary["reconciled"]
    page = Page(
        summary,
        verdict=f"The totals {'reconcile' if is_good else 'do not reconcile'} with the raw files.",
        condition="good" if is_good else "failed",
        simulated=summary["simulated"],
        warnings=summary["warnings"],
        chapters=[Chapter("Reconciliation", [checks]), Chapter("Tables", shown)],
    )
    write_page(page, folder)


def _by_year(table: pd.DataFrame, amount: str) -> Chart:
    by = [x for x in ("fleet", "area") if x in table]
    panels = [
        Panel(
            title,
            [
                Trace(floats(rows["year"]), floats(rows[amount]), name=step)
                for step, rows in labels.groups(part, ["step"] if "step" in table else [])
            ],
        )
        for title, part in labels.groups(table, by, _MOST_PANELS)
    ]
    more = labels.left_out(len(panels), labels.count_groups(table, by), f"{amount}.csv")
    return Chart(panels, "year", amount, f"The {amount} of each season.{more}")


def _lengths(table: pd.DataFrame) -> Chart:
    by = [x for x in ("fleet", "area", "sex") if x in table]
    bins = [x for x in table.columns if x[0].isdigit()]
    panels = []
    for title, part in labels.groups(table, by, _MOST_PANELS):
        years = part.groupby("year")[bins].sum()
        shares = years.div(years.sum(axis=1), axis=0).rename_axis(columns="length")
        cells = shares.reset_index().melt("year", value_name="share").query("share > 0")
        x, y, size = cells[["year", "length", "share"]].to_numpy(float).T
        panels.append(Panel(title, [Trace(x, y, "bubbles", size=size)], from_zero=False))
    more = labels.left_out(len(panels), labels.count_groups(table, by), "lengths.csv")
    return Chart(panels, "year", "length", f"The share in each bin, over all steps.{more}")
