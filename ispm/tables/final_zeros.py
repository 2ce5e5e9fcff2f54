"""Tell labels such as 5.1 and 5.10 from one number that is written in two ways."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from ispm.fields.labels import has_final_zero
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet


def twins(texts: Iterable[str]) -> list[list[str]]:
    """The groups of texts that differ only in their final zeros."""
    distinct = set(texts)
    groups: dict[str, list[str]] = {}
    for text in sorted(filter(has_final_zero, distinct)):
        shortest = text.rstrip("0")
        groups.setdefault(shortest, [shortest] if shortest in distinct else []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def with_same_final_zeros(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The tables, with 28.50 in one written as the 28.5 of another.

    A column in which any one table has both spellings holds codes, and is left as it is.
    """
    sheets = list(sheets)
    for column in dict.fromkeys(column for sheet in sheets for column in sheet.columns):
        sharing = [k for k, sheet in enumerate(sheets) if column in sheet.columns]
        if len(sharing) < 2:
            continue
        texts = [set(sheets[k].texts(column)) for k in sharing]
        if not any(map(twins, texts)):
            spellings = {x: group[0] for group in twins(set().union(*texts)) for x in group}
            for k in sharing:
                sheets[k] = sheets[k].rewritten(column, spellings)
    return sheets


def with_padding_marked(sheets: Sequence[Sheet], quoted: Collection[str] = ()) -> list[Sheet]:
    """The tables, each knowing the columns in which 0.50 is only the number 0.5.

    Done before rows are picked, so that the whole of a column settles it.

    Args:
        quoted: Labels that settings give as text. A column with one of them keeps its spelling.
    """
    texts: dict[str, set[str]] = {}
    for sheet in sheets:
        for column in sheet.columns:
            texts.setdefault(column, set()).update(sheet.texts(column))
    kept = set(filter(has_final_zero, quoted))
    padded = frozenset(c for c, x in texts.items() if kept.isdisjoint(x) and not _may_be_codes(x))
    return [replace(sheet, padded=padded) for sheet in sheets]


def with_shared_padding(sheets: Sequence[Sheet]) -> list[Sheet]:
    """Tables that were marked apart, with a column of codes in one taken as codes in all."""
    codes = {column for sheet in sheets for column in sheet.columns if column not in sheet.padded}
    return [replace(sheet, padded=sheet.padded - codes) for sheet in sheets]


def _may_be_codes(texts: Collection[str]) -> bool:
    """Whether a column's final zeros may number subdivisions, as in 5.10, or 5.20 beside 5.3."""
    zeros = [text for text in texts if has_final_zero(text)]
    if not zeros:
        return False
    fractions = (text.partition(".")[2] for text in texts if is_number(text))
    fewest_decimals = min(len(digits) for digits in fractions if digits.strip("0"))
    return bool(twins(texts)) or any(
        text.endswith(".10") or len(text.partition(".")[2]) > fewest_decimals
        for text in zeros
        if not text.startswith("0.")
    )
