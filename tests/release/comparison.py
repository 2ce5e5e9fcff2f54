"""Compare a description of a release with one of today's code."""

import json
from pathlib import Path

HOME = Path(__file__).parent
ROOT = HOME.parent.parent
RELEASES = sorted(path.parent for path in HOME.glob("*/interface.json"))
REQUIRED = "(required)"


def read_json(file):
    return json.loads(file.read_text(encoding="utf-8"))


def breaking_changes(released, current, place=""):
    """A line for each thing of the release that is gone or altered. Additions are allowed.

    A mapping or a list must keep its members, and anything else must be equal. Only a list under
    the key REQUIRED is the other way about: it may shrink, and must not grow.
    """
    changes = []
    for key, old in released.items():
        here = f"{place} > {key}" if place else key
        if key not in current:
            changes.append(f"{here} is gone")
            continue
        new = current[key]
        if key == REQUIRED:
            changes += [f"{place} now requires {x}" for x in new if x not in old]
        elif isinstance(old, dict):
            changes += breaking_changes(old, new, here)
        elif isinstance(old, list):
            changes += [f"{here} has lost {x}" for x in old if x not in new]
        elif new != old:
            changes.append(f"{here} was {old}, and is now {new}")
    return changes
