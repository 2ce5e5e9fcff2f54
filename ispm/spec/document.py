"""A spec with its overrides applied, and the contents of every file that it names."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import tomli_w
from pydantic import ValidationError

from ispm.errors import InputError, choices
from ispm.spec import layers, schema
from ispm.spec.layers import Key, Tree
from ispm.tables.files import SIMULATED_MARK
from ispm.tables.sheet import InputFile

"""Observations in a folder that holds this file are simulated, and their runs say so."""

Overrides = Iterable[tuple[str | Key, object]]

_DEEPEST_EXTENDS = 20
_FOLDER = "<folder>"

Kind = TypeVar("Kind", bound=schema.Section)


@dataclass(frozen=True)
class Document:
    """All that a model is built from.

    Attributes:
        tree: The spec, whose `file` keys are keys of `files`.
        origins: Which file or override set each key.
    """

    name: str
    tree: Tree
    files: Mapping[str, InputFile]
    simulated: bool
    origins: Mapping[Key, str] = field(default_factory=dict)

    def validated(self) -> schema.Spec:
        return _validate(self.tree, self.origins)

    def place(self, key: str) -> str:
        """Where a key was set, for a message."""
        return _place(tuple(key.split(".")), self.origins)

    def toml(self) -> str:
        return tomli_w.dumps({**self.tree, "events": list(self.tree["events"].values())})

    @property
    def digest(self) -> str:
        hashes = {key: hashlib.sha256(file.content).hexdigest() for key, file in self.files.items()}
        content = [self.tree, list(self.tree["events"]), hashes]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def bundled_folder(name: str) -> Path:
    """A folder that comes with ispm, inside the package or beside it."""
    package = Path(__file__).parent.parent
    return next(p / name for p in (package, package.parent) if (p / name).is_dir())


def bundled_specs() -> dict[str, Path]:
    files = sorted(bundled_folder("model_specs").glob("*/model.toml"))
    return {file.parent.name: file.parent for file in files}


def find_spec(spec: str | os.PathLike[str], within: Path = Path()) -> Path:
    """The file that a path or a bundled name stands for."""
    path, bundled = within / spec, bundled_specs()
    for candidate in (path, path / "model.toml"):
        if os.path.isfile(candidate):
            return candidate
    if str(spec) in bundled:
        return bundled[str(spec)] / "model.toml"
    raise InputError(
        f"There is no spec at '{path}'. Give a .toml file, a folder that holds model.toml, or "
        f"the name of a bundled spec. {choices(spec, bundled)}"
    )


def load_document(path: Path, data: Path | None = None, overrides: Overrides = ()) -> Document:
    """Read a spec, those it extends, and its tables."""
    origins: dict[Key, str] = {(): str(path)}
    tree = _read_layers(path, data, origins, ())
    name = path.resolve().parent.name if path.name == "model.toml" else path.stem
    return _finish(Document(name, tree, {}, False, origins), path.parent, data, overrides)


def revise(
    document: Document, data: Path | None, overrides: Overrides, folder: Path = Path()
) -> Document:
    """A saved document, with overrides, and with its tables read afresh if `data` is given.

    Args:
        folder: What the paths in the overrides are relative to, if not to `data`.
    """
    tree = layers.in_full(document.tree, document.name)
    if data is not None:
        _note_folders(tree, Path(), data)
    simulated = document.simulated and data is None
    fresh = Document(document.name, tree, document.files, simulated, dict(document.origins))
    return _finish(fresh, folder, data, overrides)


def renew(document: Document, data: Path, overrides: Overrides) -> tuple[Document, list[str]]:
    """A saved document with those of its tables that a folder has, and the paths of the others."""
    tree, kept = layers.in_full(document.tree, document.name), {}
    for key, source in layers.sources(tree):
        if (data / source["file"]).is_file():
            source[_FOLDER] = str(data)
        else:
            kept[key] = source["file"]
    simulated = document.simulated and any(key[0] == "observations" for key in kept)
    fresh = Document(document.name, tree, document.files, simulated, dict(document.origins))
    return _finish(fresh, Path(), data, overrides), list(dict.fromkeys(kept.values()))


def _finish(document: Document, folder: Path, data: Path | None, overrides: Overrides) -> Document:
    if data is not None and not os.path.isdir(data):
        raise InputError(f"--data {data}: there is no such folder. Give the folder of the tables.")
    tree, origins = document.tree, dict(document.origins)
    for key, value in overrides:
        parts = tuple(key.split(".")) if isinstance(key, str) else key
        name = f"--set {'.'.join(parts)}"
        layer = layers.in_full(layers.nested(parts, value), name)
        _note_folders(layer, folder, data)
        before, tree = tree, _apply(tree, layer, name, origins)
        if json.dumps(before, default=str) == json.dumps(tree, default=str):
            raise _unchanged(name)
    _validate(tree, origins)

    files: dict[str, InputFile] = {}
    simulated = document.simulated
    for at, source in sorted(layers.sources(tree), key=lambda found: _FOLDER in found[1]):
        written = source["file"]
        if _FOLDER not in source:
            files[written] = document.files[written]
            continue
        root = Path(source.pop(_FOLDER))
        file = _read_file(root / written, _place((*at, "file"), origins), data)
        source["file"] = stored_name(written, file, files)
        files[source["file"]] = file
        if at[0] == "observations":
            simulated |= any(
                (x / SIMULATED_MARK).is_file() for x in (root, (root / written).parent)
            )
            _refuse_real_data(root / written, _place((*at, "file"), origins), data)
    return Document(document.name, tree, files, simulated, origins)


def _refuse_real_data(path: Path, place: str, data: Path | None) -> None:
    """A path that leads out of a simulation's folder would give real data under its label."""
    if data is None or not (data / SIMULATED_MARK).is_file():
        return
    if not Path(os.path.abspath(path)).is_relative_to(os.path.abspath(data)):
        raise InputError(
            f"{place}: {path} is not among the simulated tables of --data {data}. Give that "
            "folder as the spec instead."
        )


