"""Give the columns and labels of a method's tables one spelling each."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ispm.analyses.framework.method import Settings
from ispm.fields.labels import fold, standard
from ispm.spec.layers import words_in
from ispm.tables.dates import with_dates
from ispm.tables.numbers import BLANKS, as_numbers, is_number
from ispm.tables.sheet import Sheet

_SHORTEST_WORD = 3  # So that zone A is not taken for the article.


def respelt(sheets: Sequence[Sheet], settings: Settings, about: Mapping[str, str]) -> list[Sheet]:
    """Spell them as the settings or the method do, or else as the tables mostly do.

    Args:
        about: The method's description of its tables.
    """
    given = settings.model_dump(mode="json", exclude={"rename", "recode"})
    described = {word for word in words_in(dict(about)) if len(word) >= _SHORTEST_WORD}
    names = [*settings.by, *settings.picking_columns]
    words = {*words_in(given), *settings.rename.values()}
    sheets = [with_dates(x.spelt(names, words), settings.date_order) for x in sheets]

    texts = [{column: _words(sheet, column) for column in sheet.columns} for sheet in sheets]
    counts = Counter[str]()
    for column, found in (item for columns in texts for item in columns.items()):
        for text, count in found.items():
            counts[str(standard(text, column))] += count
    chosen = {fold(text): text for text, _ in reversed(counts.most_common())}
    own = words_in({key: x for key, x in given.items() if key not in Settings.model_fields})
    for preferred in (filter(str.islower, described), own):
        chosen |= {fold(word): word for word in sorted(preferred) if not is_number(word)}
    for k, columns in enumerate(texts):
        for column, found in columns.items():
            spellings = {text: chosen[fold(str(standard(text, column)))] for text in found}
            sheets[k] = sheets[k].rewritten(column, spellings)
    return list(sheets)


def _words(sheet: Sheet, column: str) -> dict[str, int]:
    texts = sheet.texts(column)
    counts = Counter(texts if as_numbers(texts) is None else ())
    return {x: n for x, n in counts.items() if x not in BLANKS and not is_number(x)}
