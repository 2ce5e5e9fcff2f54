"""Tell when two spellings are of one name or label."""

import re
import unicodedata
from typing import TypeAlias

Label: TypeAlias = int | float | str

_LONGEST_NUMBER = 40
_JOINER = re.compile(r"(?<=[^\W_])[\s._-]+(?=[^\W\d_])|(?<=[^\W\d_])[\s._-]+(?=\d)")
_FINAL_ZERO = re.compile(r"-?\d{0,20}\.(?!0*$)\d{1,18}0", re.ASCII)
_SEASON = re.compile(r"(\d{4}) ?[/\u2013-] ?(\d\d|\d{4})", re.ASCII)
_SEXES = {"f": "female", "females": "female", "m": "male", "males": "male"}
_SEXES |= {sex: sex for sex in _SEXES.values()}


class UnquotedLabel(float):
    """A label that was given as a number, so that 5.1 may have been typed as 5.10."""


def as_label(value: object) -> Label:
    """A label in its one spelling, so that 2, 2.0 and "2" are the same.

    "5.10" stays text, since it may be another area than 5.1.
    """
    text = str(value).strip()
    if not text.removeprefix("-").replace(".", "", 1).isdecimal() or len(text) > _LONGEST_NUMBER:
        return text
    if "." not in text:
        return int(text)
    number = float(text)
    if number.is_integer():
        return int(number)
    return text if text.endswith("0") else number


def has_final_zero(text: str) -> bool:
    """Whether a text is like 5.10: a fraction that would lose its last digit as a number."""
    return text.endswith("0") and _FINAL_ZERO.fullmatch(text) is not None


def without_final_zeros(value: object) -> object:
    """5.1 in place of "5.10". Anything else is returned as it is."""
    return float(value) if isinstance(value, str) and has_final_zero(value) else value


def fold(name: str) -> str:
    """What is left of a name without its case and spacing: 'Sample size' is sample_size."""
    plain = unicodedata.normalize("NFKC", name).strip().casefold()
    return _JOINER.sub("_", plain.removesuffix(".") or plain)


def standard(value: object, column: str) -> Label:
    """A label, with the season 2009/10 as the year 2009, and F and M as female and male."""
    label = as_label(value)
    name = column.lower()
    if not isinstance(label, str):
        return label
    if is_of_lengths(name):
        return as_label(without_final_zeros(label))
    if is_of_years(name) and (season := _SEASON.fullmatch(label)):
        return int(season[1]) if str(int(season[1]) + 1).endswith(season[2]) else label
    return _SEXES.get(fold(label), label) if "sex" in name else label


def is_of_lengths(column: str) -> bool:
    """Whether a column's labels are lengths, for which 62.5 and 62.50 are always the same."""
    return column in ("length", "to_length")


def is_of_years(column: str) -> bool:
    """Whether a column's name says that it holds years or seasons."""
    return "year" in column or "season" in column


def label_key(value: object, column: str) -> Label:
    """What all the spellings of one of a column's labels have in common."""
    label = standard(value, column)
    return fold(label) if isinstance(label, str) else label
