"""Give the columns and labels of a method's tables one spelling each."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ispm.analyses.framework.method import Settings
from ispm.fields.labels import fold, standard
from ispm.spec.document.overrides import words_in
from ispm.tables.dates import with_dates
from ispm.tables.final_zeros import with_padding_marked, with_same_final_zeros
from ispm.tables.numbers import BLANKS, as_numbers, is_number
from ispm.tables.sheet import Sheet

_SHORTEST_WORD = 3  # So that zone A is not taken for the article.


def unify_spelling(
    sheets: Sequence[Sheet], settings: Settings, descriptions: Mapping[str, str]
) -> list[Sheet]:
    """The tables, with one spelling for each column and label.

    It is that of the settings or the method, or else the commonest in the tables.

    Args:
        descriptions: The method's description of its tables.
    """
    dumped = settings.model_dump(mode="json", exclude={"rename", "recode"})
    described = {word for word in words_in(dict(descriptions)) if len(word) >= _SHORTEST_WORD}
    names = [*settings.by, *settings.picking_columns]
    words = {*words_in(dumped), *settings.rename.values()}
    sheets = [with_dates(x.spelt(names, words), settings.date_order) for x in sheets]
    in_settings = words_in(
        {key: x for key, x in dumped.items() if key not in Settings.model_fields}
    )
    sheets = with_same_final_zeros(with_padding_marked(sheets, in_settings))

    texts = [{column: _word_counts(sheet, column) for column in sheet.columns} for sheet in sheets]
    counts = Counter[str]()
    for column, word_counts in (item for columns in texts for item in columns.items()):
        for text, count in word_counts.items():
            counts[str(standard(text, column))] += count
    chosen = {fold(text): text for text, _ in reversed(counts.most_common())}
    for preferred in (filter(str.islower, described), in_settings):
        chosen |= {fold(word): word for word in sorted(preferred) if not is_number(word)}
    for k, columns in enumerate(texts):
        for column, word_counts in columns.items():
            spellings = {text: chosen[fold(str(standard(text, column)))] for text in word_counts}
            sheets[k] = sheets[k].rewritten(column, spellings)
    return list(sheets)


def _word_counts(sheet: Sheet, column: str) -> dict[str, int]:
    """How often each text occurs in a column, leaving out numbers and blanks."""
    texts = sheet.texts(column)
    counts = Counter(texts if as_numbers(texts) is None else ())
    return {x: n for x, n in counts.items() if x not in BLANKS and not is_number(x)}
