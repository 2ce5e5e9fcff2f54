"""A spec with its overrides applied, and the contents of every file that it names."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import tomli_w

from ispm import input_limits
from ispm.errors import InputError
from ispm.option_names import option
from ispm.spec.document import schema
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.display_keys import without_display
from ispm.spec.document.overrides import (
    Key,
    OverrideOrigin,
    Tree,
    expand_shorthands,
    keys_in,
    nested,
    overlay,
    sources,
    value_at,
)
from ispm.spec.document.table_files import (
    BESIDE,
    FOLDER,
    Data,
    Supplied,
    attach,
    note_folders,
    supply,
    with_frames,
)
from ispm.spec.document.toml_files import read_toml, stamp
from ispm.spec.document.validation import place_of, validated_as
from ispm.tables.files import SIMULATED_MARK, InputFile, is_table

Overrides = Iterable[tuple[str | Key, object]]


@dataclass(frozen=True)
class ResolvedSpec:
    """All that a model is built from.

    Attributes:
        tree: The spec, whose `file` keys are keys of `files`.
        origins: Which file or override set each key.
        specs: The `stamp` of each TOML file that it was read from, by its full path.
    """

    name: str
    tree: Tree
    files: Mapping[str, InputFile]
    simulated: bool
    origins: Mapping[Key, str] = field(default_factory=dict)
    specs: Mapping[str, str] = field(default_factory=dict)

    def validated(self) -> schema.Spec:
        """The spec, checked against the schema and with its defaults filled in."""
        return _validate(self.tree, self.origins)

    def place(self, key: str) -> str:
        """Where a key was set, for a message."""
        return place_of(tuple(key.split(".")), self.origins)

    def toml(self) -> str:
        """The spec as the text of one TOML file."""
        return tomli_w.dumps({**self.tree, "events": list(self.tree["events"].values())})

    def says_the_same_as(self, other: "ResolvedSpec") -> bool:
        """Whether two specs are equal once defaults are filled in, and files are their contents."""
        return self._meaning() == other._meaning()

    def _meaning(self) -> tuple[Tree, list[str]]:
        tree = without_display(self.validated().model_dump(warnings=False))
        for _, source in sources(tree):
            source["file"] = self.files[source["file"]].content
        return tree, list(tree["events"])

    @property
    def digest(self) -> str:
        """The hash of the spec and its tables, which a run reports as `input_hash`.

        Labels are left out, so that a fit which is only labelled anew keeps its studies.
        """
        hashes = {key: hashlib.sha256(file.content).hexdigest() for key, file in self.files.items()}
        content = [without_display(self.tree), list(self.tree["events"]), hashes]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def load_document(path: Path, data: Data = None, overrides: Overrides = ()) -> ResolvedSpec:
    """Read a spec, those it extends, and its tables."""
    origins: dict[Key, str] = {(): str(path)}
    specs: dict[str, str] = {}
    tree = _read_layers(path, data, origins, specs)
    name = path.resolve().parent.name if path.name == "model.toml" else path.stem
    return _finish(
        ResolvedSpec(name, tree, {}, False, origins, specs), path.parent, data, overrides
    )


def revise(
    document: ResolvedSpec,
    data: Data,
    overrides: Overrides,
    folder: Path = Path(),
    origin: str = "",
) -> ResolvedSpec:
    """A saved document, with overrides, and with its tables read afresh if `data` is given.

    Those that its spec kept beside itself stay as they were saved.

    Args:
        folder: What the paths in the overrides are relative to, if not to `data`.
        origin: The place that messages give for the overrides, if they came from a file.
    """
    tree = expand_shorthands(document.tree, document.name)
    if isinstance(data, Path):
        is_drawn = (data / SIMULATED_MARK).is_file()
        for key, source in sources(tree):
            if not source["file"].startswith(BESIDE) or (is_drawn and key[0] == "observations"):
                source[FOLDER] = str(data)
    return _finish(replace(document, tree=tree), folder, data, overrides, origin)


def renew(
    document: ResolvedSpec, data: Data, overrides: Overrides
) -> tuple[ResolvedSpec, list[str]]:
    """A saved document with those of its tables that `data` has, and the paths of the others."""
    tree = expand_shorthands(document.tree, document.name)
    if isinstance(data, Mapping):
        supply(tree, data)
        data = None
    for _, source in sources(tree):
        if data is not None and is_table(data / source["file"]):
            source[FOLDER] = str(data)
    kept = dict.fromkeys(_kept(tree).values())
    return _finish(replace(document, tree=tree), Path(), data, overrides), list(kept)


def _kept(tree: Tree) -> dict[Key, str]:
    """The paths of the tables that stay as they were saved."""
    return {
        key: source["file"]
        for key, source in sources(tree)
        if FOLDER not in source and not isinstance(source["file"], Supplied)
    }


def _finish(
    document: ResolvedSpec, folder: Path, data: Data, overrides: Overrides, origin: str = ""
) -> ResolvedSpec:
    """The spec with its overrides applied and its tables read."""
    if isinstance(data, Path) and not os.path.isdir(data):
        raise InputError(
            "there is no such folder.",
            "Give the folder of the tables.",
            code="unknown_name",
            place=option("data", data),
        )
    tree = document.tree
    origins = dict(document.origins)
    for key, value in overrides:
        parts = tuple(key.split(".")) if isinstance(key, str) else key
        name = origin or OverrideOrigin(parts)
        layer = expand_shorthands(nested(parts, with_frames(value, ".".join(parts))), name)
        note_folders(layer, folder, data)
        tree = _apply(tree, layer, name, origins)
    _validate(tree, origins)
    if isinstance(data, Mapping):
        supply(tree, data)
    keeps_label = data is None or any(key[0] == "observations" for key in _kept(tree))
    files, simulated = attach(tree, document.files, data, lambda key: place_of(key, origins))
    simulated |= document.simulated and keeps_label
    return replace(document, tree=tree, files=files, simulated=simulated, origins=origins)


def _read_layers(path: Path, data: Data, origins: dict[Key, str], specs: dict[str, str]) -> Tree:
    """A spec laid over those that it extends. `origins` and `specs` are filled in on the way."""
    if str(path.resolve()) in specs:
        raise InputError(
            "the specs extend each other in a circle.",
            code="conflict",
            place=f"{path}, key 'extends'",
        )
    input_limits.EXTENDS.check(len(specs) + 1, f"{origins[()]}, key 'extends'")
    written = read_toml(path, "The spec")
    specs[str(path.resolve())] = stamp(written)
    layer = expand_shorthands(written, str(path))
    note_folders(layer, path.parent, data)
    if "extends" not in layer:
        origins.update(dict.fromkeys(keys_in(layer), str(path)))
        return layer
    try:
        parent = find_spec(str(layer.pop("extends")), path.parent)
    except InputError as fault:
        raise fault.at(f"{path}, key 'extends'") from None
    return _apply(_read_layers(parent, data, origins, specs), layer, str(path), origins)


def _apply(base: Tree, layer: Tree, name: str, origins: dict[Key, str]) -> Tree:
    """The base with a layer laid over it, whose keys are noted in `origins`."""
    result = overlay(base, layer, name)
    origins.update({key: name for key in keys_in(layer) if len(key) > 2})
    origins.update({key: name for key in keys_in(layer) if value_at(base, key) is None})
    for section, entries in layer.items():
        for entry in entries if isinstance(entries, dict) else ():
            origins[section, entry] = origins.get((section, entry), name)
            if not isinstance(entries[entry], dict):
                origins[section, entry] = name
    return result


def _validate(tree: Tree, origins: Mapping[Key, str]) -> schema.Spec:
    if tree.get("format") != schema.FORMAT:
        raise InputError(
            f"this version of ispm reads format {schema.FORMAT}.",
            f"Start the spec with the line: format = {schema.FORMAT}",
            code="unsupported",
            place=place_of(("format",), origins),
        )
    plain = expand_shorthands(tree, "")
    for _, source in sources(plain):
        source.pop(FOLDER, None)
    return validated_as(schema.Spec, plain, origins)
