"""Tell whether the files that a saved document was read from have changed since."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ispm.errors import InputError, Message, listing
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.toml_files import read_toml, stamp
from ispm.tables.files import is_table, read_file
from ispm.tables.reading import read_sheet

STALE = "stale_inputs"


def staleness(document: ResolvedSpec) -> list[Message]:
    """A warning that names the inputs that have changed, if any have.

    Files that are gone are passed over, as the run may have been moved.
    """
    if not (changed := list(dict.fromkeys(_changed(document)))):
        return []
    return [
        Message(
            STALE,
            f"These inputs have changed since they were read: {listing(changed)}.",
            "The run keeps to its own copies; fit the spec again to use the new ones.",
        )
    ]


def _changed(document: ResolvedSpec) -> Iterator[str]:
    for path, was in document.specs.items():
        with suppress(InputError):
            if not os.path.isfile(path) or stamp(read_toml(Path(path), "")) == was:
                continue
        yield os.path.basename(path)
    for key, file in document.files.items():
        if file.path is None or not is_table(file.path):
            continue
        with suppress(InputError, OSError):
            now = read_file(file.path)
            if now.content == file.content or (
                list(read_sheet(now).rows.values()) == list(read_sheet(file).rows.values())
            ):
                continue
        yield key
