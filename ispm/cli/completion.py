"""What the shell offers on a tab. It imports nothing that takes time."""

import glob
from pathlib import Path

from ispm.analyses import method_modules

_PACKAGE = Path(__file__).parents[1]


def spec_names(start: str) -> list[str]:
    """Bundled specs; or nothing, which leaves the shell to offer files, if any would do."""
    return [] if glob.glob(f"{glob.escape(start)}*") else bundled_names(start)


def bundled_names(start: str) -> list[str]:
    files = (
        x for home in (_PACKAGE, _PACKAGE.parent) for x in home.glob("model_specs/*/model.toml")
    )
    return sorted(file.parent.name for file in files if file.parent.name.startswith(start))


def method_names(start: str) -> list[str]:
    return [name for name in method_modules() if name.startswith(start)]
