"""Make the charts and tables of a run's page into figures and tables that suit a printed page."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ispm.charts import Chart, PageTable, capitalised
from ispm.reporting.document.content import Block, Figure, Table, sentence, slug
from ispm.reporting.labels import MISSING
from ispm.spec.population.outputs import ALL

_LETTERS_ACROSS = 100
_MOST_ROWS = 120
_NUMBER = re.compile(rf"[-+<>]?[\d.]|(?:{MISSING}|no draw|every draw|)$")
_HEADINGS = {
    "monte carlo se": "Monte Carlo SE",
    "r hat": "R-hat",
    "ess bulk": "Bulk ESS",
    "ess tail": "Tail ESS",
}
# The columns that say what a row is of, and so are repeated in each part of a table that is split.
_KEYS = {"area", "year", "run", "fleet", "scenario", "point", "procedure", "operating model"}


def figure_of(chart: Chart, subject: str = "") -> Figure:
    """A chart as a figure, whose caption begins with its subject unless it names that itself."""
    caption = chart.caption
    if subject.casefold() not in caption.casefold():
        caption = f"{sentence(subject)} {caption}"
    return Figure(f"fig-{slug(chart.name, 12)}", chart, caption)


def tables_of(table: PageTable, stem: str, caution: str = "") -> Iterator[Table]:
    """A table, in as many parts as it takes to fit across a page.

    Args:
        stem: What its name begins with. The rest is from its caption.
        caution: What its caption is to begin with, which is no part of its name.
    """
    table = _with_areas_in_words(table)
    headings = [_HEADINGS.get(x) or capitalised(x) for x in table.columns]
    columns = list(zip(*table.rows[:_MOST_ROWS], strict=True))
    caption = caution + sentence(table.caption)
    if len(table.rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} rows of {len(table.rows):,}."
    is_numeric = [
        name in table.numeric or (k > 0 and all(_NUMBER.match(x) for x in cells))
        for k, (name, cells) in enumerate(zip(table.columns, columns, strict=True))
    ]
    widths = [
        2 + max(map(len, [*heading.split(), *(cells if numeric else " ".join(cells).split()), ""]))
        for heading, cells, numeric in zip(headings, columns, is_numeric, strict=True)
    ]
    parts = _split(table.columns, widths)
    name = f"tbl-{slug(stem)}-{slug(re.sub(r'[0-9]', '', table.caption), 3)}".rstrip("-")
    for count, kept in enumerate(parts, start=1):
        content = PageTable(
            [headings[k] for k in kept],
            list(zip(*(columns[k] for k in kept), strict=True)),
            [headings[k] for k in kept if is_numeric[k]],
            caption if count == 1 else "The table above, continued.",
        )
        yield Table(name, content)


def without_empty_columns(block: Block) -> Block:
    """A table without the columns that have nothing in them. Any other block stays as it is."""
    if not isinstance(block, Table) or block.cited:
        return block
    table = block.content
    kept = [k for k in range(len(table.columns)) if any(row[k] for row in table.rows)]
    columns, *rows = ([x[k] for k in kept] for x in (table.columns, *table.rows))
    return replace(block, content=replace(table, columns=columns, rows=rows))


def _with_areas_in_words(table: PageTable) -> PageTable:
    """A table with its total named, or with no column of areas if it has only that."""
    if "area" not in table.columns:
        return table
    k = list(table.columns).index("area")
    if all(row[k] == ALL for row in table.rows):
        columns, *rows = ([*x[:k], *x[k + 1 :]] for x in (table.columns, *table.rows))
        return replace(table, columns=columns, rows=rows)
    rows = [[*x[:k], "Whole stock" if x[k] == ALL else x[k], *x[k + 1 :]] for x in table.rows]
    return replace(table, rows=rows)


def _split(columns: Sequence[str], widths: Sequence[int]) -> list[list[int]]:
    """The positions of the columns in each part. The parts have about as many as each other."""
    count = next((k for k, x in enumerate(columns) if k and x.lower() not in _KEYS), len(columns))
    room = max(_LETTERS_ACROSS - sum(widths[:count]), 1)
    others = np.arange(count, len(columns))
    parts = max(min(math.ceil(sum(widths[count:]) / room), len(others)), 1)
    return [[*range(count), *x.tolist()] for x in np.array_split(others, parts)]


class Names:
    """Keeps the names of a document's figures and tables apart."""

    def __init__(self) -> None:
        self._counts = Counter[str]()

    def distinct(self, blocks: Iterable[Block]) -> list[Block]:
        return [
            replace(x, name=self._free(x.name)) if isinstance(x, Figure | Table) else x
            for x in blocks
        ]

    def _free(self, name: str) -> str:
        self._counts[name] += 1
        return name if self._counts[name] == 1 else self._free(f"{name}-{self._counts[name]}")
