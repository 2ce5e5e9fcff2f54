"""The page's tables of the objective, the rows of data and the parameters."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ispm.report import labels
from ispm.report.labels import number
from ispm.report.parts import Section, Table


def objective_table(summary: Mapping[str, Any]) -> Table:
    values = [*summary["components"].items(), ("total", summary["objective"])]
    rows = [[name, "not finite" if x is None else f"{x:,.4f}"] for name, x in values]
    caption = "Negative log-likelihoods, penalties and priors: weighted, and without constants"
    return Table(["component", "value"], rows, ["value"], caption)


def rows_table(summary: Mapping[str, Any]) -> Table:
    rows = [
        [
            name,
            count["file"],
            f"{count['used']:,}",
            f"{count['unused']:,}",
            "; ".join(f"{n:,} because {reason}" for reason, n in count["reasons"].items()),
        ]
        for name, count in summary["rows"].items()
    ]
    return Table(["data set or table", "file", "used", "unused", "why"], rows, ["used", "unused"])


def parameter_table(parameters: pd.DataFrame) -> Table:
    axes = labels.axes_of(parameters, "parameter", "estimate")
    measures = ["estimate", "se", "start", "lower_bound", "upper_bound"]
    rows = [
        [
            row["parameter"],
            ", ".join(str(row[axis]) for axis in axes if pd.notna(row[axis])),
            *(number(row[measure]) for measure in measures),
            "fixed" if row["fixed"] else "on a bound" if row["at_bound"] else "",
        ]
        for row in parameters.to_dict("records")
    ]
    numeric = [measure.replace("_", " ") for measure in measures]
    return Table(["parameter", "labels", *numeric, "note"], rows, numeric)


def parameter_sections(parameters: pd.DataFrame, most: int = 12) -> tuple[Table, list[Section]]:
    """One table of the parameters that have few values, and a section for each of the others."""
    many = parameters.groupby("parameter")["parameter"].transform("size") > most
    long = [
        Section(str(name), _census(rows), table=parameter_table(rows))
        for name, rows in parameters[many].groupby("parameter", sort=False)
    ]
    return parameter_table(parameters[~many]), long


def _census(rows: pd.DataFrame) -> str:
    on_bound = int((rows["at_bound"] & ~rows["fixed"]).sum())
    return f"{len(rows):,} values" + f", {on_bound} on a bound" * (on_bound > 0)
