"""What an importer makes of another program's files."""

from dataclasses import dataclass

import pandas as pd

from ispm.errors import Message

MODEL = "model.toml"
PUBLISHED = "published.toml"
MISMATCH = "mismatched_files"


@dataclass(frozen=True)
class Component:
    """A part of the other program's objective.

    Attributes:
        label: What that program's users call it.
        ours: The components of ispm's objective that make it up.
        offset: The constant, worked out from the inputs alone, that makes their sum the other
            program's value.
        published: That program's value, if there is a published run.
    """

    label: str
    ours: tuple[str, ...]
    offset: float
    published: float | None


@dataclass(frozen=True)
class Translation:
    """The specs and tables that stand for another program's files.

    Attributes:
        texts: The text of each spec or plan, by file name.
        tables: Each tidy table, by its path within the folder.
    """

    texts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    components: list[Component]
    warnings: list[Message]


@dataclass(frozen=True)
class PublishedRun:
    """The other program's results, at the parameters that `published.toml` holds.

    Attributes:
        values_file: The file that the parameters came from.
        output: The spec's output that stands for `biomass`.
        biomass: By year. It may be empty.
        reference_points: quantity, estimate and se. It may be empty.
        doubt: Anything known that would explain a difference, as a sentence.
    """

    values_file: str
    objective: float | None
    output: str
    biomass: dict[int, float]
    reference_points: pd.DataFrame
    doubt: str = ""


@dataclass(frozen=True)
class Assessment:
    """All that an importer gives. What is done with it is the same for every program.

    Attributes:
        version: That of the program which made the published run, if it is known.
        files: The names of the inputs that were read.
    """

    program: str
    version: str | None
    stock: str
    files: tuple[str, ...]
    translation: Translation
    published: PublishedRun | None
