"""Write an assessment document for Word, or refresh one that its author has been working in.

Each paragraph and table that ispm writes holds a hidden bookmark, whose name has its key and a
fingerprint of its text. Word and LibreOffice both keep bookmarks, and move them with the text. So
a later run finds its own blocks wherever they are, and can tell if they were edited. It leaves
all else alone.
"""

import hashlib
import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from textwrap import shorten

import docx
from docx.document import Document as WordDocument
from docx.oxml.ns import qn
from docx.text.run import Run

from ispm.errors import InputError, Message
from ispm.reporting.document.content import CITATION, Document, unavailable, warn_unknown_citation
from ispm.reporting.document.word_blocks import WordBlocks
from ispm.reporting.document.word_fields import (
    CITED,
    END,
    ID,
    NAME,
    PARAGRAPH,
    RUN,
    START,
    TEXT,
    Bookmarks,
    Element,
    bookmark_name,
    bookmarked_texts,
    citation_runs,
    cross_references,
    element,
    fields_in,
    number_captions,
    set_text,
    text_run,
)
from ispm.reporting.document.word_styles import new_document

_MARK = re.compile(r"_ispm_(?P<key>[0-9a-f]{12})_(?P<fingerprint>[0-9a-f]{12})")
_TABLE, _PROPERTIES = qn("w:tbl"), qn("w:pPr")
# What an author can add to a block without changing its text.
_ADDITIONS = tuple(
    qn(tag)
    for tag in (
        *("w:commentReference", "w:footnoteReference", "w:endnoteReference", "w:ins", "w:del"),
        *("w:moveFrom", "w:sectPr", "w:drawing", "w:pict", "w:object", "w:br", "m:oMath"),
    )
)
# It is in the text, since a PDF drops comments; and later runs know the block by it.
_OUT_OF_DATE = "[SUPERSEDED, and may be out of date]"
_SUPERSEDED = (
    "This was edited after ispm wrote it, so it has been kept. It is no longer refreshed, and may "
    "be out of date. {} Delete this one when you have what you need from it."
)


@dataclass(frozen=True)
class _Earlier:
    """A block from an earlier run, and the fingerprint that it had then."""

    block: Element
    fingerprint: str
    is_edited: bool


def word_file(
    document: Document, pictures: Mapping[str, bytes], earlier: bytes | None, path: Path
) -> tuple[bytes, list[Message], list[str]]:
    """The contents of a Word file, warnings for its author, and the numbers that it cites.

    Args:
        pictures: Each figure as PNG, by its name.
        earlier: The contents of the file at `path`, if there is one.
    """
    word = new_document() if earlier is None else _opened(earlier, path)
    editor = _Editor(word, path.name)
    if earlier is not None and not editor.earlier:
        raise InputError(
            "it has nothing in it that ispm wrote, so it cannot be refreshed.",
            "Move it away, or choose another folder. Then paste your text into the new one.",
            code="unwritable",
            place=path,
        )
    maker = WordBlocks(word, editor.bookmarks, pictures)
    blocks = maker.of(document)
    editor.put(blocks)
    if earlier is None:
        word.core_properties.title = blocks["title 1"].text[:255]
        for part in (x for x in document.parts if x.prompt):
            blocks[f"heading {part.title} 1"].addnext(maker.text("Body Text", f"[{part.prompt}]"))
    editor.link_citations(document)
    editor.update_fields(document)
    names = {bookmark_name(name): name for name in document.values}
    cited = [names[x.target] for x in cross_references(editor.body) if x.target in names]
    content = io.BytesIO()
    word.save(content)
    return content.getvalue(), [*dict.fromkeys(editor.warnings), *editor.superseded()], cited


