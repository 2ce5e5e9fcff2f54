"""The page of `ispm import`."""

from pathlib import Path

import pandas as pd

from ispm.charts import Chapter, Chart, Panel, Section, Trace
from ispm.errors import counted
from ispm.importers.imported import Imported
from ispm.importers.translation import MODEL, PUBLISHED
from ispm.reporting import labels
from ispm.reporting.page import Page, write_page
from ispm.runs.labels import floats

_HOLDS = {
    MODEL: "The model, at its starting values",
    PUBLISHED: "The same model, at the published parameters",
    "refpoints.toml": "The settings for its reference points",
}


def write_import_page(imported: Imported, folder: Path) -> None:
    """Write the report of an import."""
    summary, tables = imported.summary, imported.comparison
    program = summary["program"]
    sections = []
    if "components" in tables:
        sections.append(_components(tables["components"], program))
    if "biomass" in tables:
        sections.append(_biomass(tables["biomass"], program))
    if "reference_points" in tables:
        caption = f"As {program} printed them, to set beside those of ispm refpoints"
        table = labels.as_table(tables["reference_points"], caption, {"estimate": ".7g"})
        sections.append(Section("Published reference points", tables=[table]))
    reproduced = summary["reproduced"]
    page = Page(
        summary,
        verdict=summary["verdict"],
        condition="unfitted" if reproduced is None else "good" if reproduced else "failed",
        simulated=False,
        warnings=summary["warnings"],
        chapters=[
            Chapter(f"ispm beside {program}", sections),
            Chapter("Files", [_files(imported)]),
        ],
    )
    write_page(page, folder)


def _components(table: pd.DataFrame, program: str) -> Section:
    note = (
        f"An offset is a constant that {program} includes and ispm does not, or the reverse. It is "
        "worked out from the inputs alone."
    )
    formats = dict.fromkeys(table.columns[1:], ".5f") | {"difference": ".1e"}
    shown = labels.as_table(table, "At the published parameters", formats)
    return Section("The objective", [note], tables=[shown])


def _biomass(table: pd.DataFrame, program: str) -> Section:
    years = floats(table["year"])
    traces = [
        Trace(years, floats(table["ispm"]), name="ispm"),
        Trace(years, floats(table["published"]), "dots", name=program),
    ]
    chart = Chart([Panel("", traces)], "year", "biomass", "At the published parameters.")
    formats = {"year": "d", "ispm": ".8g", "published": ".8g", "relative_difference": ".1e"}
    shown = labels.as_table(table, "By year", formats, folded=True)
    return Section("Biomass", charts=[chart], tables=[shown])


def _files(imported: Imported) -> Section:
    summary = imported.summary
    notes = [
        f"Read from {', '.join(summary['files'])}.",
        f"Add {summary['objective_offset']:.5f} to ispm's objective to get {summary['program']}'s.",
    ]
    rows = [(name, _HOLDS.get(name, "")) for name in imported.specs]
    rows += [(path, counted(len(table), "row")) for path, table in imported.tables.items()]
    table = labels.as_table(pd.DataFrame(rows, columns=["file", "holds"]), "What was written")
    return Section("", notes, tables=[table])
