"""Read a file of scenarios: named sets of overrides, and grids of them."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ispm.diagnostics.comparison import BASE
from ispm.errors import InputError, choices
from ispm.runs.file_names import name_clash, unusable_name
from ispm.spec.document.overrides import Key, Tree, as_overrides
from ispm.spec.document.toml_files import read_toml

Changes: TypeAlias = list[tuple[Key, Any]]

_KEYS = ("format", "scenarios", "grids")
_MOST_RUNS = 1000
_TAKEN = (BASE, "figures")


class Scenario(NamedTuple):
    """The overrides of one run, and the name of the grid that it is from, if any."""

    changes: Changes
    grid: str | None = None


def read_scenarios(path: Path) -> dict[str, Scenario]:
    """Each run in a file of scenarios, by a name that can be its folder's."""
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
        place = f"{path}, key 'format'"
        raise InputError("this version of ispm reads format 1.", code="unsupported", place=place)
    runs: dict[str, Scenario] = {}
    for name, scenario in itertools.islice(_runs(tree, path), _MOST_RUNS + 1):
        _check_name(name, [*_TAKEN, *runs], path)
        runs[name] = scenario
    if not 0 < len(runs) <= _MOST_RUNS:
        raise InputError(
            f"give from 1 to {_MOST_RUNS} runs, each as [scenarios.NAME].",
            code="too_large" if runs else "missing",
            place=path,
        )
    return runs


def _check_name(name: str, taken: list[str], path: Path) -> None:
    """Refuse a name that cannot be that of the run's folder."""
    reason = unusable_name(name) or name_clash(name, taken)
    if reason is None and not re.fullmatch(r"\w[\w-]*", name):
        reason = "it may hold only letters, digits, _ and (after the first) -"
    if reason is not None:
        raise InputError(
            f"a run cannot be called '{name}': {reason}.",
            "Choose another name, which will also be that of its folder.",
            place=path,
        )


def _runs(tree: Tree, path: Path) -> Iterator[tuple[str, Scenario]]:
    for name, changes in _entries(tree, "scenarios", path):
        yield name, Scenario(changes)
    for name, changes in _entries(tree, "grids", path):
        for key, values in changes:
            if not isinstance(values, list) or not values:
                raise InputError(
                    f"give a list of the values to try, not {json.dumps(values, default=str)}.",
                    place=f"{path}, key 'grids.{name}.{'.'.join(key)}'",
                )
        keys, lists = zip(*changes, strict=True)
        for number, values in enumerate(itertools.product(*lists), start=1):
            yield f"{name}_{number}", Scenario(list(zip(keys, values, strict=True)), name)


def _entries(tree: Tree, section: str, path: Path) -> Iterator[tuple[str, Changes]]:
    entries = tree.get(section, {})
    if not isinstance(entries, dict):
        raise InputError(f"write each as [{section}.NAME].", place=f"{path}, key '{section}'")
    for name, entry in entries.items():
        if not isinstance(entry, dict) or not entry:
            raise InputError(
                "it changes nothing.",
                f"Give keys of the spec under [{section}.{name}], as in parameters.M.start = 0.2.",
                code="no_effect",
                place=f"{path}, key '{section}.{name}'",
            )
        yield name, as_overrides(entry)
