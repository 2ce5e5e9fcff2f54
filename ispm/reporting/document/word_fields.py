"""Word's fields and bookmarks, which number the captions and carry citations.

python-docx has no interface to either, so they are written and read as XML.
"""

import itertools
import zlib
from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from docx.oxml.ns import qn
from docx.oxml.parser import OxmlElement

Element: TypeAlias = Any
"""An element of lxml, which has no types."""

CITED = "ispm_"
"""How the name of a bookmark around a number or a caption's label begins."""

TEXT, RUN, PARAGRAPH = qn("w:t"), qn("w:r"), qn("w:p")
START, END = qn("w:bookmarkStart"), qn("w:bookmarkEnd")
NAME, ID = qn("w:name"), qn("w:id")

_LONGEST_BOOKMARK = 40
_SIMPLE = qn("w:fldSimple")


@dataclass
class Field:
    """A field's instruction, and the elements that hold the text which it last gave."""

    instruction: str = ""
    result: list[Element] = field(default_factory=list)
    has_result: bool = False

    @property
    def kind(self) -> str:
        return "".join(self.instruction.split()[:1]).upper()

    @property
    def target(self) -> str:
        """The sequence that it counts, or the bookmark that it refers to."""
        return "".join(self.instruction.split()[1:2])

    def show(self, text: str) -> None:
        for k, piece in enumerate(self.result):
            set_text(piece, "" if k else text)


def element(tag: str, *children: Element, **attributes: object) -> Element:
    """An element of WordprocessingML, whose tag and attributes are given without their prefix."""
    made = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(x) for key, x in attributes.items()})
    made.extend(children)
    return made


def set_text(holder: Element, text: str) -> Element:
    holder.text = text
    holder.set(qn("xml:space"), "preserve")
    return holder


def run(*children: Element, like: Element = None) -> Element:
    """A run, with the formatting `like` if that is given."""
    return element("r", *([] if like is None else [deepcopy(like)]), *children)


def text_run(text: str, like: Element = None) -> Element:
    return run(set_text(element("t"), text), like=like)


def field_runs(instruction: str, shown: str, like: Element = None) -> list[Element]:
    """The runs of a field, with the text that readers see until Word works it out again."""
    begin, separate, end = (
        run(element("fldChar", fldCharType=kind), like=like)
        for kind in ("begin", "separate", "end")
    )
    code = run(set_text(element("instrText"), f" {instruction} "), like=like)
    return [begin, code, separate, text_run(shown, like), end]


def bookmark_name(name: str) -> str:
    """The bookmark of a name that can be cited."""
    whole = CITED + name.replace("-", "_")
    if len(whole) <= _LONGEST_BOOKMARK:
        return whole
    return f"{whole[: _LONGEST_BOOKMARK - 8]}{zlib.crc32(whole.encode()):08x}"


def citation_runs(name: str, like: Element = None) -> list[Element]:
    """A cross-reference. `update_fields` gives it its text."""
    # CHARFORMAT keeps Word from bringing a caption's or a table's font into the sentence.
    return field_runs(rf"REF {bookmark_name(name)} \h \* CHARFORMAT", name, like)


class Bookmarks:
    """Makes bookmarks whose numbers no other in a document has."""

    def __init__(self, body: Element) -> None:
        taken = [int(x) for x in body.xpath("//@w:id") if x.isdecimal()]
        self._numbers = itertools.count(max(taken, default=0) + 1)

    def enclose(self, first: Element, last: Element, name: str) -> None:
        number = next(self._numbers)
        first.addprevious(element("bookmarkStart", id=number, name=name))
        last.addnext(element("bookmarkEnd", id=number))


def fields_in(block: Element) -> list[Field]:
    """The fields in an element, in order, in both of the forms that Word writes."""
    found: list[Field] = []
    unfinished: list[Field] = []
    for node in block.iter(qn("w:fldChar"), qn("w:instrText"), _SIMPLE, TEXT):
        stage = node.get(qn("w:fldCharType"))
        if node.tag == _SIMPLE:
            found.append(Field(node.get(qn("w:instr"), ""), list(node.iter(TEXT))))
        elif stage == "begin":
            unfinished.append(Field())
            found.append(unfinished[-1])
        elif not unfinished:
            continue
        elif stage == "separate":
            unfinished[-1].has_result = True
        elif stage == "end":
            unfinished.pop()
        elif node.tag != TEXT:
            unfinished[-1].instruction += node.text or ""
        elif unfinished[-1].has_result:
            unfinished[-1].result.append(node)
    return found


def bookmarked_texts(body: Element) -> dict[str, str]:
    """The text within each bookmark."""
    texts: dict[str, str] = {}
    unfinished: dict[str, str] = {}
    for node in body.iter(START, END, TEXT):
        if node.tag == START:
            unfinished[node.get(ID)] = node.get(NAME)
            texts[node.get(NAME)] = ""
        elif node.tag == END:
            unfinished.pop(node.get(ID), None)
        else:
            for name in unfinished.values():
                texts[name] += node.text or ""
    return texts


def number_captions(body: Element) -> None:
    """Number the figures and tables in their order, with any that the author has added."""
    counts = Counter[str]()
    for x in fields_in(body):
        if x.kind == "SEQ" and x.target in ("Figure", "Table"):
            counts[x.target] += 1
            x.show(str(counts[x.target]))


def cross_references(root: Element) -> Iterator[Field]:
    return (x for x in fields_in(root) if x.kind == "REF")
