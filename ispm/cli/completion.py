"""What the shell offers on a tab. It imports nothing that takes time."""

import glob

from ispm.analyses import method_modules
from ispm.spec.document.bundled import bundled_specs


def spec_names(start: str) -> list[str]:
    """The bundled specs that start so. It is empty if a file does, so the shell offers files."""
    return [] if glob.glob(f"{glob.escape(start)}*") else bundled_names(start)


def bundled_names(start: str) -> list[str]:
    """The bundled specs whose names begin with some text."""
    return [name for name in bundled_specs() if name.startswith(start)]


def method_names(start: str) -> list[str]:
    """The analyses whose names begin with some text."""
    return [name for name in method_modules() if name.startswith(start)]
