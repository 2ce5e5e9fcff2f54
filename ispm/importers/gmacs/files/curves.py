"""The control file's selectivity and retention."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeVar

import numpy as np

from ispm.errors import InputError
from ispm.importers.gmacs.files.parameters import Parameter, Rows

T = TypeVar("T")
Key = tuple[str, str]

_KINDS = {
    0: "by_class",
    1: "first_classes",
    2: "logistic",
    3: "logistic_95",
    4: "double_normal",
    8: "declining_logistic",
    10: "one_parameter_logistic",
    11: "table",
    14: "ascending_normal",
}
_UNUSED = (7, 9, 12, 13)


@dataclass(frozen=True)
class Curve:
    """The selectivity or retention of a fleet and sex.

    Attributes:
        kind: With GMACS's types: "by_class" (0), "first_classes" (1), "logistic" (2),
            "logistic_95" (3), "double_normal" (4), "declining_logistic" (8),
            "one_parameter_logistic" (10), "table" (11), "ascending_normal" (14), "one" and "zero"
            (5 and 6), "copy" (negative), or "males" for females that take the males' curve.
        copies: The fleet whose curve a copy is.
        table: Its values by year (through the year after the last) and class.
        scaled_at: The class, from 1, by whose value a selectivity with parameters is divided.
        host: The fleet whose selectivity multiplies this one.
        retains: For retention, whether the fleet retains at all.
    """

    kind: str
    place: str
    parameters: tuple[Parameter, ...] = ()
    copies: str | None = None
    table: np.ndarray | None = None
    scaled_at: int | None = None
    host: str | None = None
    retains: bool = False


def read_curves(rows: Rows) -> tuple[dict[Key, Curve], dict[Key, Curve]]:
    """The selectivity and the retention, each by (fleet, sex)."""
    tokens, model = rows.tokens, rows.dimensions
    keys = [(fleet, sex) for sex, fleet in product(model.sexes, model.fleets)]

    def each(read: Callable[[str], T], what: str) -> dict[Key, T]:
        return {(fleet, sex): read(f"{what} of {sex}s in {fleet}") for fleet, sex in keys}

    def kinds(noun: str) -> dict[Key, Curve]:
        differs = {
            f: tokens.flag(f"whether the {noun} of {f} differs by sex") for f in model.fleets
        }
        curves: dict[Key, Curve] = {}
        for fleet, sex in keys:
            shared = None if differs[fleet] else curves.get((fleet, "male"))
            curves[fleet, sex] = _read_kind(rows, noun, (fleet, sex), shared)
        return curves

    def up_to_classes(what: str) -> int:
        return tokens.integer(what, 0, model.classes)

    selectivity = kinds("selectivity")
    hosts = {fleet: _read_host(rows, fleet) for fleet in model.fleets}
    extra = {"selectivity": each(tokens.count, "the extra count of the selectivity")}
    to_last = each(tokens.flag, "whether to scale the selectivity")
    to_class = each(up_to_classes, "the class at which to scale the selectivity")
    retention = kinds("retention")
    retains = each(tokens.flag, "whether there is retention")
    extra["retention"] = each(tokens.count, "the extra count of the retention")
    each(lambda what: tokens.off(what, "an estimated maximum retention"), "the flag for a maximum")

    both = {"selectivity": selectivity, "retention": retention}
    for (noun, curves), key in product(both.items(), keys):
        count = _parameter_count(curves[key].kind, extra[noun][key], model.classes)
        least = {"first_classes": 1, "declining_logistic": 0}.get(curves[key].kind)
        if least is not None and not least <= extra[noun][key] <= model.classes:
            problem = f"the {noun} of {key[0]} has an extra count of {extra[noun][key]}."
            fix = f"For its type, give {least} to {model.classes}."
            raise InputError(problem, fix, place=curves[key].place)
        names = [f"parameter {n + 1} of the {noun} of {key[1]}s in {key[0]}" for n in range(count)]
        curves[key] = replace(curves[key], parameters=rows.set("S_pars_est", names))
    for (noun, curves), key in product(both.items(), keys):
        if curves[key].kind == "table":
            what = f"a value in the table of the {noun} of {key[1]}s in {key[0]}"
            table = tokens.matrix(what, len(model.years_and_next), model.classes, 0)
            curves[key] = replace(curves[key], table=table)
    for key in keys:
        scaled_at = model.classes if to_last[key] else to_class[key] or None
        scaled_at = scaled_at if selectivity[key].parameters else None
        selectivity[key] = replace(selectivity[key], host=hosts[key[0]], scaled_at=scaled_at)
        retention[key] = replace(retention[key], retains=retains[key])
    return selectivity, retention


def _read_kind(rows: Rows, noun: str, key: Key, shared: Curve | None) -> Curve:
    """A curve's type. For females, `shared` is the males' curve if the sexes do not differ."""
    tokens, fleets = rows.tokens, rows.dimensions.fleets
    fleet, sex = key
    flat = {5: "one", 6: "zero"} if rows.layout == "A" else {5: "zero", 6: "one"}
    kinds = _KINDS | flat | {-1 - k: "copy" for k in range(fleets.index(fleet))}
    what = f"the type of the {noun} of {sex}s in {fleet}"
    if shared is None:
        code = tokens.one_of(what, sorted(kinds), _UNUSED)
    else:
        code = tokens.one_of(what, sorted([*kinds, *_UNUSED]))
        if kinds.get(code) == "table" and shared.kind != "table":
            option = f"a table of {noun} for females alone in {fleet}"
            raise tokens.unsupported(option, "Set the flag that says that the sexes differ.")
        if kinds.get(code) not in ("one", "zero", "copy"):
            return Curve("males", tokens.place)
    return Curve(kinds[code], tokens.place, copies=fleets[-1 - code] if code < 0 else None)


def _read_host(rows: Rows, fleet: str) -> str | None:
    fleets = rows.dimensions.fleets
    number = rows.tokens.integer(f"the fleet in which {fleet} is embedded", 0, len(fleets))
    if number and fleets[number - 1] == fleet:
        raise rows.tokens.error(f"{fleet} is embedded in itself.", "Give another fleet, or 0.")
    return fleets[number - 1] if number else None


def _parameter_count(kind: str, extra: int, classes: int) -> int:
    return {
        "by_class": classes,
        "first_classes": extra,
        "logistic": 2,
        "logistic_95": 2,
        "ascending_normal": 2,
        "double_normal": 3,
        "declining_logistic": 2 + extra,
        "one_parameter_logistic": 1,
    }.get(kind, 0)