def read_toml(path: Path, what: str) -> Tree:
    try:
        return layers.parse_toml(path.read_bytes().decode("utf-8-sig"), str(path))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except OSError as fault:
        raise InputError(
            f"{what}: cannot read {path} ({fault.strerror}). Check the path."
        ) from None


def _read_layers(
    path: Path, data: Path | None, origins: dict[Key, str], children: tuple[Path, ...]
) -> Tree:
    if path.resolve() in children or len(children) > _DEEPEST_EXTENDS:
        raise InputError(f"{path}, key 'extends': the specs extend each other in a circle.")
    layer = layers.in_full(read_toml(path, "The spec"), str(path))
    _note_folders(layer, path.parent, data)
    if "extends" not in layer:
        origins.update(dict.fromkeys(layers.keys_in(layer), str(path)))
        return layer
    try:
        parent = find_spec(str(layer.pop("extends")), path.parent)
    except InputError as fault:
        raise InputError(f"{path}, key 'extends': {fault}") from None
    base = _read_layers(parent, data, origins, (*children, path.resolve()))
    return _apply(base, layer, str(path), origins)


def _apply(base: Tree, layer: Tree, name: str, origins: dict[Key, str]) -> Tree:
    """Overlay a layer, refusing any entry in it that changes nothing."""
    result = layers.overlay(base, layer, name)
    origins.update({key: name for key in layers.keys_in(layer) if len(key) > 2})
    origins.update({key: name for key in layers.keys_in(layer) if _get(base, key) is None})
    for section, entries in layer.items():
        for entry in entries if isinstance(entries, dict) else ():
            origins[section, entry] = origins.get((section, entry), name)
            if not isinstance(entries[entry], dict):
                origins[section, entry] = name
    before, after = _meaning(base), _meaning(result)
    for key in layers.keys_in(layer):
        if (
            len(key) == 2
            and _get(before, key) is not None
            and _get(before, key) == _get(after, key)
        ):
            if key[0] == "events" and list(base["events"]) != list(result["events"]):
                continue
            raise _unchanged(_place(key, {(): name}))
    return result


