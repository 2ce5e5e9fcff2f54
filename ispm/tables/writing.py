"""Write CSV in which text stays text, even in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ispm.tables.numbers import is_number

_ACTIVE = r"\s*[=+\-@#]"  # What begins a formula in a spreadsheet, or a comment here.
_NEEDS_GUARD = re.compile(f"'*{_ACTIVE}")
_GUARDED = re.compile(f"'+{_ACTIVE}")


def guarded(text: str) -> str:
    """Text that a spreadsheet would take for a formula, behind the apostrophe that stops it."""
    is_safe = not _NEEDS_GUARD.match(text) or is_number(text) or text == "-inf"
    return text if is_safe else f"'{text}"


def unguarded(text: str) -> str:
    """Text without the apostrophe that `guarded` put before it."""
    return text[1:] if _GUARDED.match(text) else text


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    """Comma-separated text, which `read_grid` reads back as the same cells."""
    return _joined([guarded(cell) for cell in row] for row in rows)


def frame_text(frame: pd.DataFrame) -> str:
    """A data frame as `csv_text` would write it. It is several times faster than pandas."""
    header = [guarded(str(name)) for name in frame.columns]
    return _joined([header, *zip(*(_texts(x) for _, x in frame.items()), strict=True)])


def _texts(column: "pd.Series[Any]") -> list[str]:
    """A column's cells as text. Most values recur, so each is converted once."""
    codes, distinct = pd.factorize(column)
    # R takes only TRUE and FALSE for logical values; pandas takes those too.
    texts = (str(x).upper() if isinstance(x, bool) else str(x) for x in distinct.tolist())
    safe = texts if pd.api.types.is_numeric_dtype(column) else map(guarded, texts)
    return list(np.array([*safe, ""], object)[codes].tolist())


def _joined(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
