"""The keys of a spec that say how results are shown, and have no part in the model."""

import copy

from ispm.spec.document.overrides import Tree, value_at

_SHOWN = ("label", "display_unit", "display_factor")
_OF_ENTRIES = {"outputs": _SHOWN, "fleets": _SHOWN, "observations": (*_SHOWN, "unit")}
COORDINATES = ("longitude", "latitude")


def without_display(tree: Tree) -> Tree:
    """A spec without those keys, so that a change of label does not make it another model."""
    tree = copy.deepcopy(tree)
    for section, keys in _OF_ENTRIES.items():
        for entry in tree.get(section, {}).values():
            for key in keys:
                entry.pop(key, None)
    for key in COORDINATES:
        (value_at(tree, ("axes", "area")) or {}).pop(key, None)
    if "recruitment_lag" in tree.get("roles", {}):
        del tree["roles"]["recruitment_lag"]
        if not tree["roles"]:
            del tree["roles"]
    return tree


def display_settings(tree: Tree) -> Tree:
    """What a spec says of how to show its outputs, fleets and data sets. A study keeps a copy."""
    kept = {"outputs": _SHOWN, "fleets": (*_SHOWN, "catch_in")}
    kept["observations"] = (*_OF_ENTRIES["observations"], "kind")
    settings = {
        section: {
            name: {key: entry[key] for key in keys if key in entry}
            for name, entry in tree.get(section, {}).items()
        }
        for section, keys in kept.items()
    }
    roles = tree.get("roles", {})
    return {**settings, "roles": {x: roles[x] for x in ("status", "catch_unit") if x in roles}}


def fleet_unit(catch_in: str, catch_unit: str | None) -> str:
    """The unit of a fleet's catch, as far as the spec states it."""
    return catch_unit or ("animals" if catch_in == "numbers" else "")
