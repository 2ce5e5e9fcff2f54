"""Read a TOML file other than a spec, with overrides, and validate it."""

from pathlib import Path
from typing import TypeVar

from ispm.spec import layers
from ispm.spec.document import Overrides
from ispm.spec.schema import Section
from ispm.spec.toml_files import read_toml
from ispm.spec.validation import validated_as

Kind = TypeVar("Kind", bound=Section)


def read_settings(kind: type[Kind], file: Path | None, overrides: Overrides) -> Kind:
    tree = read_toml(file, "The settings") if file else {}
    origins: dict[layers.Key, str] = {(): str(file) if file else "The settings"}
    for key, value in overrides:
        parts = tuple(key.split(".")) if isinstance(key, str) else key
        layers.merge(tree, layers.nested(parts, value))
        origins[parts] = f"--set {'.'.join(parts)}"
    return validated_as(kind, tree, origins)
