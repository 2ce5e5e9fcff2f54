"""Write an assessment document into its author's folder, and lose nothing that is there.

The folder is the author's. Only `generated/FORMAT` within it is written afresh each time.
"""

import csv
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal, TypeAlias

import pandas as pd

from ispm.errors import InputError, Message, listing
from ispm.reporting.document import quarto, web
from ispm.reporting.document.content import CITATION, Document
from ispm.reporting.document.word import word_file
from ispm.reporting.drawing import image
from ispm.runs import atomic_write
from ispm.runs.retries import retried
from ispm.runs.storage import write_csv
from ispm.tables.text import decode

Format: TypeAlias = Literal["docx", "qmd", "html"]
FigureFormat: TypeAlias = Literal["svg", "png", "pdf"]

_Written: TypeAlias = tuple[list[Message], list[str]]
"""Warnings of the author's text, and the name in each of its citations."""

_STEM = "assessment"
_KIND = "report"
_SHOWN_AS: dict[Format, FigureFormat] = {"docx": "png", "qmd": "png", "html": "svg"}


def check_folder(folder: Path, format: Format) -> None:
    """Refuse, before any work is done, a folder that cannot be written or a file that is open."""
    atomic_write.check_target(folder / _generated(format), _KIND)
    name = f"{_STEM}.{format}"
    for lock in (f"~${name[2:]}", f"~${name}", f".~lock.{name}#"):  # Word's, and LibreOffice's.
        if (folder / lock).exists():
            raise InputError(
                "it is open in another program.",
                f"Save and close it, and run this again. If it is not open, delete '{lock}', "
                "which is hidden beside it.",
                code="unwritable",
                place=folder / name,
            )


def kept_past_limits(folder: Path, format: Format) -> Path | None:
    """The copy of the author's past limits that an earlier run left, if there is one."""
    path = folder / _generated(format) / "past_limits.csv"
    return path if path.is_file() else None


def write_document(
    document: Document,
    management: pd.DataFrame,
    folder: Path,
    format: Format,
    figures: FigureFormat | None,
    progress: Callable[[str], None],
    past_limits: pd.DataFrame | None = None,
) -> tuple[Path, list[Message]]:
    """Write or refresh a document. Gives its path, and warnings of what is in the author's text."""
    generated = folder / _generated(format)
    images = {x: _images(document, x, progress) for x in {_SHOWN_AS[format], figures} if x}
    progress("writing the document")
    check_folder(folder, format)  # It may have been opened while the figures were drawn.
    path = folder / f"{_STEM}.{format}"
    warnings = []
    if edited := atomic_write.edited_files(generated, _KIND):
        problem = f"these files were edited, and have been written afresh: {listing(edited)}."
        fix = "Your versions are kept beside them, with '.edited' in their names."
        warnings.append(Message("edit_superseded", problem, fix, place=_generated(format)))
    earlier = _earlier_citations(generated / "citations.csv")
    with atomic_write.writing(generated, _KIND) as draft:
        write_csv({"management": management, "citations": _citations(document)}, draft)
        write_csv({} if past_limits is None else {"past_limits": past_limits}, draft)
        for kind in (x for x in images if x == figures or format == "qmd"):
            _write_figures(document, images[kind], kind, draft / "figures")
        if format == "docx":
            of_text, cited = _write_word(document, images["png"], path)
        elif format == "qmd":
            of_text, cited = _write_quarto(document, path, draft)
        else:
            of_text, cited = _write_web(document, images["svg"], path)
    return path, [*warnings, *of_text, *_changed_units(earlier, document.values, cited, path)]


def _generated(format: Format) -> str:
    return f"generated/{format}"


def _images(
    document: Document, kind: FigureFormat, progress: Callable[[str], None]
) -> dict[str, bytes]:
    images = {}
    for count, figure in enumerate(document.figures, start=1):
        progress(f"drawing figure {count} of {len(document.figures)}")
        images[figure.name] = image(figure.chart, kind, document.mark)
    return images


def _write_figures(document: Document, images: Mapping[str, bytes], kind: str, to: Path) -> None:
    to.mkdir(exist_ok=True)
    write_csv({x.name: x.chart.numbers() for x in document.figures}, to)
    for name, content in images.items():
        (to / f"{name}.{kind}").write_bytes(content)


