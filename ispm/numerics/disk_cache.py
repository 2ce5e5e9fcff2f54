"""Keep the cache folder within its size, and free of damaged entries.

JAX does not write its entries atomically, and never replaces one that it cannot read. Its own
limit on size stops it writing at all once an entry has lost its time stamp.
"""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**30

# Nothing else is ever deleted, since ISPM_CACHE may name a folder that holds a user's files.
_TRACE = re.compile(r"(trace|search)-[0-9a-f]{64}(\.[0-9a-f]{32})?")
_COMPILED = re.compile(r".+-[0-9a-f]{64}-cache")
_CHECKED = "ispm-checked.json"


def default_folder() -> Path:
    """The cache folder, unless the user has given JAX another."""
    return Path(os.environ.get("ISPM_CACHE") or platformdirs.user_cache_path("ispm"))


def evict(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit."""
    entries = _entries(folder, _TRACE)
    if folder == default_folder():  # The compiled code in any other may not be ispm's.
        entries |= _entries(folder, _COMPILED)
    excess = sum(stat.st_size for stat in entries.values()) - MOST_BYTES
    for name in sorted(entries, key=lambda x: max(entries[x].st_atime, entries[x].st_mtime)):
        if excess <= 0:
            break
        with suppress(OSError):
            (folder / name).unlink()
        excess -= entries[name].st_size


def remove_damaged(folder: Path) -> None:
    """Delete the compiled code that cannot be unpacked, so that JAX will write it again.

    An entry is unpacked once, and again only if its size or time changes.
    """
    checked = {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads((folder / _CHECKED).read_bytes()))
    intact = {}
    for name, stat in _entries(folder, _COMPILED).items():
        stamp = [stat.st_size, stat.st_mtime_ns]
        with suppress(OSError, ImportError):
            if checked.get(name) == stamp or _unpacks((folder / name).read_bytes()):
                intact[name] = stamp
            else:
                (folder / name).unlink()
    if intact != checked:
        with suppress(OSError):
            (folder / _CHECKED).write_text(json.dumps(intact), encoding="utf-8")


def _unpacks(content: bytes) -> bool:
    # It is private to JAX, so it is imported where its loss would cost only this check.
    from jax._src.compilation_cache import decompress_executable

    try:
        return bool(decompress_executable(content))
    except Exception:  # Each library that JAX may compress with has errors of its own.
        return False


def _entries(folder: Path, pattern: re.Pattern[str]) -> dict[str, os.stat_result]:
    entries = {}
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            with suppress(OSError):  # Another process has just deleted it.
                entries[name] = (folder / name).stat()
    return entries
