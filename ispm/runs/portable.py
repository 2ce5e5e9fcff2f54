"""Leave absolute paths out of saved results, which are shared, moved and compared.

Such a path names its owner's account and folders, and means nothing on another machine. Messages on
the console keep paths as they were given.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

from ispm.spec.document.bundled import bundled_folder

_PATH_KEYS = ("file", "model", "data")
_BUNDLED = "<bundled>"
_FOLDERS_OF_A_FILE = re.compile(
    r"""
    (?<![^\s'"(\[=,])                       # At the start of a word,
    (?:/(?=\S)|[A-Za-z]:[\\/]|\\\\)         # a root, a drive or a server;
    (?:[^\\/\n]+[\\/]+)*?                   # then the fewest folders that lead to
    (?=[^\\/\n]+\.(?:csv|tsv|txt|dat|xls[xm]|toml|nc)\b(?![\\/]))  # a file that ispm reads.
    """,
    re.VERBOSE | re.IGNORECASE,
)


def without_folders(value: Any, key: object = None) -> Any:
    """Text, or lists and mappings of it, with each absolute path cut down to its file's name."""
    if isinstance(value, Mapping):
        return {without_folders(name): without_folders(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_folders(item, key) for item in value]
    if not isinstance(value, str):
        return value
    if key in _PATH_KEYS and (path := PureWindowsPath(value)).root:  # It reads / as well as \.
        return path.name
    shortened, count = _FOLDERS_OF_A_FILE.subn("", value)
    return shortened if count else value


def saved_origin(path: str | None, run: Path) -> str:
    """The way from a run's folder to an input, which holds when a whole project moves.

    It is empty if there is none. A bundled spec is found wherever ispm is installed.
    """
    if not path:
        return ""
    origin = Path(os.path.realpath(path))
    if origin.is_relative_to(bundled := bundled_folder("model_specs").resolve()):
        return f"{_BUNDLED}/{origin.relative_to(bundled).as_posix()}"
    with suppress(ValueError):  # On Windows, another drive.
        return Path(os.path.relpath(origin, run)).as_posix()
    return ""


def resolved_origin(origin: str, run: Path) -> str | None:
    """The full path that `saved_origin` stands for, given where the run is now."""
    path = Path(origin)
    if not origin or path.anchor:
        return None
    if path.is_relative_to(_BUNDLED):
        return os.path.normpath(bundled_folder("model_specs") / path.relative_to(_BUNDLED))
    return os.path.normpath(run / path)
