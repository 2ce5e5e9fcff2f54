"""Write an assessment document for Quarto: the author's file, and the files that it includes."""

import json
import re
from collections.abc import Iterator, Sequence

from ispm.errors import Message
from ispm.reporting.document.content import (
    Block,
    Cite,
    Document,
    Figure,
    Heading,
    Paragraph,
    Part,
    Table,
    plain,
    slug,
    warn_unknown_citation,
)

_METADATA = "_metadata.yml"
_SYNTAX = re.compile(
    r"""
    [\\*_\[\]#|$@~^&<>{}!"']      # What is syntax anywhere,
    | -(?=-) | (?<=-)- | \.(?=\.)  # or would become a dash or an ellipsis,
    | ^[-+:=%(]                    # or begins a list, a rule or a division.
    """,
    re.VERBOSE,
)
_LIST_NUMBER = re.compile(r"^(\w+)([.)])(?= |$)")
_CITED = re.compile(r"@((?:fig|tbl)-[\w-]*\w)|\{\{<\s*meta\s+ispm\.(\w+)\s*>\}\}")
_WIDEST_COLUMN = 40


def escaped(text: str) -> str:
    """Markdown that shows a text as it is."""
    text = _LIST_NUMBER.sub(r"\1\\\2", _SYNTAX.sub(r"\\\g<0>", plain(text)))
    return text.replace("`", "&#96;")  # knitr runs inline code even after a backslash.


def authors_file(document: Document, folder: str) -> str:
    """The file that is written once, and is then the author's.

    Args:
        folder: Where the included files are, from this one.
    """
    lines = [
        "---",
        f"metadata-files: [{folder}/{_METADATA}]  # The title, and the numbers that can be cited.",
        "output-file: assessment-quarto  # So as not to replace an assessment.docx or .html.",
        "format:",
        "  html: { toc: true, embed-resources: true }",
        "  docx: default",
        "---",
    ]
    for part in document.parts:
        lines += ["", f"# {part.title}"]
        lines += ["", f"<!-- {part.prompt} -->"] if part.prompt else []
        lines += ["", f"{{{{< include {folder}/{_file(part)} >}}}}"] if part.blocks else []
    return "\n".join([*lines, ""])


def included_files(document: Document, folder: str) -> dict[str, str]:
    """The text of each file that the author's includes, by its name."""
    metadata = {
        # Quarto finds the double braces of a shortcode in a title, however they are escaped.
        "title": escaped(re.sub(r"([{}])(?=\1)", r"\1 ", document.title.strip())),
        "subtitle": escaped(document.subtitle),
        "ispm": {name: escaped(value) for name, value in document.values.items()},
    }
    files = {_METADATA: json.dumps(metadata, indent=2, ensure_ascii=False) + "\n"}  # It is YAML.
    for part in (x for x in document.parts if x.blocks):
        blocks = ["<!-- ispm writes this file afresh. Put your own text in assessment.qmd. -->"]
        blocks += [_markdown(block, folder) for block in part.blocks]
        files[_file(part)] = "\n\n".join(blocks) + "\n"
    return files


def citation_warnings(text: str, document: Document, name: str, folder: str) -> Iterator[Message]:
    """Warnings of what the author's file cites and nothing defines, or no longer includes."""
    for match in _CITED.finditer(text):
        cited = match[1] or match[2]
        is_own = re.search(rf"(#|label: *){re.escape(cited)}\b", text) and match[1]
        if cited not in document.citations and not is_own:
            yield warn_unknown_citation(cited, document, name)
    if (summary := f"{folder}/{_file(document.parts[0])}") not in text:
        problem = f"it does not include {summary}, which has the status and all the warnings."
        yield Message("summary_left_out", problem, place=name)


def cited_numbers(text: str) -> list[str]:
    """The name of a number, each time that the author's file cites one."""
    return [match[2] for match in _CITED.finditer(text) if match[2]]


def _file(part: Part) -> str:
    return f"_{slug(part.title)}.qmd"


def _markdown(block: Block, folder: str) -> str:
    match block:
        case Heading():
            return f"## {escaped(block.text.strip())}"
        case Paragraph():
            text = "".join(
                f"[@{x.name}]" if isinstance(x, Cite) else escaped(x.lstrip() if k == 0 else x)
                for k, x in enumerate(block.pieces)
            ).strip()
            return {"bullet": f"- {text}", "alert": f"**{text}**"}.get(block.style, text)
        case Figure():
            # An attribute is not Markdown, so it is kept to what can mean nothing else.
            description = re.sub(r"[^\w .,;:()%/-]", " ", block.description)
            attributes = f'#{block.name} fig-alt="{description}"'
            return f"![{escaped(block.caption)}]({folder}/figures/{block.name}.png){{{attributes}}}"
        case Table():
            return _table(block)


def _table(table: Table) -> str:
    content = table.content

    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(cells)} |"

    # Pandoc shares out the width of the page by the dashes under each heading.
    rules = []
    for heading, *cells in zip(content.columns, *content.rows, strict=True):
        letters = max(map(len, [*heading.split(" "), *cells]))
        dashes = "-" * (min(letters, _WIDEST_COLUMN) + 2)
        rules.append(f"{dashes}:" if heading in content.numeric else f":{dashes}")
    header, *rows = ([escaped(x) for x in cells] for cells in (content.columns, *content.rows))
    caption = f": {escaped(content.caption)} {{#{table.name}}}"
    return "\n".join([row(header), row(rules), *map(row, rows), "", caption])
