"""Read a catch data set in which effort stands in for the catches that are blank."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from ispm.errors import InputError
from ispm.fields.graph import Applied, Evaluator, Node, State, number, walk
from ispm.fields.operations import calculate, product
from ispm.fields.specialise import at, stack
from ispm.numerics.arrays import Floats
from ispm.observations.stand_ins import Calibration, StandInTerm
from ispm.observations.values import Groups, ValueTerm
from ispm.spec.document import schema
from ispm.spec.likelihood.blanks import without_blanks
from ispm.spec.likelihood.data_sets import DataSet, read_values, value_column
from ispm.spec.likelihood.indices_and_catches import value_term
from ispm.spec.likelihood.rows import Rows
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope
from ispm.tables.faults import Faults
from ispm.tables.keys import KeyedSheet
from ispm.tables.numbers import BLANKS

_CATCHES = ("landed", "discarded", "discard_deaths")
_KEEP_PROPORTION = ("sum", "take", "stack", "negative", "+", "-")


def catches_with_effort(
    scope: Scope,
    name: str,
    settings: schema.Catch,
    keyed: KeyedSheet,
    predicted: Node,
    of_catch: Collection[str],
    faults: Faults,
) -> tuple[Rows, ValueTerm, StandInTerm | None]:
    """The rows that have a catch and their term, and the term of any that effort stands in for.

    Args:
        of_catch: As for `without_blanks`.
    """
    _check_keys(scope, name, settings)
    per_effort = _per_unit_of_fishing(scope, name, predicted)
    column = value_column(keyed, settings.data)
    blank = {row for row in keyed.cells if keyed.sheet.is_blank(row, column)}
    # With a number in place of each blank, those rows get the same checks as the others.
    filled = _filled(keyed, [column], "1")
    idle = without_blanks(filled.sheet, settings, of_catch).unused
    keyed, filled = keyed.without(idle), filled.without(idle)
    named = filter(None, map(keyed.sheet.find, re.findall(r"data\.(\w+)", str(settings.effort))))
    every = _rows(
        scope, name, "effort", read_values(name, settings, _filled(filled, named, "0"), faults)
    )
    effort = dict(zip(every.data.first_rows, _efforts(every, str(settings.effort)), strict=True))

    neither = {row for row in blank if effort.get(row) == 0}
    reasons = dict.fromkeys(neither, f"its {keyed.sheet.heading(column)} is blank, with no effort")
    keyed, filled = keyed.without(reasons), filled.without(reasons)
    standing_in = blank & keyed.cells.keys()
    data = read_values(
        name, settings, keyed.without(dict.fromkeys(standing_in, "it has only an effort")), faults
    )
    stand_ins = None
    if standing_in:
        others = dict.fromkeys(data.first_rows, "it has a catch")
        stand_ins = read_values(name, settings, filled.without(others), faults)
        stand_ins = replace(
            stand_ins, keyed=keyed.without(others), values=np.full_like(stand_ins.values, np.nan)
        )
    rows = Rows(scope, replace(data, stand_ins=stand_ins))
    term = value_term(rows, settings, predicted)
    parts = [every]
    stand_in_term = None
    if stand_ins is not None:
        parts.append(blanks := _rows(scope, name, "stand-ins", stand_ins))
        _check_precision(blanks)
        known, wanted = (np.array([effort[row] for row in x.first_rows]) for x in (data, stand_ins))
        stand_in_term = StandInTerm(
            replace(
                value_term(blanks, settings, predicted),
                name=name,
                observed=_at_effort(blanks, per_effort, wanted),
            ),
            _calibration(rows, term, _at_effort(rows, per_effort, known), known, stand_ins),
        )
    for part in parts:
        rows.limits += part.limits
        rows.settings_read += part.settings_read
        rows.data.columns_read.update(part.data.columns_read)
    return rows, term, stand_in_term


def _check_keys(scope: Scope, name: str, settings: schema.Catch) -> None:
    key = f"observations.{name}"
    if settings.distribution != "lognormal":
        raise scope.context.error(
            f"{key}.effort",
            "it stands in only for lognormal catches.",
            "Remove it, or the 'distribution'.",
            code="unsupported",
        )
    if isinstance(settings.sigma, schema.SolvedSigma):
        raise scope.context.error(
            f"{key}.sigma",
            "it cannot be solved where effort stands in for catches.",
            "Give a number or a parameter.",
            code="unsupported",
        )


def _check_precision(blanks: Rows) -> None:
    data = blanks.data
    if data.keeps_cv and data.error_column and "cv" not in data.keyed.other_columns:
        raise InputError(
            "a standard error gives no cv where the catch is blank.",
            f"Give the data a column 'cv', or give {blanks.key}.sd.",
            code="missing",
            place=data.keyed.sheet.place(data.first_rows[0], data.error_column),
        )


def _filled(keyed: KeyedSheet, columns: Iterable[str], text: str) -> KeyedSheet:
    """The sheet with a text in place of the blanks of some columns."""
    sheet = keyed.sheet
    for column in columns:
        sheet = sheet.rewritten(column, dict.fromkeys(BLANKS, text))
    return replace(keyed, sheet=sheet)


def _rows(scope: Scope, name: str, part: str, data: DataSet) -> Rows:
    """Rows whose inputs have names of their own, but whose faults are placed at the data set."""
    rows = Rows(scope, replace(data, name=f"{name} {part}"))
    rows.key = f"observations.{name}"
    return rows


def _efforts(rows: Rows, formula: str) -> Floats:
    node = rows.each("effort", formula, ranges.NOT_NEGATIVE)
    if node.reads:
        raise rows.context.error(
            f"{rows.key}.effort", "it may use only the data's columns, numbers and tables."
        )
    return np.asarray(Evaluator.of(rows.context.inputs.arrays).array(node))


def _at_effort(rows: Rows, per_effort: Node, effort: Floats) -> Node:
    return product(rows.gather(per_effort, "predicted")[0], rows.supply("efforts", effort))


def _calibration(
    rows: Rows, term: ValueTerm, at_effort: Node, effort: Floats, stand_ins: DataSet
) -> Calibration:
    """Each fleet has its own q. The rows that an MSE adds have no effort of their own."""
    axes = rows.axes
    is_past = [not axes.future or max(x.get("year", [0])) < axes.history for x in rows.cells]
    counts = (effort != 0) & is_past
    fleets = list(dict.fromkeys(x.get("fleet") for x in (*rows.cells, *stand_ins.cells)))
    known, wanted = (
        np.array([fleets.index(x.get("fleet")) for x in cells])
        for cells in (rows.cells, stand_ins.cells)
    )
    if not (is_known := np.isin(wanted, known[counts])).all():
        raise InputError(
            "its catch is blank, and no row of its fleet has both a catch and an effort.",
            "Add such a row, or exclude this one.",
            code="insufficient_data",
            place=stand_ins.keyed.sheet.place(stand_ins.first_rows[int(np.argmin(is_known))]),
        )
    return Calibration(
        term.predicted,
        at_effort,
        product(term.used, rows.supply("has effort", counts.astype(float))),
        Groups(rows.supply("effort groups", known), len(fleets)),
        rows.supply("stand-in groups", wanted),
    )


def _per_unit_of_fishing(scope: Scope, name: str, predicted: Node) -> Node:
    """The prediction with 1 for each fleet's F times `relative_F`, and with Z as it is."""

    def is_catch(node: Node) -> bool:
        return isinstance(node, State) and node.result in _CATCHES

    @cache
    def reads_catch(node: Node) -> bool:
        return any(map(is_catch, walk([node])))

    @cache
    def rewritten(node: Node) -> Node:
        if isinstance(node, State) and is_catch(node):
            return _catch_per_unit(scope, node)
        if not isinstance(node, Applied) or not _is_proportional(node, reads_catch):
            raise scope.context.error(
                f"observations.{name}.predicted",
                "with 'effort', it should be in proportion to an event's landed, discarded or "
                "discard_deaths.",
                "Write it as in fishing.landed * weight, or remove 'effort'.",
                code="unsupported",
            )
        return Applied(
            node.operation, *(rewritten(x) if reads_catch(x) else x for x in node.arguments)
        )

    return rewritten(predicted)


