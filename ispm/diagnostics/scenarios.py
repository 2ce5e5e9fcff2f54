"""Read a file of scenarios: named sets of overrides, and grids of them."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ispm.diagnostics.comparison import BASE
from ispm.errors import InputError, choices
from ispm.spec.document.overrides import Key, Tree, as_overrides
from ispm.spec.document.toml_files import read_toml

Changes: TypeAlias = list[tuple[Key, Any]]

_KEYS = ("format", "scenarios", "grids")
_MOST_RUNS = 1000
_TAKEN = (BASE, "figures")


class Scenario(NamedTuple):
    changes: Changes
    grid: str | None = None


def read_scenarios(path: Path) -> dict[str, Scenario]:
    """Each run, by a name that can be its folder's."""
    tree = read_toml(path, "The scenarios")
    if unknown := [key for key in tree if key not in _KEYS]:
        key = unknown[0]
        raise InputError(
            "it is not a key here.",
            choices(key, _KEYS),
            code="unknown_name",
            place=f"{path}, key '{key}'",
        )
    if tree.get("format", 1) != 1:
        raise InputError("this version of ispm reads format 1.", place=f"{path}, key 'format'")
    runs: dict[str, Scenario] = {}
    for name, scenario in itertools.islice(_runs(tree, path), _MOST_RUNS + 1):
        if not re.fullmatch(r"\w[\w-]*", name) or name.lower() in (*_TAKEN, *map(str.lower, runs)):
            raise InputError(
                f"a run cannot be called '{name}'.",
                f"Use letters, digits, _ and -, and a name that is not '{BASE}' or another run's.",
                place=path,
            )
        runs[name] = scenario
    if not 0 < len(runs) <= _MOST_RUNS:
        raise InputError(f"give from 1 to {_MOST_RUNS} runs, each as [scenarios.NAME].", place=path)
    return runs


def _runs(tree: Tree, path: Path) -> Iterator[tuple[str, Scenario]]:
    for name, changes in _entries(tree, "scenarios", path):
        yield name, Scenario(changes)
    for name, changes in _entries(tree, "grids", path):
        for key, values in changes:
            if not isinstance(values, list) or not values:
                raise InputError(
                    f"{path}, key 'grids.{name}.{'.'.join(key)}': give a list of the values to "
                    f"try, not {json.dumps(values, default=str)}."
                )
        keys, lists = zip(*changes, strict=True)
        for number, values in enumerate(itertools.product(*lists), start=1):
            yield f"{name}_{number}", Scenario(list(zip(keys, values, strict=True)), name)


def _entries(tree: Tree, section: str, path: Path) -> Iterator[tuple[str, Changes]]:
    entries = tree.get(section, {})
    if not isinstance(entries, dict):
        raise InputError(f"write each as [{section}.NAME].", place=f"{path}, key '{section}'")
    for name, given in entries.items():
        if not isinstance(given, dict) or not given:
            raise InputError(
                f"{path}, key '{section}.{name}': it changes nothing.",
                f"Give keys of the spec under [{section}.{name}], as in parameters.M.start = 0.2.",
                code="no_effect",
            )
        yield name, as_overrides(given)
