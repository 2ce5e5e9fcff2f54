"""Extend a fitted model to new years of data."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ispm.errors import InputError, choices, listing
from ispm.fields.axes import Axes
from ispm.spec import schema
from ispm.spec.axes import build_axes
from ispm.spec.document import Document, Overrides, renew, revise
from ispm.spec.inputs import Inputs
from ispm.spec.library import UserFunctions
from ispm.spec.model import Model, build_model
from ispm.spec.sources import Sources
from ispm.tables.table import Table


def updated(
    old: Model,
    data: Path,
    overrides: Overrides,
    last_year: int | None,
    carry_forward: Collection[str],
    use_default: Collection[str],
    functions: UserFunctions,
) -> Model:
    """The model on the new tables, with a warning for each thing that is carried over."""
    uncut = [("remove", ["axes.year.through"])] if old.spec.axes["year"].through else []
    document, kept = renew(old.document, data, [*uncut, *overrides])
    if set(kept) >= set(old.document.files):
        raise InputError(
            f"--data {data}: it holds none of the fit's tables. Lay it out as they were: "
            f"{listing(kept, 4)}."
        )
    document = _extended(old, document, last_year)
    document, notes = _carried(old, document, carry_forward, use_default)
    model = build_model(document, functions)
    notes += [f"Not in {data}, so kept from the old fit: {listing(kept, 50)}."] * bool(kept)
    notes += _without_new_rows(old, model)
    return replace(model, warnings=[*notes, *model.warnings])


def _extended(old: Model, document: Document, last_year: int | None) -> Document:
    spec, sources = document.validated(), Sources(document)
    stated = build_axes(spec, sources).last_year
    if last_year is None and stated > old.axes.last_year:
        return document
    if last_year is None:
        # Larvae may be counted ahead of the fishery, so its own tables decide where they can.
        tables: dict[str, schema.Source] = {
            n: spec.tables[n] for n in old.drivers if n in spec.tables
        }
        tables = tables or {name: given.data for name, given in spec.observations.items()}
        sheets = [sources.open(given, name, old.axes) for name, given in tables.items()]
        years = [x.numbers("year").max() for x in sheets if "year" in x.columns and x.rows]
        last_year = int(max(years, default=stated))
    if last_year <= old.axes.last_year:
        raise InputError(
            f"There is no year after {old.axes.last_year} to add. Give the new last year with "
            "--last-year; or, for revised data alone, run: ispm fit FIT --data NEW --start FIT"
        )
    if last_year == stated:
        return document
    if not isinstance(spec.axes["year"].last, float):
        raise InputError(
            f"{document.place('axes.year')}: its table ends the years in {stated}, not "
            f"{last_year}. Correct that table in the new data."
        )
    return revise(document, None, [("axes.year.last", last_year)])


def _last_row(table: Table) -> int:
    """The position of the last year that has a row; -1 if none has."""
    given = [max(cells["year"]) for cells in table.keyed.cells.values()]
    return max(given, default=-1)


def _carried(
    old: Model, document: Document, carry_forward: Collection[str], use_default: Collection[str]
) -> tuple[Document, list[str]]:
    """Settle what becomes of each table that ends early, or ask."""
    spec, sources = document.validated(), Sources(document)
    axes = build_axes(spec, sources)
    _refuse_short_blocks(old.axes, axes, document)
    tables = Inputs(spec, sources, axes).tables
    yearly = {name: table for name, table in tables.items() if "year" in table.keyed.axes}
    short = {n: _last_row(x) for n, x in yearly.items() if _last_row(x) < len(x.owners) - 1}
    for flag, names in (("--carry-forward", carry_forward), ("--use-default", use_default)):
        for name in names:
            if name not in short:
                raise InputError(
                    f"{flag} {name}: it is not a table that ends early. {choices(name, short)}"
                )
    first, unsettled, notes, changes = int(axes["year"].labels[0]), [], [], []
    for name, last in short.items():
        given, ends = spec.tables[name], f"ends in {first + last}" if last >= 0 else "has no rows"
        # Its last modelled year is then the default, and an older row would alter history.
        had_ended = given.default is not None and last < old.axes.years + given.ahead - 1
        if name in use_default and (
            given.default is None or given.carry_forward or name in carry_forward
        ):
            raise InputError(
                f"--use-default {name}: it has no default, or is carried forward. Choose one."
            )
        if name in use_default or (name in carry_forward and had_ended and not given.carry_forward):
            notes.append(
                f"The table '{name}' {ends}; later years take its default, {given.default:g}."
            )
        elif name in carry_forward or given.carry_forward:
            changes += [(f"tables.{name}.carry_forward", True)] * (not given.carry_forward)
            notes.append(f"The table '{name}' {ends}, which is carried forward.")
        else:
            way = (
                "" if given.default is None else f", or --use-default {name} for {given.default:g}"
            )
            unsettled.append(
                f"{tables[name].keyed.sheet.name} {ends}. Add the new rows, or give "
                f"--carry-forward {name} to repeat the last year{way}."
            )
    if unsettled:
        raise InputError("\n".join([f"These tables do not reach {axes.last_year}:", *unsettled]))
    for name, table in yearly.items():
        notes += [] if name in short else _lapsed(name, table, axes, axes.years - old.axes.years)
    return revise(document, None, changes), notes


def _refuse_short_blocks(old: Axes, axes: Axes, document: Document) -> None:
    for name, axis in axes.by_name.items():
        ends = axis.membership[[old.years - 1, axes.years - 1]] if axis.base == "year" else (0, 0)
        if ends[0] >= 0 > ends[1]:
            raise InputError(
                f"{document.place(f'axes.{name}')}: {axes.last_year} is in none of its groups, "
                f"though {old.last_year} is in one. Add the new years to a group."
            )


def _lapsed(name: str, table: Table, axes: Axes, added: int) -> Iterator[str]:
    """Warn of a fleet, say, whose rows stop where the old fit did, and so take the default."""
    listed = table.owners > 0
    for position, axis in enumerate(table.keyed.axes[1:], start=1):
        by_label = np.moveaxis(listed, position, 1).reshape(len(listed), listed.shape[position], -1)
        present = by_label.sum(axis=2) > 0
        stopped = np.flatnonzero(present[-added - 1] & ~present[-added:].all(axis=0))
        if len(stopped) and table.default is not None:
            yield (
                f"The table '{name}' lacks a new year for {axis} "
                f"{listing(axes[axis].labels[i] for i in stopped)}, which so takes the default, "
                f"{table.default:g}."
            )


def _without_new_rows(old: Model, model: Model) -> list[str]:
    stale = [
        data.name
        for data in model.data
        if "year" in data.keyed.axes and max(max(x["year"]) for x in data.cells) < old.axes.years
    ]
    return [f"There are no data after {old.axes.last_year} in: {listing(stale)}."] * bool(stale)
