"""Write a folder whole or not at all, and never at the cost of a file that is not ours."""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from ispm.errors import InputError, listing
from ispm.runs.swapping import exchange, locked

_MANIFEST = ".ispm"
_DRAFT = re.compile(r"\.(.*)\.draft-[0-9a-f]{8}")


def _contents(folder: Path) -> set[str]:
    """The files and empty folders within a folder, but for drafts."""
    found = set()
    for path in folder.iterdir():
        if _DRAFT.fullmatch(path.name):
            continue
        is_folder = path.is_dir() and not path.is_symlink()
        inner = _contents(path) if is_folder else set()
        found |= {f"{path.name}/{name}" for name in inner} or {path.name}
    return found


def _hash(file: Path) -> str | None:
    if file.is_symlink() or not file.is_file():
        return None
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _manifest(folder: Path, kind: str | None) -> dict[str, str | None] | None:
    """The hash of each file of an earlier result of this kind. None if there is no such result."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / _MANIFEST).read_text())
        if kind is not None and manifest["kind"] == kind:
            files = manifest["files"]
            return files if isinstance(files, dict) else dict.fromkeys(files)
    return None


def _write_manifest(folder: Path, kind: str, hashes: Mapping[str, str | None]) -> None:
    manifest = {"kind": kind, "files": dict(sorted(hashes.items()))}
    (folder / _MANIFEST).write_text(json.dumps(manifest))


def _is_edited(folder: Path, name: str, hashes: Mapping[str, str | None]) -> bool:
    return hashes[name] is not None and _hash(folder / name) != hashes[name]


def check_target(folder: Path, kind: str | None) -> None:
    """Refuse, before any work is done, a folder that results cannot be written to.

    Args:
        kind: What the folder will hold. An earlier folder of that kind is replaced.
    """
    target = folder.resolve()
    existing = next(path for path in (target, *target.parents) if os.path.exists(path))
    for needed in (existing, existing.parent)[: 1 + (existing == target)]:
        if not needed.is_dir() or not os.access(needed, os.W_OK):
            raise InputError(f"--out {folder}: cannot write in {needed}. Choose another folder.")
    if existing != target:
        return
    if Path.cwd().is_relative_to(target):
        raise InputError(f"--out {folder}: it is the current folder, or holds it. Name a new one.")
    if os.path.ismount(target):
        raise InputError(f"--out {folder}: it is a mounted disk. Name a folder within it.")
    if (others := sorted(os.listdir(target))) and _manifest(target, kind) is None:
        raise InputError(
            f"--out {folder}: it already holds other files ({listing(others, 4)}). "
            "Choose a new or empty folder."
        )


@contextmanager
def writing(folder: Path, kind: str | None) -> Iterator[Path]:
    """Give a draft folder, which takes the place of `folder` once it is complete."""
    check_target(folder, kind)
    target = folder.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            with _turn(target):
                draft = stack.enter_context(_drafting(target))
            yield draft
            if kind is not None:
                _write_manifest(draft, kind, {x: _hash(draft / x) for x in _contents(draft)})
            with _turn(target):
                check_target(folder, kind)  # Another run may have come first.
                _replace(target, draft, kind)
                shutil.rmtree(draft, ignore_errors=True)
    except OSError as fault:
        raise InputError(
            f"--out {folder}: cannot write the results ({fault.strerror or fault}). Anything "
            "that was there is unchanged. Make room, or choose another folder."
        ) from None


@contextmanager
def amending(folder: Path, kind: str) -> Iterator[Path]:
    """Give a draft folder, whose files then each take their place in a result, whole.

    No other run can replace the result meanwhile.
    """
    target = folder.resolve()
    with _turn(target), _drafting(target / "amended") as draft:
        yield draft
        present, new = _contents(target), {x: _hash(draft / x) for x in _contents(draft)}
        ours = {x: y for x, y in (_manifest(target, kind) or {}).items() if x in present}
        for name in new.keys() & present - ours.keys():
            raise _in_the_way(target / name)
        # A subfolder that is drafted is replaced as a whole.
        renewed = {Path(name).parent for name in new} - {Path()}
        going = {name for name in ours if name in new or Path(name).parent in renewed}
        edited = {name for name in going if _is_edited(target, name, ours)}
        for name in edited & new.keys():
            _carry(target / name, _aside(target / name))

        def record(hashes: Mapping[str, str | None]) -> None:
            _write_manifest(draft, kind, hashes)
            (draft / _MANIFEST).replace(target / _MANIFEST)

        record(ours | dict.fromkeys(new))  # For now, each may be the old file or the new.
        for name in new:
            (target / name).parent.mkdir(exist_ok=True)
            (draft / name).replace(target / name)
        for name in going - edited - new.keys():
            (target / name).unlink()
        record({name: x for name, x in ours.items() if name not in going} | new)


def _turn(target: Path) -> AbstractContextManager[object]:
    """Wait for other runs to leave a folder alone. Within our own draft there are none."""
    return nullcontext() if _DRAFT.fullmatch(target.parent.name) else locked(target.parent)


@contextmanager
def _drafting(target: Path) -> Iterator[Path]:
    """A hidden folder beside the target. Those that killed runs left there are cleared away."""
    for left in target.parent.iterdir():
        if (found := _DRAFT.fullmatch(left.name)) and found[1] == target.name:
            with locked(left, wait=False) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(left, ignore_errors=True)
    draft = target.with_name(f".{target.name}.draft-{uuid.uuid4().hex[:8]}")
    draft.mkdir()
    try:
        with locked(draft):
            yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _replace(target: Path, draft: Path, kind: str | None) -> None:
    if not target.exists():
        draft.rename(target)
        return
    ours, kept = _manifest(target, kind) or {}, _contents(target) - {_MANIFEST}
    for name in sorted(kept - ours.keys()):
        if (
            (draft / name).is_dir()
            and (target / name).is_dir()
            and not (target / name).is_symlink()
        ):
            continue
        if os.path.lexists(draft / name):
            raise _in_the_way(target / name)
        _carry(target / name, draft / name)
    for name in sorted(kept & ours.keys()):
        if _is_edited(target, name, ours):
            _carry(target / name, _aside(draft / name))
    if exchange(draft, target):
        return
    # A kill between these two steps leaves the earlier results under a name that says so.
    retired = target.rename(target.with_name(f"{target.name}.earlier-{uuid.uuid4().hex[:8]}"))
    try:
        draft.rename(target)
    except BaseException:
        retired.rename(target)
        raise
    shutil.rmtree(retired, ignore_errors=True)


def _in_the_way(file: Path) -> OSError:
    return FileExistsError(f"{file} is in the way, and ispm did not write it")


def _aside(file: Path) -> Path:
    """A free name for a file of ours that someone has edited, which makes it theirs."""
    while os.path.lexists(file := file.with_suffix(f".edited{file.suffix}")):
        pass
    return file


def _carry(old: Path, new: Path) -> None:
    new.parent.mkdir(parents=True, exist_ok=True)
    if old.is_dir() and not old.is_symlink():
        new.mkdir()
        return
    try:
        os.link(old, new, follow_symlinks=False)  # It takes no room, and stays the same file.
    except (OSError, NotImplementedError):
        shutil.copy2(old, new, follow_symlinks=False)
