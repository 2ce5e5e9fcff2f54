"""Write a folder of results whole or not at all, and never delete a file of the user's.

Results are written in a hidden draft beside their folder, which then takes its place. A manifest in
the folder lists the files that ispm wrote, with their hashes; any other file is the user's.
"""

import hashlib
import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ispm.errors import InputError, listing
from ispm.option_names import option
from ispm.runs.retries import retried

_MANIFEST = ".ispm"
_LOCK = ".ispm-lock"
_DRAFT = re.compile(r"\.(?P<target>.*)\.draft-[0-9a-f]{8}")
# File browsers leave these in any folder that they show.
_BROWSER_FILE = re.compile(r"(?i)\.DS_Store|\._.*|\.localized|\.directory|Thumbs\.db|desktop\.ini")


def check_target(folder: Path, kind: str | None) -> None:
    """Refuse, before any work is done, a folder that results cannot be written to.

    Args:
        kind: What the folder will hold. An earlier folder of that kind is replaced.
    """
    try:
        target = folder.resolve()
    except (OSError, ValueError, RuntimeError) as fault:  # The last is a loop of links.
        raise _unwritable(folder, f"it cannot be a folder ({fault}).") from None
    existing = next((path for path in (target, *target.parents) if os.path.exists(path)), None)
    if existing is None:
        problem = f"there is no drive {target.anchor}."
        raise _unwritable(folder, problem, "Connect it, or choose another folder.")
    for needed in (target, target.parent) if existing == target else (existing,):
        # The target itself may be missing for a moment, while another run replaces it.
        if not (needed.is_dir() and os.access(needed, os.W_OK)) and os.path.exists(needed):
            raise _unwritable(folder, f"cannot write in {needed}.")
    if Path.cwd().is_relative_to(target):
        raise _unwritable(folder, "it is the current folder, or holds it.", "Name a new one.")
    if os.path.ismount(target):
        raise _unwritable(folder, "it is a mounted disk.", "Name a folder within it.")
    parent = target.parent if existing == target else existing
    try:
        _try_making(target.relative_to(parent), parent)
        if existing == target:
            with _locked(target):
                _refuse_other_files(folder, kind)
    except OSError as fault:
        problem = f"cannot write the results in {parent} ({fault.strerror or fault})."
        raise _unwritable(folder, problem) from None


def edited_files(folder: Path, kind: str) -> list[str]:
    """The files of an earlier result that someone has edited, which a new result sets aside."""
    ours = _manifest(folder, kind) or {}
    present = _contents(folder) if ours else set()
    return sorted(name for name in present & ours.keys() if _is_edited(folder, name, ours))


def _try_making(path: Path, parent: Path) -> None:
    """Make a folder out of sight, and remove it: only trying shows what Windows will allow."""
    trial = _draft_name(parent / "trial")
    try:
        (trial / path).mkdir(parents=True)
    finally:
        shutil.rmtree(trial, ignore_errors=True)


def _unwritable(folder: Path, problem: str, fix: str = "Choose another folder.") -> InputError:
    return InputError(problem, fix, code="unwritable", place=option("out", folder))


@contextmanager
def writing(folder: Path, kind: str | None) -> Iterator[Path]:
    """Give a draft folder, which takes the place of `folder` once it is complete.

    If it cannot, it is kept beside the folder, and the error says where.
    """
    target = folder.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            with _locked(target):
                draft = stack.enter_context(_drafting(target))
            yield draft
            if kind is not None:
                _write_manifest(draft, kind, _hashes(draft))
            with _locked(target):
                try:
                    _recover_from_kills(target)
                    _refuse_other_files(folder, kind)  # Another run may have come first.
                    _replace(target, draft, kind)
                except (OSError, InputError) as fault:
                    raise _keep_beside(folder, draft, fault) from None
    except OSError as fault:
        raise _unwritable(
            folder,
            f"cannot write the results ({fault.strerror or fault}). Anything that was there is "
            "unchanged.",
            "Make room, or choose another folder.",
        ) from None


