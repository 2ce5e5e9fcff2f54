"""Tell labels such as 5.1 and 5.10 from one number that is written in two ways."""

from collections.abc import Iterable, Sequence

from ispm.fields.labels import has_final_zero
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
