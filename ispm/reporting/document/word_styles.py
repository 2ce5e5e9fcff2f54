"""The page and the styles of a new Word document."""

from datetime import UTC, datetime
from typing import Any

import docx
from docx.document import Document as WordDocument
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Mm, Pt, RGBColor

from ispm.reporting.document.word_fields import element, field_runs

_DARK_BLUE = "1F3864"
_FONT = "Calibri"
# Each style's size, the space before and after it, and any colour.
_STYLES = {
    "Title": (22, 0, 6, _DARK_BLUE),
    "Subtitle": (12, 0, 12, "595959"),
    "Heading 1": (15, 20, 4, _DARK_BLUE),
    "Heading 2": (12, 14, 2, _DARK_BLUE),
    "Body Text": (10.5, 6, 6, None),
    "List Bullet": (10.5, 2, 3, None),
    "Caption": (9.5, 10, 6, "000000"),
    "Alert": (10.5, 6, 6, "9C1C14"),
    "Figure": (10.5, 12, 0, None),
    "Table Text": (9, 1, 1, None),
    "Table Note": (8.5, 3, 0, None),
    "Bibliography": (10, 0, 4, None),
}


def new_document() -> WordDocument:
    """An empty document on A4, with page numbers."""
    word = docx.Document()
    page = word.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(24)
    word.styles["Normal"].font.name = _FONT
    word.styles["Normal"].font.size = Pt(10.5)
    word.styles["Normal"].paragraph_format.line_spacing = 1.05
    for name in _STYLES:
        _format(_style(word, name), name)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.extend(field_runs("PAGE", "1"))
    properties = word.core_properties
    properties.author = properties.comments = properties.last_modified_by = ""
    properties.created = properties.modified = datetime.now(UTC)
    return word


def style_ids(word: WordDocument) -> dict[str, str]:
    """The identifier of each style, which Word changes with its language. A lost one is remade."""
    for name in _STYLES:
        if _find(word, name) is None:
            _format(_style(word, name), name)
    return {name: _style(word, name).style_id for name in _STYLES}


def _find(word: WordDocument, name: str) -> Any:
    return next((x for x in word.styles if (x.name or "").lower() == name.lower()), None)


def _style(word: WordDocument, name: str) -> Any:
    if (style := _find(word, name)) is None:
        style = word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = _find(word, "Normal")
    return style


def _format(style: Any, name: str) -> None:
    size, before, after, colour = _STYLES[name]
    for inherited in style.element.xpath("w:rPr | w:pPr/w:contextualSpacing"):
        inherited.getparent().remove(inherited)
    style.font.size = Pt(size)
    style.font.bold = name in ("Heading 1", "Heading 2", "Alert")
    if colour:
        style.font.color.rgb = RGBColor.from_string(colour)
    layout = style.paragraph_format
    layout.space_before, layout.space_after = Pt(before), Pt(after)
    if name == "Figure":
        layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
        layout.keep_with_next = True
    elif name == "Caption":
        layout.keep_together = True
    elif name == "Table Text":
        layout.line_spacing = 1
    elif name == "Bibliography":
        layout.left_indent, layout.first_line_indent = Mm(6), Mm(-6)
    elif name == "Alert":
        style.element.pPr.insert(0, element("shd", val="clear", color="auto", fill="FDECEA"))
