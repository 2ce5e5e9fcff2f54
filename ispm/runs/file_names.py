"""Which names can be those of files and folders.

Windows is the strictest, and its rules apply everywhere, since results are passed between machines.
"""

import re
from collections.abc import Iterable

_DEVICE = re.compile(
    r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[0-9¹²³]) *(\..*)?", re.IGNORECASE
)
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]')
_MOST_BYTES = 255


def unusable_name(name: str) -> str | None:
    """Why no file or folder can have this name; None if one can."""
    if device := _DEVICE.fullmatch(name):
        return f"Windows keeps the name {device[1].upper()} for a device"
    if forbidden := _FORBIDDEN.search(name):
        return f"Windows allows no {forbidden[0]!r} in the name of a file"
    if name.endswith((".", " ")):
        return "Windows drops a dot or a space from the end of a name"
    if len(name.encode(errors="replace")) > _MOST_BYTES:
        return "it is too long to be the name of a file"
    return None


def name_clash(name: str, taken: Iterable[str]) -> str | None:
    """Why a name cannot stand in one folder with some others; None if it can."""
    for other in taken:
        if other == name:
            return "that name is taken"
        if other.lower() == name.lower():
            return f"Windows and macOS cannot tell it from '{other}'"
    return None
