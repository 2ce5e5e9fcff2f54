"""Find the tables that a spec names, and hold each under a path that can be saved with it."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

import pandas as pd

from ispm.errors import InputError, choices
from ispm.option_names import option
from ispm.spec.document import overrides
from ispm.spec.document.overrides import Key, Tree
from ispm.tables.files import (
    SIMULATED_MARK,
    InputFile,
    TableSource,
    is_simulated,
    open_table,
    read_file,
    split_sheet,
)

Data: TypeAlias = Path | Mapping[str, TableSource] | None
"""The folder of a spec's tables, or some tables in place of its own."""

FOLDER = "<folder>"
"""The key, beside `file`, of where a table that is yet to be read will be found."""

BESIDE = "./"


class Supplied(str):
    """A path in a spec that carries its table, which is already read."""

    file: InputFile
    simulated: bool

    @staticmethod
    def of(table: TableSource, role: str, path: str | None = None) -> "Supplied":
        file = open_table(table, role)
        name = f"{BESIDE}frames/{hashlib.sha256(file.content).hexdigest()[:12]}.csv"
        supplied = Supplied(path or name)
        supplied.file = file
        supplied.simulated = is_simulated(table)
        return supplied


def with_frames(value: Any, key: str) -> Any:
    """An override's value, with each data frame made ready to stand for a file."""
    if isinstance(value, pd.DataFrame):
        return Supplied.of(value, key.removesuffix(".file"))
    if isinstance(value, dict):
        return {name: with_frames(item, f"{key}.{name}") for name, item in value.items()}
    return value


def supply(tree: Tree, tables: Mapping[str, TableSource]) -> None:
    """Put tables in place of a spec's own, each given by its name there or by its path."""
    sources = list(overrides.sources(tree))
    for name, table in tables.items():
        dotted = [x for key, x in sources if ".".join(key[:2]) == name]
        named = [x for key, x in sources if key[1] == name]
        at_path = [x for _, x in sources if os.path.normpath(x["file"]) == os.path.normpath(name)]
        if len({x["file"] for x in named}) > 1:
            both = " or ".join(".".join(key[:2]) for key, _ in sources if key[1] == name)
            raise InputError(
                f"'{name}' names more than one table.",
                f"Write {both}.",
                code="ambiguous",
                place="data",
            )
        if not (chosen := dotted or named or at_path):
            known = dict.fromkeys(key[1] for key, _ in sources)
            raise InputError(
                f"the spec reads no file for '{name}'.",
                choices(name, known),
                code="unknown_name",
                place="data",
            )
        for source in chosen:
            _join_sheet(source)
            source["file"] = Supplied.of(table, name, str(source["file"]))


def note_folders(layer: Tree, folder: Path, data: Data) -> None:
    """Record, beside each file that a layer names, the folder that its path starts from."""
    for _, source in overrides.sources(layer):
        is_moved = isinstance(data, Path) and not source["file"].startswith(BESIDE)
        source[FOLDER] = str(data if is_moved else folder)


def attach(
    tree: Tree, held: Mapping[str, InputFile], data: Data, place: Callable[[Key], str]
) -> tuple[dict[str, InputFile], bool]:
    """Read a spec's tables, and rewrite its paths as their keys. Also, whether any is simulated.

    Args:
        held: The tables that were saved with it.
    """
    files: dict[str, InputFile] = {}
    read: dict[Path, InputFile] = {}
    simulated = False
    folder = data if isinstance(data, Path) else None

    def is_new(source: Tree) -> bool:
        return FOLDER in source or isinstance(source["file"], Supplied)

    for at, source in sorted(overrides.sources(tree), key=lambda item: is_new(item[1])):
        where = place((*at, "file"))
        if not is_new(source):
            if "sheet" in source or source["file"] not in held:
                raise InputError(
                    "the run holds no such table.",
                    "Give its 'file' again.",
                    code="unknown_name",
                    place=where,
                )
            files[source["file"]] = held[source["file"]]
            continue
        root = Path(source.pop(FOLDER, ""))
        written = source["file"]
        if isinstance(written, Supplied):
            source.pop("sheet", None)
            file = written.file
            is_drawn = written.simulated
        else:
            _join_sheet(source)
            path = root / source["file"]
            file = read[path] = read.get(path) or _read(path, where, folder, root)
            is_drawn = is_simulated(path) or (root / SIMULATED_MARK).is_file()
            if at[0] == "observations":
                _refuse_real_data(path, where, folder)
        source["file"] = stored_name(source["file"], file, files)
        files[source["file"]] = file
        simulated |= is_drawn and at[0] == "observations"
    return files, simulated


def _join_sheet(source: Tree) -> None:
    if "sheet" in source:
        source["file"] = f"{split_sheet(source['file'])[0]}#{source.pop('sheet')}"


def _refuse_real_data(path: Path, place: str, data: Path | None) -> None:
    """Refuse a path that leads out of a simulation's folder.

    It would give real data that are labelled as simulated.
    """
    if data is None or not (data / SIMULATED_MARK).is_file():
        return
    if not Path(os.path.abspath(path)).is_relative_to(os.path.abspath(data)):
        raise InputError(
            f"{path} is not among the simulated tables of {option('data', data)}.",
            "Give that folder as the spec instead.",
            code="conflict",
            place=place,
        )


def _read(path: Path, place: str, data: Path | None, root: Path) -> InputFile:
    try:
        if os.path.exists(file := split_sheet(path)[0]) and not os.path.isfile(file):
            raise OSError(0, "it is not a file")  # A pipe or a device might never end.
        return read_file(path)
    except OSError as fault:
        to = (
            f"{option('data')}, or start with ./ to be beside the spec"
            if data
            else f"the spec, or to {option('data')}"
        )
        notes = root / "README.md"
        hint = f" {notes} may say where the tables come from." if os.path.isfile(notes) else ""
        raise InputError(
            f"cannot read {path} ({fault.strerror}).",
            f"Paths are relative to {to}.{hint}",
            code="unreadable",
            place=place,
        ) from None


def stored_name(written: str, file: InputFile, files: Mapping[str, InputFile]) -> str:
    """A relative path for a file, which starts with ./ if --data has no bearing on it."""
    path = PurePosixPath(Path(written).as_posix())
    start = BESIDE if written.startswith(BESIDE) or Path(written).is_absolute() else ""
    if Path(written).is_absolute() or ".." in path.parts:
        path = PurePosixPath("outside", path.name)
    while any(files.get(f"{x}{path}", file).content != file.content for x in ("", BESIDE)):
        path = "other" / path
    return f"{start}{path}"
