"""Turn a document's blocks into Word's paragraphs and tables."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np
from docx.document import Document as WordDocument
from docx.shared import Emu, Mm

from ispm.charts import PageTable
from ispm.numerics.arrays import Floats
from ispm.reporting.document.content import (
    Block,
    Cite,
    Document,
    Figure,
    Heading,
    Paragraph,
    Table,
    plain,
    slug,
)
from ispm.reporting.document.word_fields import (
    Bookmarks,
    Element,
    bookmark_name,
    citation_runs,
    element,
    field_runs,
    run,
    text_run,
)
from ispm.reporting.document.word_styles import style_ids

_PARAGRAPH_STYLES = {
    "body": "Body Text",
    "bullet": "List Bullet",
    "alert": "Alert",
    "note": "Table Note",
    "reference": "Bibliography",
}
_WIDTH = Mm(162)
_TALLEST_PICTURE = Mm(205)
_ONE_PANEL = 0.78  # So that three such figures fit on a page.
_POINTS = (9, 8, 7)
_TWIPS_PER_LETTER_AND_POINT = 10.6
_CELL_MARGIN = 70  # In twips.
_MOST_ROWS_KEPT_TOGETHER = 20


class WordBlocks:
    """Makes the elements of a document, for a Word file that may already hold an earlier one.

    Args:
        pictures: Each figure as PNG, by its name.
    """

    def __init__(
        self, word: WordDocument, bookmarks: Bookmarks, pictures: Mapping[str, bytes]
    ) -> None:
        self.word = word
        self.bookmarks = bookmarks
        self.pictures = pictures
        self.styles = style_ids(word)
        self.picture_count = max(map(int, word.element.xpath("//wp:docPr/@id")), default=0)

    def of(self, document: Document) -> dict[str, Element]:
        """Each paragraph and table, under a key that stays the same from year to year."""
        counts = Counter[str]()
        keyed = {}
        for key, block in self._elements(document):
            counts[key] += 1
            keyed[f"{key} {counts[key]}"] = block
        return keyed

    def text(self, style: str, text: str) -> Element:
        return self._paragraph(style, [text_run(plain(text))])

    def _elements(self, document: Document) -> Iterator[tuple[str, Element]]:
        yield "title", self.text("Title", document.title)
        yield "subtitle", self.text("Subtitle", document.subtitle)
        for part in document.parts:
            section = part.title
            yield f"heading {section}", self.text("Heading 1", part.title)
            for block, following in zip_longest(part.blocks, part.blocks[1:]):
                match block:
                    case Heading():
                        section = f"{part.title} {slug(re.sub(r'[0-9]', '', block.text))}"
                        yield f"heading {section}", self.text("Heading 2", block.text)
                    case Paragraph():
                        yield f"{block.style} {section}", self._prose(block, following)
                    case Figure():
                        yield block.name, self._picture(block)
                        yield block.name, self._caption("Figure", block.name, block.caption)
                    case Table():
                        yield block.name, self._caption("Table", block.name, block.content.caption)
                        has_note = getattr(following, "style", "") == "note"
                        yield block.name, self._table(block, has_note)

    def _paragraph(self, style: str, runs: Sequence[Element], *settings: Element) -> Element:
        properties = element("pPr", element("pStyle", val=self.styles[style]), *settings)
        return element("p", properties, *runs)

    def _prose(self, block: Paragraph, following: Block | None) -> Element:
        runs = []
        for piece in block.pieces:
            runs += (
                citation_runs(piece.name) if isinstance(piece, Cite) else [text_run(plain(piece))]
            )
        leads_in = block.style == "body" and isinstance(following, Figure | Table)
        settings = [element("keepNext")] if leads_in else []
        return self._paragraph(_PARAGRAPH_STYLES[block.style], runs, *settings)

    def _caption(self, kind: str, name: str, text: str) -> Element:
        bold = element("rPr", element("b"))
        label = [text_run(f"{kind} ", bold), *field_runs(rf"SEQ {kind} \* ARABIC", "0", bold)]
        settings = [element("keepNext")] if kind == "Table" else []
        runs = [*label, text_run(". ", bold), text_run(plain(text))]
        caption = self._paragraph("Caption", runs, *settings)
        self.bookmarks.enclose(label[0], label[-1], bookmark_name(name))
        return caption

    def _picture(self, figure: Figure) -> Element:
        picture = self.word.part.new_pic_inline(io.BytesIO(self.pictures[figure.name]))
        width, height = picture.extent.cx, picture.extent.cy
        scale = min(1, _WIDTH / width, _TALLEST_PICTURE / height)
        scale *= _ONE_PANEL if len(figure.chart.panels) == 1 else 1
        for extent in (picture.extent, picture.graphic.graphicData.pic.spPr):
            extent.cx, extent.cy = Emu(int(scale * width)), Emu(int(scale * height))
        self.picture_count += 1
        picture.docPr.set("id", str(self.picture_count))
        picture.docPr.set("name", figure.name)
        picture.docPr.set("descr", figure.description)
        return self._paragraph("Figure", [run(element("drawing", picture))])

    def _table(self, table: Table, has_note: bool) -> Element:
        content = table.content
        points, widths = _fitted(content)
        rule = {"val": "single", "sz": 6, "color": "000000"}
        margins = (element(side, w=_CELL_MARGIN, type="dxa") for side in ("left", "right"))
        properties = element(
            "tblPr",
            element("tblW", w=sum(widths), type="dxa"),
            element("tblBorders", element("top", **rule), element("bottom", **rule)),
            element("tblLayout", type="fixed"),
            element("tblCellMar", *margins),
        )
        grid = element("tblGrid", *(element("gridCol", w=width) for width in widths))
        made = element("tbl", properties, grid)
        names = {place: name for name, place in table.cited.items()}
        kept = (
            len(content.rows) - (not has_note)
            if len(content.rows) <= _MOST_ROWS_KEPT_TOGETHER
            else 2
        )
        for r, texts in enumerate([content.columns, *content.rows], start=-1):
            is_header = r < 0
            font = element("rPr", *([element("b")] if is_header else []))
            font.extend([element("sz", val=2 * points)] if points != _POINTS[0] else [])
            settings = ["cantSplit", *(["tblHeader"] if is_header else [])]
            row = element("tr", element("trPr", *map(element, settings)))
            for c, text in enumerate(texts):
                is_numeric = content.columns[c] in content.numeric
                cell = element("tcPr", element("tcW", w=widths[c], type="dxa"))
                if is_header:
                    cell.append(element("tcBorders", element("bottom", **rule)))
                    cell.append(element("vAlign", val="bottom"))
                elif r % 2:
                    cell.append(element("shd", val="clear", color="auto", fill="F2F4F7"))
                layout = [element("keepNext")] if r < kept else []
                if c and content.columns[c - 1] in content.numeric and not is_numeric:
                    layout.append(element("ind", left=_CELL_MARGIN))
                layout += [element("jc", val="right")] * is_numeric
                words = text_run(plain(text), font)
                row.append(element("tc", cell, self._paragraph("Table Text", [words], *layout)))
                if (r, c) in names:
                    self.bookmarks.enclose(words, words, bookmark_name(names[r, c]))
            made.append(row)
        return made


def _fitted(table: PageTable) -> tuple[int, list[int]]:
    """The largest type in which no word is broken, and the columns' widths in twips."""
    columns = list(zip(table.columns, *table.rows, strict=True))
    longest_word = [max(len(word) for x in cells for word in x.split(" ")) for cells in columns]
    longest_cell = [max(map(len, cells[1:]), default=0) for cells in columns]
    # A number stays on one line with its interval, and a heading may take several.
    least = np.where([x in table.numeric for x in table.columns], longest_cell, 0)
    least = np.maximum(least, longest_word)
    wanted = np.maximum(np.maximum(least, longest_cell), [len(x) / 2 for x in table.columns])

    def twips(letters: Floats, points: int) -> Floats:
        return (letters + 1) * points * _TWIPS_PER_LETTER_AND_POINT + 2 * _CELL_MARGIN

    page = _WIDTH.twips
    points = next((x for x in _POINTS if twips(least, x).sum() <= page), _POINTS[-1])
    narrow, wide = twips(least, points), twips(wanted, points)
    spare = np.clip((page - narrow.sum()) / max((wide - narrow).sum(), 1), 0, 1)
    widths = narrow + spare * (wide - narrow)
    return points, [int(x) for x in widths * min(page / widths.sum(), 1.5)]
