"""Find a spec, on disk or among those that come with ispm."""

import os
from importlib import resources
from pathlib import Path

from ispm.errors import InputError, choices


def bundled_folder(name: str) -> Path:
    """A folder of data that comes with ispm: `model_specs` or `examples`.

    An installed package holds these, and a checkout has them beside the package.
    """
    package = Path(str(resources.files("ispm")))
    return package / name if (package / name).is_dir() else package.parent / name


def bundled_specs() -> dict[str, Path]:
    """The folder of each spec that comes with ispm, by its name."""
    files = sorted(bundled_folder("model_specs").glob("*/model.toml"))
    return {file.parent.name: file.parent for file in files}


def find_spec(spec: str | os.PathLike[str], within: Path = Path()) -> Path:
    """The file that a path or a bundled name stands for."""
    path = within / spec
    bundled = bundled_specs()
    for candidate in (path, path / "model.toml"):
        if os.path.isfile(candidate):
            return candidate
    if str(spec) in bundled:
        return bundled[str(spec)] / "model.toml"
    raise InputError(
        f"There is no spec at '{path}'.",
        "Give a .toml file, a folder that holds model.toml, or the name of a bundled spec. "
        f"{choices(spec, bundled)}",
        code="unknown_name",
    )
