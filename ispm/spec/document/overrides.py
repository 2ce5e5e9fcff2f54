"""Lay one spec over another. `extends` and `--set` are both this."""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeAlias

from ispm import input_limits
from ispm.errors import InputError, choices
from ispm.option_names import override

Tree: TypeAlias = dict[str, Any]
Key: TypeAlias = tuple[str, ...]

DEFINITIONS = ("tables", "parameters", "quantities")

_PROSE = ("title", "description", "unit", "file", "sheet")


def check_depth(value: object, name: str, depth: int = 0) -> None:
    """Refuse keys or lists that are nested more deeply than the limit."""
    input_limits.TOML_DEPTH.check(depth, name)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            check_depth(item, name, depth + 1)


class OverrideOrigin(str):
    """The origin of a key that the caller overrode. Unlike a file's name, it names the key."""

    key: Key

    def __new__(cls, key: Key) -> Self:
        origin = super().__new__(cls, override(".".join(key)))
        origin.key = key
        return origin

    def __getnewargs__(self) -> tuple[Key]:  # type: ignore[override]
        return (self.key,)


def place_in(origin: str, key: Key) -> str:
    """A key in the file or override that set it, as a message gives it."""
    if not key or (isinstance(origin, OverrideOrigin) and origin.key[: len(key)] == key):
        return origin
    return f"{origin}, key '{'.'.join(key)}'"


def nested(key: Key, value: object) -> Tree:
    """A tree that holds one value, at a key of several parts."""
    for part in reversed(key):
        value = {part: value}
    assert isinstance(value, dict)
    check_depth(value, override(".".join(key[:3])))
    return value


def _entries(tree: Tree, section: str) -> Tree:
    entries = tree.get(section)
    return entries if isinstance(entries, dict) else {}


def expand_shorthands(tree: Tree, name: str) -> Tree:
    """Write out the shorthands, and key the events by name, so that layers can be merged."""
    tree = copy.deepcopy(tree)
    for section, key in (("axes", "file"), ("tables", "file"), ("outputs", "value")):
        entries = _entries(tree, section)
        entries.update({n: {key: x} for n, x in entries.items() if isinstance(x, str)})
    axes = _entries(tree, "axes")
    axes.update({n: {"labels": x} for n, x in axes.items() if isinstance(x, list)})
    for observation in _entries(tree, "observations").values():
        if isinstance(observation, dict) and isinstance(observation.get("data"), str):
            observation["data"] = {"file": observation["data"]}
    if isinstance(events := tree.get("events"), list):
        tree["events"] = {}
        for number, event in enumerate(events, start=1):
            label = event.get("name") if isinstance(event, dict) else None
            if not isinstance(label, str) or label in tree["events"]:
                raise InputError(
                    "it needs a 'name' that no other event has.",
                    code="missing",
                    place=f"{name}, event {number}",
                )
            tree["events"][label] = event
    for label, event in _entries(tree, "events").items():
        if isinstance(event, dict) and event.setdefault("name", label) != label:
            raise InputError(
                f"event '{label}' cannot be renamed.",
                "Remove it and add one.",
                code="conflict",
                place=name,
            )
    return tree


def sources(tree: Tree) -> Iterator[tuple[Key, Tree]]:
    """Each part of a spec that names a file, with its key."""
    named = {(s, n): x for s in ("axes", "tables") for n, x in _entries(tree, s).items()}
    data = {
        ("observations", n, "data"): x.get("data")
        for n, x in _entries(tree, "observations").items()
        if isinstance(x, dict)
    }
    for key, source in (*named.items(), *data.items()):
        if isinstance(source, dict) and isinstance(source.get("file"), str):
            yield key, source


def keys_in(tree: Mapping[str, Any], prefix: Key = ()) -> Iterator[Key]:
    """Each key of a tree, at every depth."""
    for key, value in tree.items():
        yield (*prefix, key)
        if isinstance(value, dict):
            yield from keys_in(value, (*prefix, key))


def words_in(value: object) -> set[str]:
    """The names that a spec or some settings use, in keys, labels and formulas."""
    if isinstance(value, dict):
        parts = [x for key, x in value.items() if not (key in _PROSE and isinstance(x, str))]
        return words_in([*value, *parts])
    if isinstance(value, list):
        return set().union(*map(words_in, value))
    return {value, *re.findall(r"\w+", value)} if isinstance(value, str) else set()


def overlay(base: Tree, layer: Tree, name: str) -> Tree:
    """The base, less what the layer removes, with the layer's keys laid over it."""
    result = copy.deepcopy(base)
    layer = copy.deepcopy(layer)
    removals = layer.pop("remove", [])
    for key in removals if isinstance(removals, list) else [removals]:
        _remove(result, str(key), name)
    for section in DEFINITIONS:
        for defined in _entries(layer, section):
            for other in set(DEFINITIONS) - {section}:
                _entries(result, other).pop(defined, None)
    places = {
        label: event.pop("before")
        for label, event in _entries(layer, "events").items()
        if isinstance(event, dict) and "before" in event
    }
    merge(result, layer)
    for label, later in places.items():
        order = [event for event in result["events"] if event != label]
        if later not in order:
            raise InputError(
                f"there is no other event '{later}'.",
                choices(later, order),
                code="unknown_name",
                place=place_in(name, ("events", label, "before")),
            )
        order.insert(order.index(later), label)
        result["events"] = {event: result["events"][event] for event in order}
    return result


def merge(base: Tree, layer: Tree) -> None:
    """Lay a layer's keys over the base, in place."""
    for key, value in layer.items():
        # A prior of another family replaces the old one rather than joining it.
        if isinstance(value, dict) and isinstance(base.get(key), dict) and key != "prior":
            merge(base[key], value)
        else:
            base[key] = value


def _remove(tree: Tree, key: str, name: str) -> None:
    *parents, last = key.split(".")
    for part in parents:
        tree = _entries(tree, part)
    if last not in tree:
        raise InputError(
            f"there is no '{key}'.",
            choices(last, tree),
            code="unknown_name",
            place=place_in(name, ("remove",)),
        )
    del tree[last]


def value_at(tree: Any, key: Key) -> Any:
    """The value at a key, or None if there is none."""
    for part in key:
        tree = tree.get(part) if isinstance(tree, dict) else None
    return tree


def leaves(tree: Tree, prefix: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Each key that holds a value rather than further keys."""
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, (*prefix, key))
        else:
            yield (*prefix, key), value


def as_overrides(tree: Tree) -> list[tuple[Key, Any]]:
    """Nested keys as `--set` would give them, with any removals first."""
    changes = [((*key[0].split("."), *key[1:]), value) for key, value in leaves(tree)]
    return sorted(changes, key=lambda change: change[0] != ("remove",))
