"""What an assessment document is made of, whatever its format."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ispm.charts import Chart, PageTable
from ispm.errors import Message, choices
from ispm.runs.portable import without_folders

CITATION = re.compile(r"\{\{\s*([\w-]+)\s*\}\}")
"""How authors cite a number, figure or table in their own text: `{{ofl}}`."""

_ILLEGAL_IN_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Cite:
    """A reference to a figure or a table, by its name."""

    name: str


@dataclass(frozen=True)
class Heading:
    """The heading of a section within a part."""

    text: str


@dataclass(frozen=True)
class Paragraph:
    """Text. An alert stands out, and a note is the small print under a table."""

    pieces: Sequence[str | Cite]
    style: Literal["body", "bullet", "alert", "note", "reference"] = "body"


@dataclass(frozen=True)
class Figure:
    """A numbered figure, whose name begins with `fig-`."""

    name: str
    chart: Chart
    caption: str

    @property
    def description(self) -> str:
        """What is read out in place of the picture."""
        chart = self.chart
        return plain(f"{chart.y_text} against {chart.x_text}. {self.caption}")


@dataclass(frozen=True)
class Table:
    """A numbered table, whose name begins with `tbl-`.

    Attributes:
        cited: The row and column of each value that authors can cite, by its name.
    """

    name: str
    content: PageTable
    cited: Mapping[str, tuple[int, int]] = field(default_factory=dict)


Block: TypeAlias = Heading | Paragraph | Figure | Table


@dataclass(frozen=True)
class Part:
    """All that stands under one main heading.

    Attributes:
        prompt: What the author is invited to write there. It appears only in a new document.
    """

    title: str
    blocks: Sequence[Block] = ()
    prompt: str = ""


@dataclass(frozen=True)
class Document:
    """An assessment document. Every one has the same parts, so that authors' files suit them all.

    Attributes:
        mark: What each figure is marked with, such as "simulated data".
    """

    title: str
    subtitle: str
    parts: Sequence[Part]
    mark: str = ""

    def blocks(self) -> Iterator[Block]:
        return (block for part in self.parts for block in part.blocks)

    @property
    def figures(self) -> list[Figure]:
        return [block for block in self.blocks() if isinstance(block, Figure)]

    @property
    def tables(self) -> list[Table]:
        return [block for block in self.blocks() if isinstance(block, Table)]

    @property
    def values(self) -> dict[str, str]:
        """The numbers that authors can cite, as they are printed."""
        return {
            name: table.content.rows[row][column]
            for table in self.tables
            for name, (row, column) in table.cited.items()
        }

    @property
    def citations(self) -> dict[str, str]:
        """What each name that can be cited stands for: a number, or a label such as "Table 2"."""
        return {
            **self.values,
            **{x.name: f"Table {n}" for n, x in enumerate(self.tables, start=1)},
            **{x.name: f"Figure {n}" for n, x in enumerate(self.figures, start=1)},
        }


def paragraph(*pieces: str | Cite) -> Paragraph:
    return Paragraph(pieces)


def plain(text: str) -> str:
    """Text on one line, without absolute paths or any character that XML forbids."""
    return re.sub(r"\s+", " ", _ILLEGAL_IN_XML.sub(" ", without_folders(str(text))))


def slug(text: str, words: int = 6) -> str:
    """The first words of a text, as a name that suits a file, a link and Quarto."""
    return "-".join(re.findall("[a-z0-9]+", text.lower())[:words])[:48].rstrip("-")


def sentence(text: str) -> str:
    """Text that ends with a full stop."""
    text = text.strip()
    return text if text.endswith((".", "?", "!")) else f"{text}."


def in_sentence(label: str) -> str:
    """A label without its capital letter. An acronym or a symbol stays as it is."""
    return label[0].lower() + label[1:] if label[1:2].islower() else label


def in_words(items: Sequence[object]) -> str:
    """A list as prose has it: "a, b and c"."""
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def unavailable(name: str) -> str:
    """What stands in place of a citation that has no current value, so that none goes stale."""
    return f"[{name} is not available]"


def warn_unknown_citation(name: str, document: Document, place: object) -> Message:
    """The warning of a name that the author cites, and that the document does not have."""
    return Message(
        "unknown_citation",
        f"it cites '{name}', which this report does not have.",
        f"Run the study that gives it, or cite another. {choices(name, document.citations, 8)}",
        place=str(place),
    )