def _opened(content: bytes, path: Path) -> WordDocument:
    try:
        return docx.Document(io.BytesIO(content))
    except (zipfile.BadZipFile, LookupError, ValueError, SyntaxError):  # The last is lxml's.
        raise InputError(
            "it is damaged, has a password, or is not an ordinary Word document.",
            "Save it from Word as a .docx with no password, or move it away.",
            code="unreadable",
            place=path,
        ) from None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _fingerprint(block: Element) -> str:
    """A digest of what a block says, which stays the same when it is only saved or renumbered."""
    fields = fields_in(block)
    worked_out = {piece for x in fields for piece in x.result}
    texts = [
        "".join(x.text or "" for x in paragraph.iter(TEXT) if x not in worked_out).strip()
        for paragraph in block.iter(PARAGRAPH)
    ]
    additions = [x.tag for x in block.iter(*_ADDITIONS)]
    pictures = [x.get("descr") for x in block.iter(qn("wp:docPr"))]
    return _digest(repr([texts, [(x.kind, x.target) for x in fields], additions, pictures]))


def _blocks_in(container: Element) -> Iterator[Element]:
    """The paragraphs and tables of a body, including those within content controls."""
    for child in container:
        if child.tag in (PARAGRAPH, _TABLE):
            yield child
        else:
            yield from _blocks_in(child)


def _text(block: Element) -> str:
    return " ".join("".join(x.text or "" for x in p.iter(TEXT)) for p in block.iter(PARAGRAPH))


def _opening(block: Element) -> str:
    return shorten(_text(block).replace(_OUT_OF_DATE, ""), 50, placeholder=" ...") or "a picture"


def _detach(node: Element) -> None:
    node.getparent().remove(node)


