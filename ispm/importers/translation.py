"""What an importer makes of another program's files."""

from dataclasses import dataclass

import pandas as pd

from ispm.errors import Message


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