class UnchangedError(InputError):
    """An override says what the spec already does."""


def _unchanged(place: str) -> InputError:
    return UnchangedError(
        f"{place}: it changes nothing, since the spec already says so. "
        "Check the value, or leave it out."
    )


def _meaning(tree: Tree) -> Tree:
    """A spec with its defaults filled in and its paths in full, to compare with another."""
    tree = layers.in_full(tree, "")
    for _, source in layers.sources(tree):
        source["file"] = os.path.abspath(Path(source.pop(_FOLDER, ""), source["file"]))
    try:
        return schema.Spec.model_validate(tree).model_dump(warnings=False)
    except ValidationError:
        return tree


def _get(tree: Any, key: Key) -> Any:
    for part in key:
        tree = tree.get(part) if isinstance(tree, dict) else None
    return tree


def _note_folders(layer: Tree, folder: Path, data: Path | None) -> None:
    for _, source in layers.sources(layer):
        beside_spec = data is None or source["file"].startswith("./")
        source[_FOLDER] = str(folder if beside_spec else data)


def _read_file(path: Path, place: str, data: Path | None) -> InputFile:
    try:
        return InputFile(str(path), path.read_bytes())
    except (OSError, ValueError) as fault:
        root = (
            "--data, or start with ./ to be beside the spec" if data else "the spec, or to --data"
        )
        reason = getattr(fault, "strerror", None) or fault
        raise InputError(
            f"{place}: cannot read {path} ({reason}). Paths are relative to {root}."
        ) from None


def stored_name(written: str, file: InputFile, files: Mapping[str, InputFile]) -> str:
    """A relative path for a file, under which the document can be saved and written out."""
    path = PurePosixPath(Path(written).as_posix())
    if Path(written).is_absolute() or ".." in path.parts:
        path = PurePosixPath("outside", path.name)
    while files.get(str(path), file).content != file.content:
        path = "other" / path
    return str(path)


def _place(key: Key, origins: Mapping[Key, str]) -> str:
    origin = next(origins[key[:n]] for n in range(len(key), -1, -1) if key[:n] in origins)
    dotted = ".".join(key)
    return origin if origin.startswith(f"--set {dotted}") else f"{origin}, key '{dotted}'"


def _validate(tree: Tree, origins: Mapping[Key, str]) -> schema.Spec:
    if tree.get("format") != schema.FORMAT:
        raise InputError(
            f"{_place(('format',), origins)}: this version of ispm reads format {schema.FORMAT}. "
            f"Start the spec with the line: format = {schema.FORMAT}"
        )
    plain = layers.in_full(tree, "")
    for _, source in layers.sources(plain):
        source.pop(_FOLDER, None)
    return validated_as(schema.Spec, plain, origins)


def validated_as(kind: type[Kind], tree: Tree, origins: Mapping[Key, str]) -> Kind:
    try:
        return kind.model_validate(tree)
    except ValidationError as faults:
        messages = [_message(dict(fault), tree, origins) for fault in faults.errors()[:10]]
        raise InputError("\n".join(messages)) from None


def _message(fault: dict[str, Any], tree: Tree, origins: Mapping[Key, str]) -> str:
    key = [part for part in fault["loc"] if isinstance(part, str) and not part.startswith("<")]
    if len(key) > 2 and key[2] == _get(tree, (*key[:2], "kind")):
        del key[2]
    context = fault.get("ctx", {})
    match fault["type"]:
        case "unknown_key":
            key, text = [*key, context["key"]], fault["msg"]
        case "missing":
            text = "it is missing. Add it."
        case "union_tag_not_found":
            key, text = [*key, "kind"], "it is missing. Add it."
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            key, text = [*key, "kind"], f"it is not a kind. {choices(context['tag'], kinds)}"
        case "model_type" | "dict_type" | "model_attributes_type":
            text = f"it should be a set of keys, written {{ key = value }}, not {fault['input']!r}."
        case _:
            said = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            text = f"{said}, but is {fault['input']!r}."
    return f"{_place(tuple(key), origins)}: {text}"