def _citations(document: Document) -> pd.DataFrame:
    """Each name that can be cited, what it gives, and what that is."""
    meanings = {x.name: x.caption for x in document.figures}
    for table in document.tables:
        meanings[table.name] = table.content.caption
        meanings |= {name: table.content.rows[row][0] for name, (row, _) in table.cited.items()}
    rows = [(name, text, meanings[name]) for name, text in document.citations.items()]
    return pd.DataFrame(rows, columns=["name", "text", "meaning"])


def _earlier_citations(path: Path) -> dict[str, str]:
    content = _read(path)
    rows = csv.reader(content.decode(errors="replace").splitlines() if content else ())
    return {row[0]: row[1] for row in rows if len(row) > 1}


def _changed_units(
    earlier: Mapping[str, str], now: Mapping[str, str], cited: Sequence[str], path: Path
) -> Iterator[Message]:
    """A warning of each number that is cited without its unit, if that has changed."""
    for name in (x for x in dict.fromkeys(cited) if x in earlier and x in now):
        old, new = (x.get(f"{name}_unit", "") for x in (earlier, now))
        if old != new and cited.count(name) > cited.count(f"{name}_unit"):
            yield Message(
                "cited_unit_changed",
                f"it cites '{name}', whose unit was {old or 'not stated'} and is now "
                f"{new or 'not stated'}.",
                "Correct any unit that you typed beside it."
                + f" Or cite '{name}_unit' there." * bool(new),
                place=path.name,
            )


def _write_word(document: Document, images: Mapping[str, bytes], path: Path) -> _Written:
    earlier = _read(path)
    content, warnings, cited = word_file(document, images, earlier, path)
    _replace(path, content, earlier)
    return warnings, cited


def _write_quarto(document: Document, path: Path, draft: Path) -> _Written:
    folder = _generated("qmd")
    for name, text in quarto.included_files(document, folder).items():
        (draft / name).write_text(text, encoding="utf-8")
    text = _authors_text(path, quarto.authors_file(document, folder))
    warnings = dict.fromkeys(quarto.citation_warnings(text, document, path.name, folder))
    return list(warnings), quarto.cited_numbers(text)


def _write_web(document: Document, images: Mapping[str, bytes], path: Path) -> _Written:
    source = path.with_suffix(".txt")
    text = _authors_text(source, web.authors_file(document))
    content, warnings = web.web_page(document, images, text, source.name)
    earlier = _read(path)
    if kept := _replace(path, content, earlier if earlier and web.is_edited(earlier) else None):
        fix = f"That version is kept as backups/{kept.name}. Put your own text in {source.name}."
        problem = "it was edited, and has been written afresh."
        warnings.append(Message("edit_superseded", problem, fix, place=path.name))
    return warnings, CITATION.findall(text)


def _authors_text(path: Path, at_first: str) -> str:
    """The text of a file that is written only if it is not there."""
    if (content := _read(path)) is not None:
        return decode(content, str(path))
    _replace(path, at_first.encode(), None)
    return at_first


def _read(path: Path) -> bytes | None:
    try:
        return retried(path.read_bytes)
    except FileNotFoundError:
        return None
    except OSError as fault:
        raise _in_use(path, "read", fault) from None


def _replace(path: Path, content: bytes, to_back_up: bytes | None) -> Path | None:
    """Write a file whole or not at all. Gives the path of any backup."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    backup = None if to_back_up is None else _backup_path(path)
    try:
        draft.write_bytes(content)
        if backup and to_back_up is not None:
            backup.parent.mkdir(exist_ok=True)
            backup.write_bytes(to_back_up)
        retried(draft.replace, path.resolve())
    except OSError as fault:
        raise _in_use(path, "written", fault) from None
    finally:
        draft.unlink(missing_ok=True)
    return backup


def _backup_path(path: Path) -> Path:
    stem = f"{path.stem}-{datetime.now():%Y-%m-%d-%H%M%S}"
    suffixes = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
    paths = (path.parent / "backups" / f"{stem}{x}{path.suffix}" for x in suffixes)
    return next(x for x in paths if not os.path.lexists(x))


def _in_use(path: Path, verb: str, fault: OSError) -> InputError:
    return InputError(
        f"it cannot be {verb} ({fault.strerror or fault}), and is unchanged.",
        "If it is open in another program, such as Word, close it and run this again.",
        code="unwritable",
        place=path,
    )