def _keep_beside(folder: Path, draft: Path, fault: OSError | InputError) -> InputError:
    """Give a finished draft a name of its own, and return the error that says where it is."""
    target = folder.resolve()
    suffixes = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
    names = (target.with_name(f"{target.name}.new{suffix}") for suffix in suffixes)
    kept = next(name for name in names if not os.path.lexists(name))
    shutil.move(draft, kept)
    if isinstance(fault, InputError):
        problem = fault.problem
    else:
        problem = f"cannot replace it ({fault.strerror or fault})."
    if isinstance(fault, PermissionError):
        problem += " A file in it may be open in another program, such as Excel."
    return _unwritable(
        folder,
        f"{problem} It is unchanged, and the new results are kept in {kept}.",
        f"Use them from there; or close any open files, move {target.name} away, and give "
        f"{kept.name} its name.",
    )


@contextmanager
def amending(folder: Path, kind: str) -> Iterator[Path]:
    """Give a draft folder, whose files then each take their place in a result, whole.

    No other run can replace the result meanwhile.
    """
    target = folder.resolve()
    with _locked(target), _drafting(target / "amended") as draft:
        yield draft
        present = _contents(target)
        new = _hashes(draft)
        ours = {name: x for name, x in (_manifest(target, kind) or {}).items() if name in present}
        if in_the_way := new.keys() & (present - ours.keys()):
            raise _in_the_way(target / min(in_the_way))
        # A subfolder that is drafted is replaced as a whole.
        renewed = {Path(name).parent for name in new} - {Path()}
        going = {name for name in ours if name in new or Path(name).parent in renewed}
        edited = {name for name in going if _is_edited(target, name, ours)}
        for name in edited & new.keys():
            _link_or_copy(target / name, _edited_name(target / name))

        def record(hashes: Mapping[str, str | None]) -> None:
            _write_manifest(draft, kind, hashes)
            retried((draft / _MANIFEST).replace, target / _MANIFEST)

        record(ours | dict.fromkeys(new))  # For now, each may be the old file or the new.
        for name in new:
            (target / name).parent.mkdir(exist_ok=True)
            retried((draft / name).replace, target / name)
        for name in going - edited - new.keys():
            retried((target / name).unlink)
        record({name: x for name, x in ours.items() if name not in going} | new)


def _refuse_other_files(folder: Path, kind: str | None) -> None:
    target = folder.resolve()
    names = sorted(os.listdir(target)) if target.exists() else []
    others = [x for x in names if not (_BROWSER_FILE.fullmatch(x) or _DRAFT.fullmatch(x))]
    if others and _manifest(target, kind) is None:
        problem = f"it already holds other files ({listing(others, 4)})."
        raise _unwritable(folder, problem, "Choose a new or empty folder.")


