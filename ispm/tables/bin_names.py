"""Read the names that people give to length bins, such as L80, 80-89 and 110+, as lower edges."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from ispm.errors import InputError
from ispm.fields.labels import as_label, is_of_lengths
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet

_LENGTH = r"\d{1,6}(?:\.\d{1,6})?"
_PREFIX = r"(?:(?:l|len|length|size|cl|cw|bin|x)[ _.]?)?"
_UNIT = r"(?:[ _]?[mc]m)?"
_FORMS = (
    rf"(?P<lower>{_LENGTH}){_UNIT}",
    rf"(?P<lower>{_LENGTH})[ _]?(?:-|\u2013|_|to)[ _]?<?(?P<upper>{_LENGTH}){_UNIT}",
    rf"\[(?P<lower>{_LENGTH}), ?(?P<upper>{_LENGTH})[)\]]",  # From R's cut(right = FALSE).
    rf"(?P<plus>{_LENGTH}){_UNIT}[ _]?(?:\+|plus|(?:and|&|or)[ _](?:over|above|more)){_UNIT}",
    rf"(?:>=?|\u2265) ?(?P<plus>{_LENGTH}){_UNIT}",
    rf"\[(?P<plus>{_LENGTH}), ?inf[)\]]",
    rf"< ?(?P<upper>{_LENGTH}){_UNIT}",
)
_PATTERNS = [re.compile(_PREFIX + form, re.IGNORECASE | re.ASCII) for form in _FORMS]


class _Bin(NamedTuple):
    """The lengths that a name covers. `upper` is the lower edge again if the name gives none."""

    lower: float
    upper: float
    name: str


def with_lower_edges(sheet: Sheet, last_edge: float) -> Sheet:
    """A table of length samples, long or wide, with each bin named for its lower edge.

    Args:
        last_edge: The lower edge of the last bin that the samples are fitted in.
    """
    if "length" in sheet.columns:
        return _in_cells(sheet, "length", last_edge)
    return _in_headings(sheet, last_edge)


def with_model_edges(sheet: Sheet, edges: Sequence[float], others: Collection[str]) -> Sheet:
    """Any other table, likewise, wherever it names all of the model's bins.

    Args:
        others: Headings that are known not to be bins, as L50 and L95 may be.
    """
    for column in filter(is_of_lengths, sheet.columns):
        if _names_every_bin(set(sheet.texts(column)), edges):
            sheet = _in_cells(sheet, column, edges[-1])
    if _names_every_bin((column for column in sheet.columns if column not in others), edges):
        sheet = _in_headings(sheet, edges[-1])
    return sheet


def _in_headings(sheet: Sheet, last_edge: float) -> Sheet:
    bins = _bins(sheet.columns)
    if any(is_number(x.name) for x in bins):  # Beside plain edges, L50 is something else.
        bins = [x for x in bins if not x.name[0].isalpha() or x.upper > x.lower]
    return sheet.renamed(_lower_edges(bins, last_edge, sheet.name)) if len(bins) > 1 else sheet


def _in_cells(sheet: Sheet, column: str, last_edge: float) -> Sheet:
    bins = _bins(set(sheet.texts(column)))
    return sheet.rewritten(column, _lower_edges(bins, last_edge, sheet.place(column=column)))


def _names_every_bin(names: Iterable[str], edges: Collection[object]) -> bool:
    """Whether some names, however they are spelt, include each of these lower edges."""
    return {x.lower for x in _bins(names)}.issuperset(edges)


def _bins(names: Iterable[str]) -> list[_Bin]:
    """Those of the names that are of bins, in order of length."""
    bins = []
    for name in names:
        if match := next(filter(None, (pattern.fullmatch(name) for pattern in _PATTERNS)), None):
            parts = {key: float(text) for key, text in match.groupdict().items()}
            lower = parts.get("plus", parts.get("lower", 0.0))
            upper = math.inf if "plus" in parts else parts.get("upper", lower)
            if lower <= upper:
                bins.append(_Bin(lower, upper, name))
    return sorted(bins)


def _lower_edges(bins: list[_Bin], last_edge: float, place: str) -> dict[str, str]:
    """The lower edge for each name that is not already one. Bins may not overlap."""
    for first, second in pairwise(bins):
        if first.upper > second.lower:
            raise InputError(
                f"the bins '{first.name}' and '{second.name}' overlap.",
                "Give every sample the same bins, with a plus group only at the end.",
                code="conflict",
                place=place,
            )
    if bins and bins[-1].upper == math.inf and bins[-1].lower < last_edge:
        raise InputError(
            f"its plus group, '{bins[-1].name}', starts below the last bin, of {last_edge:g}.",
            "List the data's own lower edges in the observation's 'bins'.",
            code="conflict",
            place=place,
        )
    return {x.name: str(as_label(x.lower)) for x in bins if not is_number(x.name)}
