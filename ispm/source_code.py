"""Identify the code that this process runs, which the version number alone does not.

Python keeps the modules that it has imported, so after an upgrade the files on disk describe
another program. They are therefore read as the package is imported.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _modules(folder: str | Path) -> Iterator[os.DirEntry[str]]:
    """The source files of a package and its subpackages, in the same order on every system."""
    entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    if any(entry.name == "__init__.py" for entry in entries):
        for entry in entries:
            if entry.is_dir() and entry.name != "__pycache__":
                yield from _modules(entry.path)
            elif entry.name.endswith(".py") and not entry.name.startswith("."):
                yield entry


def _stamps() -> list[tuple[str, int, int]]:
    """The path, size and time of each source file."""
    with suppress(FileNotFoundError):  # An upgrade is under way.
        return [(x.path, x.stat().st_size, x.stat().st_mtime_ns) for x in _modules(_PACKAGE)]
    return []


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


_IMPORTED = _stamps()
_PROCESS = uuid.uuid4().hex

SOURCE_DIGEST = _digest(
    b"\0".join(Path(path).read_bytes() for path, _, _ in _IMPORTED).replace(b"\r\n", b"\n")
)
"""The hash of the source as it was on import. Line endings do not count, as Git may alter them."""


def source_has_changed() -> bool:
    """Whether any source file has been written, added or removed since the import."""
    return _stamps() != _IMPORTED


def code_identity() -> str:
    """Text that two processes share only if they run the same code.

    Once the source has changed, a process may hold both old modules and new, and so matches no
    other.
    """
    if (stamps := _stamps()) == _IMPORTED:
        return SOURCE_DIGEST
    return f"{SOURCE_DIGEST}-changed-{_digest(repr([_PROCESS, stamps]).encode())}"