class _Editor:
    """Brings a Word document up to date.

    Attributes:
        earlier: The blocks that an earlier run wrote, by the digests of their keys.
        ours: The blocks that this run has marked as its own.
        moved: The author's bookmarks that were in a block which has been replaced or removed.
    """

    def __init__(self, word: WordDocument, name: str) -> None:
        self.word = word
        self.name = name
        self.body = word.element.body
        self.bookmarks = Bookmarks(self.body)
        self.ends = {x.get(ID): x for x in self.body.iter(END)}
        self.ours: set[Element] = set()
        self.moved: set[str] = set()
        self.warnings: list[Message] = []
        self.earlier = self._take_marks()

    def _take_marks(self) -> dict[str, _Earlier]:
        """Find ispm's blocks, and remove their marks."""
        blocks = list(_blocks_in(self.body))
        positions = {block: k for k, block in enumerate(blocks)}
        spans: dict[str, list[int]] = {}
        following = 0  # Word may put a bookmark's ends between paragraphs.
        for node in self.body.iter(PARAGRAPH, _TABLE, START, END):
            if node in positions:
                following = positions[node] + 1
            elif node.tag in (START, END):
                is_within = any(x in positions for x in node.iterancestors())
                is_before = node.tag == START and not is_within
                spans.setdefault(node.get(ID), []).append(following - 1 + is_before)
        found = {}
        for start in list(self.body.iter(START)):
            if mark := _MARK.fullmatch(start.get(NAME, "")):
                span = spans[start.get(ID)]
                # Text that is typed at the start of a block ends up within its bookmark.
                spanned = [
                    _Earlier(x, mark["fingerprint"], _fingerprint(x) != mark["fingerprint"])
                    for x in blocks[span[0] : span[-1] + 1]
                ]
                if spanned:
                    found[mark["key"]] = next((x for x in spanned if not x.is_edited), spanned[-1])
                self._unmark(start)
        # A deleted block can leave its mark in the next, which is not thereby edited.
        intact = {x.block for x in found.values() if not x.is_edited}
        return {key: x for key, x in found.items() if not (x.is_edited and x.block in intact)}

    def _unmark(self, start: Element) -> None:
        for node in (start, self.ends.pop(start.get(ID), None)):
            if node is not None and node.getparent() is not None:
                _detach(node)

    def put(self, blocks: Mapping[str, Element]) -> None:
        """Put each block in the place of its earlier self, or else beside its neighbour."""
        pictures = set(self.body.xpath("//@r:embed"))
        earlier = dict(self.earlier)
        placed: list[Element | None] = []
        marks = []
        for key, block in blocks.items():
            fingerprint = _fingerprint(block)
            old = earlier.pop(_digest(key), None)
            placed.append(None if old is None else self._renew(old, block, fingerprint))
            marks.append(f"_ispm_{_digest(key)}_{fingerprint}")
        self._place_new(blocks, placed)
        for old in earlier.values():
            self._retire(old)
        for block, mark in zip(placed, marks, strict=True):
            self._mark(block, mark)
        for unused in pictures - set(self.body.xpath("//@r:embed")):
            del self.word.part.rels[unused]

    def _renew(self, old: _Earlier, block: Element, fingerprint: str) -> Element:
        """The element that now stands for a block which was there before."""
        is_picture = block.tag == PARAGRAPH and bool(block.xpath(".//w:drawing"))
        if old.fingerprint == fingerprint and not is_picture and old.block not in self.ours:
            if old.is_edited:
                self._warn("edit_kept", old, "It is kept, since ispm's version has not changed.")
            self.ours.add(old.block)
            return old.block
        old.block.addprevious(block)
        if old.is_edited:
            self._supersede(old, "The current version is just above it.")
        else:
            self._replace(old.block, block)
        return block

    def _place_new(self, blocks: Mapping[str, Element], placed: list[Element | None]) -> None:
        """A new section goes after any text of the author's that follows the one before it."""
        is_new_section = False
        for k, (key, block) in enumerate(blocks.items()):
            if placed[k] is not None:
                is_new_section = False
                continue
            is_new_section |= key.startswith("heading")
            before = placed[k - 1] if k else None
            if before is None:
                self.body.insert(0, block)
            elif is_new_section:
                after = next((x for x in placed[k:] if x is not None), self.body.sectPr)
                (self.body.append if after is None else after.addprevious)(block)
            else:
                before.addnext(block)
            placed[k] = block

    def _retire(self, old: _Earlier) -> None:
        if old.is_edited:
            self._supersede(old, "The report no longer has anything in its place.")
        elif old.block.getparent() is not None:
            self._replace(old.block, None)

    def _replace(self, old: Element, new: Element | None) -> None:
        """Remove a block. The new one takes over its layout, and the author's references to it."""
        if new is not None and old.tag == new.tag == PARAGRAPH and old.pPr is not None:
            new.replace(new.pPr, old.pPr)
        for start in list(old.iter(START)):
            name = start.get(NAME, "")
            end = self.ends.get(start.get(ID))
            if end is not None and old not in end.iterancestors():  # It runs on beyond the block.
                old.addprevious(start)
            elif not name.startswith(CITED):
                self.moved.add(name)
                if new is not None and new.tag == PARAGRAPH:
                    label = [] if name.startswith("_Toc") else new.xpath("w:bookmarkEnd")[:1]
                    runs = new.findall(RUN)
                    self.bookmarks.enclose(runs[0], [*label, runs[-1]][0], name)
        within = {x.get(ID) for x in old.iter(START)}
        for end in [x for x in old.iter(END) if x.get(ID) not in within]:
            old.addnext(end)
        _detach(old)

    def _supersede(self, old: _Earlier, instead: str) -> None:
        """Leave an edited block to its author, marked as no longer refreshed."""
        for start in list(old.block.iter(START)):
            if start.get(NAME, "").startswith(CITED):
                self._unmark(start)
        if (first := next(old.block.iter(RUN), None)) is not None:
            comment = _SUPERSEDED.format(instead)
            self.word.add_comment(Run(first, self.word), comment, author="ispm", initials="")
        font = element("rPr", element("b"), element("color", val="9C1C14"))
        label = text_run(f"{_OUT_OF_DATE} ", font)
        if old.block.tag == _TABLE:  # This also keeps Word from joining it to the new table.
            old.block.addprevious(element("p", element("pPr", element("keepNext")), label))
        elif _OUT_OF_DATE not in _text(old.block):
            old.block.insert(int(old.block.pPr is not None), label)

    def superseded(self) -> Iterator[Message]:
        """A warning of each block that this run or an earlier one has marked as out of date."""
        blocks = list(_blocks_in(self.body))
        for block, following in zip(blocks, [*blocks[1:], None], strict=True):
            if _OUT_OF_DATE in (text := _text(block).strip()):
                is_above = text == _OUT_OF_DATE and getattr(following, "tag", "") == _TABLE
                yield Message(
                    "edit_superseded",
                    f'"{_opening(following if is_above else block)}" was edited after ispm wrote '
                    "it, and is no longer current.",
                    f'Delete it, with its mark "{_OUT_OF_DATE}". To keep it as your own text, '
                    "bring it up to date and delete only the mark.",
                    place=self.name,
                )

    def _warn(self, code: str, old: _Earlier, outcome: str) -> None:
        problem = f'"{_opening(old.block)}" was edited after ispm wrote it.'
        self.warnings.append(Message(code, problem, outcome, place=self.name))

    def _mark(self, block: Element, name: str) -> None:
        self.ours.add(block)
        paragraph = next(block.iter(PARAGRAPH))
        paragraph.extend([] if paragraph.xpath("*[not(self::w:pPr)]") else [paragraph.add_r()])
        contents = [x for x in paragraph if x.tag != _PROPERTIES]
        self.bookmarks.enclose(contents[0], contents[-1], name)

    def link_citations(self, document: Document) -> None:
        """Turn each `{{name}}` in the author's text into a cross-reference."""
        known = document.citations
        generated = self.ours - {x.block for x in self.earlier.values() if x.is_edited}
        for block in list(_blocks_in(self.body)):
            if block in generated:
                continue
            for paragraph in list(block.iter(PARAGRAPH)):
                pieces = paragraph.xpath("w:r/w:t | w:ins/w:r/w:t")
                typed = "".join(x.text or "" for x in pieces)
                for match in reversed(list(CITATION.finditer(typed))):
                    if match[1] in known:
                        _link(pieces, match)
                    else:
                        self.warnings.append(warn_unknown_citation(match[1], document, self.name))

    def update_fields(self, document: Document) -> None:
        """Number the captions, and give each cross-reference its current text."""
        number_captions(self.body)
        texts = bookmarked_texts(self.body)
        captions = {
            start.get(NAME)
            for paragraph in self.body.xpath(".//w:p[w:bookmarkStart]")
            if any(x.kind == "SEQ" for x in fields_in(paragraph))
            for start in paragraph.iter(START)
        }
        for field in cross_references(self.body):
            name = field.target
            is_ours = name.startswith(CITED) or name in self.moved
            if name in texts and (is_ours or name in captions):
                if not re.search(r"\\[prnw#]", field.instruction):  # These show something else.
                    field.show(texts[name])
            elif is_ours:
                field.show(unavailable(name.removeprefix(CITED)))
                warning = warn_unknown_citation(name.removeprefix(CITED), document, self.name)
                self.warnings.append(warning)


def _link(pieces: list[Element], match: re.Match[str]) -> None:
    """Put a cross-reference in the place of some text, which Word may have split among runs."""
    offset = 0
    for piece in pieces:
        text = piece.text or ""
        start, end = match.start() - offset, match.end() - offset
        offset += len(text)
        if 0 <= start < len(text):
            run = piece.getparent()
            rest = deepcopy(run)
            position = run.index(piece)
            del run[position + 1 :]
            set_text(rest[position], text[end:])
            del rest[int(run.rPr is not None) : position]
            for new in reversed([*citation_runs(match[1], run.rPr), rest]):
                run.addnext(new)
            first = piece, text[:start]
        elif start < 0 < end:
            set_text(piece, text[end:])
    set_text(*first)