@contextmanager
def _locked(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Keep other runs from a folder until done, or until killed. Gives whether the lock is held.

    Some network disks cannot lock a file, and results are written there all the same.
    """
    file = folder.with_name(f".{folder.name.removeprefix('.')}{_LOCK}")
    # Colleagues may share the folder, and a soft lock could outlive a killed run.
    lock = FileLock(file, mode=0o666, blocking=wait, fallback_to_soft=False)
    is_taken = False
    try:
        lock.acquire()
    except OSError as fault:
        is_taken = isinstance(fault, Timeout)
    try:
        yield lock.is_locked
    finally:
        # The file goes while it is still locked, and filelock gives a waiting run a new one.
        if not is_taken:
            with suppress(OSError):
                file.unlink()
        lock.release()


@contextmanager
def _drafting(target: Path) -> Iterator[Path]:
    """Give a hidden folder beside the target, which is locked to show that it is in use."""
    _recover_from_kills(target)
    draft = _draft_name(target)
    with _locked(draft):
        draft.mkdir()
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _draft_name(target: Path) -> Path:
    return target.with_name(f".{target.name}.draft-{uuid.uuid4().hex[:8]}")


def _recover_from_kills(target: Path) -> None:
    """Clear away the drafts of killed runs, and put back results that one had moved aside."""
    for name in {name.removesuffix(_LOCK) for name in os.listdir(target.parent)}:
        match = _DRAFT.fullmatch(name)
        if not match or match["target"] != target.name:
            continue
        draft = target.with_name(name)
        with _locked(draft, wait=False) as is_abandoned:
            if not is_abandoned:
                continue
            earlier = _earlier_name(target, draft)
            if draft.exists() and earlier.exists() and not target.exists():
                earlier.rename(target)
            shutil.rmtree(draft, ignore_errors=True)


def _replace(target: Path, draft: Path, kind: str | None) -> None:
    """Swap the draft and the target, having given the draft the user's files."""
    if not target.exists():
        retried(draft.rename, target)
        return
    _keep_users_files(target, draft, kind)
    # A kill from here on leaves the earlier results whole, under a name that says what they are.
    earlier = _earlier_name(target, draft)
    try:
        retried(target.rename, earlier)
        retried(draft.rename, target)
    except BaseException:
        if not target.exists():
            retried(earlier.rename, target)
        raise
    with suppress(OSError):  # The new results are in place, whatever becomes of the old.
        earlier.rename(draft)


def _earlier_name(target: Path, draft: Path) -> Path:
    """Where the target waits while this draft takes its place."""
    token = draft.name.rpartition("-")[2]
    return target.with_name(f"{target.name}.earlier-{token}")


def _keep_users_files(target: Path, draft: Path, kind: str | None) -> None:
    """Put in the draft each file that the user added to the target, or edited there."""
    ours = _manifest(target, kind) or {}
    # Office's marks of an open file would outlive it, and cannot always be copied.
    present = {x for x in _contents(target) - {_MANIFEST} if not Path(x).name.startswith("~$")}
    for name in sorted(present - ours.keys()):
        if (draft / name).is_dir() and _is_folder(target / name):
            continue
        if os.path.lexists(draft / name):
            raise _in_the_way(target / name)
        _link_or_copy(target / name, draft / name)
    for name in sorted(present & ours.keys()):
        if _is_edited(target, name, ours):
            _link_or_copy(target / name, _edited_name(draft / name))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _contents(folder: Path) -> set[str]:
    """The files and empty folders within a folder, but for drafts and locks."""
    names = set()
    for path in folder.iterdir():
        if _DRAFT.fullmatch(path.name) or path.name.endswith(_LOCK):
            continue
        inner = _contents(path) if _is_folder(path) else set()
        names |= {f"{path.name}/{name}" for name in inner} or {path.name}
    return names


def _hash(file: Path) -> str | None:
    if file.is_symlink() or not file.is_file():
        return None
    with retried(file.open, "rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _hashes(folder: Path) -> dict[str, str | None]:
    return {name: _hash(folder / name) for name in _contents(folder)}


def _manifest(folder: Path, kind: str | None) -> dict[str, str | None] | None:
    """The hash of each file of an earlier result of this kind. None if there is no such result."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        if kind is not None and manifest["kind"] == kind:
            files = manifest["files"]
            return files if isinstance(files, dict) else dict.fromkeys(files)
    return None


def _write_manifest(folder: Path, kind: str, hashes: Mapping[str, str | None]) -> None:
    manifest = {"kind": kind, "files": dict(sorted(hashes.items()))}
    (folder / _MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")


def _is_edited(folder: Path, name: str, hashes: Mapping[str, str | None]) -> bool:
    return hashes[name] is not None and _hash(folder / name) != hashes[name]


def _in_the_way(file: Path) -> OSError:
    return FileExistsError(f"{file} is in the way, and ispm did not write it")


def _edited_name(file: Path) -> Path:
    """A free name for a file of ours that someone has edited, which makes it theirs."""
    while True:
        file = file.with_suffix(f".edited{file.suffix}")
        if not os.path.lexists(file):
            return file


def _link_or_copy(old: Path, new: Path) -> None:
    new.parent.mkdir(parents=True, exist_ok=True)
    if _is_folder(old):
        new.mkdir()
        return
    try:
        os.link(old, new, follow_symlinks=False)  # It takes no room, and stays the same file.
    except (OSError, NotImplementedError):
        retried(shutil.copy2, old, new, follow_symlinks=False)