def _is_proportional(node: Applied, reads_catch: Callable[[Node], bool]) -> bool:
    """Whether an operation's result doubles when those of its arguments do that read a catch."""
    name = node.operation.key[0]
    reading = [reads_catch(x) for x in node.arguments]
    scaling = [reads_catch(x) or x == number(0) for x in node.arguments]
    if name == "*":
        return sum(reading) == 1
    if name == "/":
        return reading == [True, False]
    if name == "where":
        return not reading[0] and all(scaling[1:])
    return name in _KEEP_PROPORTION and all(scaling)


def _catch_per_unit(scope: Scope, catch: State) -> Node:
    def rate(fleet: str) -> Node:
        if scope.context.event_of(fleet) != catch.event:
            return number(0)
        selectivity, share = (scope.fleet_curve(fleet, x) for x in ("selectivity", "retention"))
        if catch.result != "landed":
            share = calculate("-", number(1), share)
        if catch.result == "discard_deaths":
            share = product(share, scope.fleet_curve(fleet, "discard_mortality"))
        return product(selectivity, share)

    rates = stack("fleet", [rate(fleet) for fleet in scope.context.spec.fleets])
    for axis, position in (("fleet", catch.fleet), ("step", catch.step)):
        if axis not in catch.shape:
            rates = at(rates, axis, position)
    return product(replace(catch, result="exposed"), rates)
