"""Read a TOML file other than a spec, with overrides, and validate it."""

from pathlib import Path
from typing import TypeVar

from ispm.spec.document.document import Overrides
from ispm.spec.document.overrides import Key, OverrideOrigin, merge, nested
from ispm.spec.document.schema import SpecSection
from ispm.spec.document.toml_files import read_toml
from ispm.spec.document.validation import validated_as

Kind = TypeVar("Kind", bound=SpecSection)


def read_settings(
    kind: type[Kind], file: Path | None, overrides: Overrides, keys: Overrides = ()
) -> Kind:
    """The validated settings in a file, if there is one, with the overrides applied.

    Args:
        keys: Settings that were given in Python, in place of a file.
    """
    tree = read_toml(file, "The settings") if file else {}
    origins: dict[Key, str] = {(): str(file) if file else "The settings"}
    for changes, is_override in ((keys, False), (overrides, True)):
        for key, value in changes:
            parts = tuple(key.split(".")) if isinstance(key, str) else key
            merge(tree, nested(parts, value))
            if is_override:
                origins[parts] = OverrideOrigin(parts)
    return validated_as(kind, tree, origins)
