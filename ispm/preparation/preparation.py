"""Make a spec's tables from raw ones, and reconcile the two."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import InputError, Message, listing
from ispm.preparation import calendar, checks
from ispm.preparation.areas import Areas, in_one_area
from ispm.preparation.landings import AMOUNTS, by_cell, split_landings
from ispm.preparation.lengths import SIZES, compositions
from ispm.preparation.raw import Raw, in_part, read_raw_tables
from ispm.preparation.settings import PrepareSettings
from ispm.runs.result import FORMAT, versions
from ispm.tables.files import InputFile

_LABELS = ["fleet", "year", "step", "area", "sex"]


@dataclass(frozen=True, eq=False, repr=False)
class Preparation:
    """The tables that `prepare` makes, and their reconciliation with the raw records.

    Attributes:
        summary: Its `findings` and `warnings` in words, and the `rows` used and unused.
        tables: The prepared tables, by the names of their CSV files.
        reconciliation: For each `table` and `quantity`: `raw`, `prepared` and `left_out` totals.
        left_out: Each `row` that was left out, with its `table`, `reason` and amounts.
    """

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    reconciliation: pd.DataFrame
    left_out: pd.DataFrame

    def __repr__(self) -> str:
        summary = self.summary
        title = f"Prepared {listing(self.tables)}"
        lines = [f"{title} (simulated data)" if summary["simulated"] else title]
        totals = self.reconciliation.drop(columns="difference")
        lines.append(totals.to_string(index=False, float_format="{:,.1f}".format))
        for count in summary["rows"].values():
            reasons = [f"{n:,} because {reason}" for reason, n in count["reasons"].items()]
            if reasons:
                lines.append(f"Rows left out of {count['file']}: {listing(reasons, 6)}.")
        warnings = [f"Warning: {text}" for text in summary["warnings"]]
        return "\n".join([*lines, *summary["findings"], *warnings])


@dataclass
class _Work:
    """What has been made so far. `totals` are of the prepared tables, by raw table and column."""

    settings: PrepareSettings
    areas: Areas | None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    totals: dict[str, dict[str, float]] = field(default_factory=dict)
    findings: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)

    def add(self, name: str, table: pd.DataFrame) -> None:
        self.tables[name] = calendar.with_step_labels(table, self.settings).reset_index(drop=True)

    def within_years(self, name: str, raw: Raw, placed: pd.DataFrame) -> pd.DataFrame:
        """Those of the rows that are wanted, which are also added as a table with their labels."""
        rows = raw.without(placed, calendar.is_outside(placed, self.settings), calendar.OTHER_YEARS)
        ours = [x for x in ("year", "step", "area", "month", "catch", "effort") if x in rows]
        others = raw.texts.drop(columns=[x for x in ours if x in raw])
        self.add(name, rows[ours].join(others))
        return rows


def run_preparation(
    files: Mapping[str, InputFile], settings: PrepareSettings, *, simulated: bool
) -> Preparation:
    """Prepare the raw tables, given by their roles."""
    if files.keys() <= {"areas"}:
        raise InputError(
            "There is nothing to prepare.",
            "Give landings, logbooks or measurements.",
            code="missing",
        )
    if settings.step and settings.season_start not in (None, settings.starts[0]):
        raise InputError(
            "season_start is not the day of the first step.", "Leave it out.", code="conflict"
        )
    raws = read_raw_tables(files, settings)
    records = [raw for role, raw in raws.items() if role != "areas"]
    work = _Work(settings, Areas(raws["areas"], records) if "areas" in raws else None)
    logbooks = _logbooks(work, raws["logbooks"]) if "logbooks" in raws else None
    landings = _landings(work, raws["landings"], logbooks) if "landings" in raws else None
    if "measurements" in raws:
        _measurements(work, raws["measurements"], landings)
    # A misspelt count or effort would otherwise be ignored in silence.
    for role in (x for x in ("landings", "measurements") if x in raws):
        if unread := listing(raws[role].records.unread(settings.source(role).picking_columns)):
            problem = f"Columns of {raws[role].name} that were not read: {unread}."
            work.findings.append(Message("unread_columns", problem))
    work.warnings[:0] = [doubt for raw in raws.values() for doubt in checks.doubts(raw)]
    if settings.step:
        work.tables["steps"] = calendar.durations(settings)
    for table in work.tables.values():
        table.attrs["simulated"] = simulated
    reconciliation, left_out = _reconciled(work, raws)
    content = [settings.model_dump_json().encode(), *(file.content for file in files.values())]
    is_off = reconciliation["difference"].abs() > 1e-9 * reconciliation["raw"].abs()
    if is_off.any():
        problem = "The totals do not reconcile."
        work.warnings.insert(0, Message("not_reconciled", problem, "See reconciliation.csv."))
    summary = {
        "format": FORMAT,
        "command": "prepare",
        "name": "prepare",
        "title": "Prepared tables",
        "simulated": simulated,
        "reconciled": not is_off.any(),
        "findings": work.findings,
        "warnings": work.warnings,
        "settings": settings.model_dump(mode="json"),
        "rows": {role: raw.count.as_summary() for role, raw in raws.items()},
        "versions": versions(),
        "input_hash": hashlib.sha256(b"\0".join(content)).hexdigest(),
    }
    return Preparation(summary, work.tables, reconciliation, left_out)


def _logbooks(work: _Work, raw: Raw) -> pd.DataFrame:
    names = ["catch", *(["effort"] if "effort" in raw else [])]
    placed = in_one_area(raw, calendar.dated(raw, work.settings), work.areas)
    placed = placed.assign(**{x: raw.read(x, Records.not_negative) for x in names})
    rows = work.within_years("logbooks", raw, placed)
    work.totals["logbooks"] = {x: rows[x].sum() for x in names}
    work.warnings += checks.repeated_rows(raw)
    return placed


def _landings(work: _Work, raw: Raw, logbooks: pd.DataFrame | None) -> pd.DataFrame:
    settings = work.settings
    lines = split_landings(raw, logbooks, work.areas, settings)
    names = [x for x in AMOUNTS if x in lines]
    for name in names:
        work.add(name, by_cell(lines, name, work.areas, settings))
    work.totals["landings"] = {x: work.tables[x][x].sum() for x in names}
    by_rule = lines.groupby("rule")["catch"].sum()
    total = lines["catch"].sum()
    for rule, catch in by_rule[by_rule > 0].sort_values(ascending=False).items():
        problem = f"{catch / total:.1%} of the catch is {rule}."
        work.findings.append(Message("catch_split", problem))
    if logbooks is not None and total > 0:
        logged = work.totals["logbooks"]["catch"] / total
        problem = f"The logbooks' catch is {logged:.1%} of the landings."
        work.findings.append(Message("logbook_coverage", problem))
    work.warnings += checks.landing_warnings(raw, lines, work.tables["catch"], logbooks, settings)
    return lines


def _measurements(work: _Work, raw: Raw, landings: pd.DataFrame | None) -> None:
    settings = work.settings
    if settings.length is None:
        raise InputError(
            f"The bins for {raw.name} are missing.",
            "Set 'length' as the spec's axis is.",
            code="missing",
        )
    placed = in_one_area(raw, calendar.sampled(raw, settings), work.areas)
    placed = work.within_years("measurements", raw, placed)
    edges = settings.length.all_edges
    table, notes = compositions(raw, placed, landings, edges, settings.measurements)
    work.add("lengths", table)
    work.findings += notes
    work.warnings += checks.binning_warnings(raw, edges)
    work.warnings += checks.measurement_warnings(raw, placed, settings)
    counts = table.drop(columns=[*_LABELS, *SIZES], errors="ignore")
    work.totals["measurements"] = {"count": counts.to_numpy().sum()}


def _reconciled(work: _Work, raws: Mapping[str, Raw]) -> tuple[pd.DataFrame, pd.DataFrame]:
    totals = []
    ledgers = []
    for role, raw in raws.items():
        prepared = work.totals.get(role, {})
        if not prepared:
            continue
        amounts = pd.DataFrame({name: raw.amounts(name) for name in prepared})
        ledger = raw.left_out(amounts)
        ledgers.append(ledger.assign(table=role))
        totals += [(role, x, amounts[x].sum(), y, ledger[x].sum()) for x, y in prepared.items()]
        if role == "landings":
            asked = {*raw.records.sheet.unused}
            other_years = [calendar.OTHER_YEARS, in_part(calendar.OTHER_YEARS)]
            is_meant = ledger["row"].isin(asked) | ledger["reason"].isin(other_years)
            work.warnings[:0] = checks.unplaced_landings(raw, ledger[~is_meant])
    columns = ["table", "quantity", "raw", "prepared", "left_out"]
    table = pd.DataFrame(totals, columns=columns).astype(dict.fromkeys(columns[2:], np.float64))
    table["difference"] = (table["raw"] - table["prepared"] - table["left_out"]).round(6) + 0.0
    left_out = pd.concat(ledgers, ignore_index=True).astype({"row": int})
    return table, left_out[list(dict.fromkeys(["table", "row", "reason", *left_out.columns]))]
