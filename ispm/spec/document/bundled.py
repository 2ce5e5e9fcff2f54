"""Find a spec, on disk or among those that come with ispm."""

import os
from pathlib import Path

from ispm.errors import InputError, choices


def bundled_folder(name: str) -> Path:
    """A folder that comes with ispm, inside the package or beside it."""
    package = Path(__file__).parents[2]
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
