"""Extend a fitted model to new years of data."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ispm.errors import InputError, Message, choices, listing
from ispm.fields.axes import Axes
from ispm.fields.field import Field
from ispm.option_names import by_interface, option
from ispm.runs.doubts import warn_changed_code
from ispm.spec.build import build_model
from ispm.spec.document import schema
from ispm.spec.document.document import Overrides, ResolvedSpec, renew, revise
from ispm.spec.document.sources import Sources
from ispm.spec.document.table_files import Data
from ispm.spec.likelihood.next_start import SURVEYS
from ispm.spec.model import Model
from ispm.spec.resolve.axes import build_axes
from ispm.spec.resolve.functions import UserFunctions
from ispm.spec.resolve.inputs import Inputs
from ispm.tables.table import Table


def updated(
    old: Model,
    data: Data,
    overrides: Overrides,
    last_year: int | None,
    carry_forward: Collection[str],
    use_default: Collection[str],
    functions: UserFunctions,
) -> Model:
    """The model on the new tables, with a warning for each thing that is carried over."""
    uncut = [("remove", ["axes.year.through"])] if old.spec.axes["year"].through else []
    document, kept = renew(old.document, data, [*uncut, *overrides])
    is_supplied = isinstance(data, Mapping) and bool(data)  # Its file may hold other tables too.
    if set(kept) >= set(old.document.files) and not is_supplied:
        raise InputError(
            "it holds none of the fit's tables.",
            f"Lay it out as they were: {listing(kept, 4)}.",
            code="missing",
            place=option("data", data),
        )
    document = _extended(old, document, last_year)
    document, notes = _carried(old, document, carry_forward, use_default)
    model = build_model(document, functions)
    if kept:
        problem = f"Not in the new data, so kept from the old fit: {listing(kept, 50)}."
        notes.append(Message("tables_kept", problem, "Add any that should have new rows."))
    notes += _without_new_rows(old, model)
    return replace(model, warnings=[*warn_changed_code(), *notes, *model.warnings])


def _extended(old: Model, document: ResolvedSpec, last_year: int | None) -> ResolvedSpec:
    """The spec with its years extended to `last_year`, or by default to the end of its data."""
    spec = document.validated()
    sources = Sources(document)
    axes = build_axes(spec, sources)
    stated = axes.last_year
    if last_year is None and stated > old.axes.last_year:
        return document
    if last_year is None:
        # Larvae may be counted ahead of the fishery, so its own tables decide where they can.
        tables: dict[str, schema.TableSettings | schema.Data] = {
            n: spec.tables[n] for n in old.drivers if n in spec.tables
        }
        data_sets = {} if tables else spec.observations
        tables = tables or {name: data_set.data for name, data_set in data_sets.items()}
        # A survey's last year may be only the start of the one after the model's.
        surveys = [n for n, x in data_sets.items() if x.kind in SURVEYS and axes.next_start]
        sheets = {name: sources.open(source, name, old.axes) for name, source in tables.items()}
        for name, sheet in sheets.items() if axes.next_start else ():
            if (column := tables[name].value) in sheet.columns:  # A survey may share its file.
                blank = (row for row in sheet.rows if sheet.is_blank(row, column))
                sheets[name] = sheet.without(dict.fromkeys(blank, "it is blank"))
        years = [
            x.numbers("year").max() - (name in surveys)
            for name, x in sheets.items()
            if "year" in x.columns and x.rows
        ]
        last_year = int(max(years, default=stated))
    if last_year <= old.axes.last_year:
        raise InputError(
            f"There is no year after {old.axes.last_year} to add.",
            f"Give the new last year with {option('last_year')}; or, for revised data alone, "
            + by_interface(
                command="run: ispm fit FIT --data NEW --start FIT",
                python="call fit(FIT, data=NEW, start=FIT).",
            ),
            code="missing",
        )
    if last_year == stated:
        return document
    if not isinstance(spec.axes["year"].last, float):
        raise InputError(
            f"its table ends the years in {stated}, not {last_year}.",
            "Correct that table in the new data.",
            code="conflict",
            place=document.place("axes.year"),
        )
    return revise(document, None, [("axes.year.last", last_year)])


def _last_row(table: Table) -> int:
    """The position of the last year that has a row; -1 if none has."""
    return max((max(cells["year"]) for cells in table.keyed.cells.values()), default=-1)


def _carried(
    old: Model, document: ResolvedSpec, carry_forward: Collection[str], use_default: Collection[str]
) -> tuple[ResolvedSpec, list[Message]]:
    """The spec with each table that ends early filled as the user chose, and a warning of each."""
    spec = document.validated()
    sources = Sources(document)
    axes = build_axes(spec, sources)
    _refuse_short_blocks(old.axes, axes, document)
    tables = Inputs(spec, sources, axes).tables
    yearly = {name: table for name, table in tables.items() if "year" in table.keyed.axes}
    short = {n: _last_row(x) for n, x in yearly.items() if _last_row(x) < len(x.owners) - 1}
    for flag, names in (("carry_forward", carry_forward), ("use_default", use_default)):
        for name in names:
            if name not in short:
                raise InputError(
                    "it is not a table that ends early.",
                    choices(name, short),
                    place=option(flag, name),
                    code="unknown_name",
                )
    unsettled = []
    notes = []
    changes = []
    for name, last in short.items():
        settings = spec.tables[name]
        table = f"The table '{name}'"
        ends = f"ends in {axes['year'].labels[last]}" if last >= 0 else "has no rows"
        # Its last modelled year is then the default, and an older row would alter history.
        had_ended = settings.default is not None and last < old.axes.years + settings.ahead - 1
        # Last year's choice to repeat a catch does not stand for this year's.
        is_stale = name in old.drivers and old.spec.tables[name].carry_forward
        can_default = settings.default is not None and not settings.carry_forward
        if name in use_default and (not can_default or name in carry_forward):
            raise InputError(
                "it has no default, or is carried forward.",
                "Choose one.",
                code="conflict",
                place=option("use_default", name),
            )
        if name in use_default or (name in carry_forward and had_ended and can_default):
            problem = f"{table} {ends}; later years take its default, {settings.default:g}."
            notes.append(Message("table_defaulted", problem, place=table))
        elif name in carry_forward or (settings.carry_forward and not is_stale):
            if not settings.carry_forward:
                changes.append((f"tables.{name}.carry_forward", True))
            problem = f"{table} {ends}, which is carried forward."
            notes.append(Message("table_carried_forward", problem, place=table))
        else:
            file = tables[name].keyed.sheet.name
            repeat = option("carry_forward", [name])
            fix = f"Add the new rows, or give {repeat} to repeat the last year"
            if can_default:
                fix += f", or {option('use_default', [name])} for {settings.default:g}"
            problem = f"{file} {ends}, and the model now runs to {axes.last_year}."
            unsettled.append(Message("missing", problem, f"{fix}.", place=file))
    if unsettled:
        raise InputError.of(unsettled)
    for name in yearly:
        notes += _lapsed(name, yearly[name], axes, old.axes.years + spec.tables[name].ahead)
    return revise(document, None, changes), notes


def _refuse_short_blocks(old: Axes, axes: Axes, document: ResolvedSpec) -> None:
    yearly = [(name, axis) for name, axis in axes.by_name.items() if axis.base == "year"]
    for (name, axis), beyond in product(yearly, range(1 + axes.next_start)):
        ends = axis.membership.take([old.years - 1 + beyond, axes.years - 1 + beyond], mode="clip")
        if ends[0] >= 0 > ends[1]:
            raise InputError(
                f"{axes.last_year + beyond} is in none of its groups, though "
                f"{old.last_year + beyond} is in one.",
                "Add the new years to a group.",
                code="missing",
                place=document.place(f"axes.{name}"),
            )


def _lapsed(name: str, table: Table, axes: Axes, old_years: int) -> Iterator[Message]:
    """Warn of a fleet in an area, say, whose rows stop with the old fit while others go on."""
    listed = Field(table.owners > 0, table.keyed.axes).sum(["step"])
    present = listed.values > 0
    new = slice(old_years, _last_row(table) + 1)
    stopped = np.argwhere(present[old_years - 1] & ~present[new].all(axis=0))
    if stopped.size and table.default is not None:
        cells = (axes.describe(dict(zip(listed.axes[1:], x, strict=True))) for x in stopped)
        yield Message(
            "rows_lapsed",
            f"The table '{name}' lacks a new year for {listing(f'({x})' for x in cells)}, which "
            f"so takes the default, {table.default:g}.",
            "Add the rows, unless that is meant.",
            place=f"The table '{name}'",
        )


def _without_new_rows(old: Model, model: Model) -> list[Message]:
    """A warning of the data sets that have no rows in the new years."""
    surveys = old.next_start_records
    stale: dict[int, list[str]] = {}
    for data in (x for x in model.data if "year" in x.keyed.axes):
        beyond = int(data.name in surveys)
        if max(max(x["year"]) for x in data.cells) < old.axes.years + beyond:
            stale.setdefault(old.axes.last_year + beyond, []).append(data.name)
    fix = "Add their new rows, if there are any."
    return [
        Message("no_new_data", f"There are no data after {year} in: {listing(names)}.", fix)
        for year, names in stale.items()
    ]
