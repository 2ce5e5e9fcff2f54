"""Write an assessment document as one web page, with its author's text from a plain file."""

import base64
import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files

import jinja2

from ispm.errors import Message
from ispm.reporting.document.content import (
    CITATION,
    Block,
    Cite,
    Document,
    Heading,
    Paragraph,
    Part,
    plain,
    unavailable,
    warn_unknown_citation,
)

_HEADING = re.compile(r"(##?) +(.+)")


def authors_file(document: Document) -> str:
    """The text file that is written once, and is then the author's."""
    sections = [f"# {x.title}\n\n" + f"[{x.prompt}]\n\n" * bool(x.prompt) for x in document.parts]
    return "".join(sections)


def web_page(
    document: Document, pictures: Mapping[str, bytes], text: str, name: str
) -> tuple[bytes, list[Message]]:
    """The page, and warnings of what the author's text cites in vain.

    Args:
        pictures: Each figure as SVG, by its name.
        text: The author's, from the file of that `name`.
    """
    citations = document.citations
    unknown = [x for x in dict.fromkeys(CITATION.findall(text)) if x not in citations]
    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda x: x if hasattr(x, "__html__") else plain(x),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    template = files("ispm.reporting.document").joinpath("assessment.html").read_text("utf-8")
    page = environment.from_string(template).render(
        document=document,
        parts=_with_authors_text(document, text),
        citations={**citations, **{x: unavailable(x) for x in unknown}},
        linked=citations.keys() - document.values.keys(),
        pictures={name: base64.b64encode(svg).decode() for name, svg in pictures.items()},
    )
    content = page.encode()
    return content + _seal(content), [warn_unknown_citation(x, document, name) for x in unknown]


def is_edited(page: bytes) -> bool:
    """Whether a page is other than as `web_page` gave it."""
    length = len(_seal(b""))
    return page[-length:] != _seal(page[:-length])


def _seal(content: bytes) -> bytes:
    return f"\n<!-- {hashlib.sha256(content).hexdigest()} -->\n".encode()


def _with_authors_text(document: Document, text: str) -> list[Part]:
    """The parts, each opening with the author's text. A new heading follows the one above it."""
    parts = list(document.parts)
    own: dict[str, list[Block]] = {}
    position = 0
    is_continued = False
    for line in map(str.strip, text.splitlines()):
        heading = _HEADING.fullmatch(line)
        if heading and heading[1] == "#":
            titles = [x.title.casefold() for x in parts]
            if heading[2].casefold() in titles:
                position = titles.index(heading[2].casefold())
            else:
                position += 1
                parts.insert(position, Part(heading[2]))
        elif line:
            blocks = own.setdefault(parts[position].title, [])
            is_bullet = line.startswith("- ")
            words = CITATION.split(line.removeprefix("- "))
            pieces = [Cite(x) if k % 2 else x for k, x in enumerate(words)]
            if heading:
                blocks.append(Heading(heading[2]))
            elif is_continued and not is_bullet and isinstance(last := blocks[-1], Paragraph):
                blocks[-1] = replace(last, pieces=[*last.pieces, " ", *pieces])
            else:
                blocks.append(Paragraph(pieces, "bullet" if is_bullet else "body"))
        is_continued = bool(line) and not heading
    merged = [replace(x, blocks=[*own.get(x.title, ()), *x.blocks]) for x in parts]
    return [x for x in merged if x.blocks]
