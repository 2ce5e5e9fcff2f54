"""Write a folder whole or not at all, and never at the cost of a file that is not ours."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ispm.errors import InputError, listing

_MANIFEST = ".ispm"


def _files(folder: Path) -> set[str]:
    return {
        p.relative_to(folder).as_posix()
        for p in folder.rglob("*")
        if p.is_symlink() or not p.is_dir()
    }


def _written_before(folder: Path, kind: str) -> set[str]:
    """The files of an earlier result of the same kind, which a new one may replace."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        return {_MANIFEST, *manifest["files"]} if manifest["kind"] == kind else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def check_target(folder: Path, kind: str | None) -> None:
    """Refuse, before any work is done, a folder that results cannot be written to.

    Args:
        kind: What the folder will hold. An earlier folder of that kind is replaced.
    """
    existing = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out {folder}: cannot write in {existing}. Choose another folder.")
    if not folder.is_dir():
        return
    if Path.cwd().is_relative_to(folder.resolve()):
        raise InputError(f"--out {folder}: it is the current folder, or holds it. Name a new one.")
    if (others := sorted(os.listdir(folder))) and not (kind and _written_before(folder, kind)):
        raise InputError(
            f"--out {folder}: it already holds other files ({listing(others, 4)}). "
            "Choose a new or empty folder."
        )


@contextmanager
def writing(folder: Path, kind: str | None) -> Iterator[Path]:
    """Give a draft folder, which takes the place of `folder` once it is complete."""
    check_target(folder, kind)
    target = folder.resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}")
    try:
        draft.mkdir(parents=True)
        yield draft
        if kind is not None:
            manifest = {"kind": kind, "files": sorted(_files(draft))}
            (draft / _MANIFEST).write_text(json.dumps(manifest))
        _replace(target, draft, kind)
    except OSError as fault:
        raise InputError(
            f"--out {folder}: cannot write the results ({fault.strerror or fault}). Anything "
            "that was there is unchanged. Make room, or choose another folder."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def amending(folder: Path, kind: str) -> Iterator[Path]:
    """Give a draft folder, whose files then each take their place in a result, whole."""
    draft = folder / f".amending.{uuid.uuid4().hex[:8]}"
    try:
        draft.mkdir()
        yield draft
        ours, new = _written_before(folder, kind), _files(draft)
        if others := [name for name in new - ours if (folder / name).exists()]:
            raise FileExistsError(f"{folder / others[0]} is in the way, and ispm did not write it")
        # A subfolder that is drafted is replaced as a whole.
        renewed = {Path(name).parent for name in new} - {Path()}
        stale = {name for name in ours - new if Path(name).parent in renewed}
        manifest = {"kind": kind, "files": sorted((ours | new) - {_MANIFEST})}
        (draft / _MANIFEST).write_text(json.dumps(manifest))
        for name in (_MANIFEST, *new):
            (folder / name).parent.mkdir(exist_ok=True)
            (draft / name).replace(folder / name)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _replace(target: Path, draft: Path, kind: str | None) -> None:
    if not target.exists():
        draft.rename(target)
        return
    for name in _files(target) - (_written_before(target, kind) if kind else set()):
        copy = draft / name
        if copy.exists():
            raise FileExistsError(f"{target / name} is in the way, and ispm did not write it")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(target / name, copy, follow_symlinks=False)
    retired = target.rename(draft.with_name(f"{draft.name}.old"))
    try:
        draft.rename(target)
    except OSError:
        retired.rename(target)
        raise
    shutil.rmtree(retired, ignore_errors=True)
