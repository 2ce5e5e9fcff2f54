"""Warn of labels that were saved in one encoding and read in another."""

import re
from collections.abc import Collection

from ispm.errors import Message, listing
from ispm.tables.sheet import NOTES, Sheet

_CONTINUATION = re.escape(bytes(range(0x80, 0xC0)).decode("cp1252", errors="ignore"))
_GARBLED = re.compile(
    "|".join(
        (
            f"[ÂÃÄÅÐÑ][{_CONTINUATION}]|[à-ï][{_CONTINUATION}]{{2}}",  # UTF-8, as in RÃ¤fsÃ¶.
            "[£¥¯³¹¼¾¿][A-Za-z]{2}|[a-z]{3}[³¹¾¿]",  # Windows-1250, as in £eba.
            "[À-ÿ]{5}",  # Cyrillic or Greek, as in Ìóðìàíñê.
            "\ufffd",  # What another program left of a letter that it could not read.
        )
    )
)


def garbled_labels(sheet: Sheet, columns: Collection[str]) -> list[Message]:
    """One warning, if any of these columns holds such a label. Columns of notes are passed over."""
    cells: dict[str, tuple[int, str]] = {}
    for column in (x for x in sheet.columns if x in columns and x not in NOTES):
        for row, text in zip(sheet.rows, sheet.texts(column), strict=True):
            if not text.isascii() and _GARBLED.search(text):
                cells.setdefault(text, (row, column))
    if not cells:
        return []
    return [
        Message(
            "garbled_labels",
            f"some labels look garbled ({listing(cells, 4)}). The file may mix encodings, or be in "
            "one other than UTF-8, UTF-16 or Windows-1252.",
            "Retype them, and save it as UTF-8: a label that is spelt in two ways counts as two.",
            place=sheet.place(*min(cells.values())),
        )
    ]
