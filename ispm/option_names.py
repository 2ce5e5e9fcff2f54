"""Name an option in a message as its reader would type it: on the command line, or in Python."""

from collections.abc import Iterator
from contextlib import contextmanager

# Not a context variable, since the threads of a batch must see it too.
_is_command_line = False


@contextmanager
def command_line() -> Iterator[None]:
    """Within this, options are named by their flags."""
    global _is_command_line
    before = _is_command_line
    _is_command_line = True
    try:
        yield
    finally:
        _is_command_line = before


def option(name: str, value: object = None) -> str:
    """An option, with a value if one is given: `--last-year 2024`, or `last_year=2024`."""
    if _is_command_line:
        flag = f"--{name.replace('_', '-')}"
        value = " ".join(map(str, value)) if isinstance(value, list) else value
        return flag if value is None or value is True else f"{flag} {value}"
    return f"`{name}`" if value is None else f"{name}={_literal(value)}"


def override(key: str, value: object = None) -> str:
    """An override of a key: `--set by=area`, or `overrides={'by': 'area'}`."""
    if _is_command_line:
        return f"--set {key}" if value is None else f"--set {key}={value}"
    return f"overrides[{key!r}]" if value is None else f"overrides={{{key!r}: {_literal(value)}}}"


def by_interface(*, command: str, python: str) -> str:
    """One of two wordings, where the two differ by more than the name of an option."""
    return command if _is_command_line else python


def _literal(value: object) -> str:
    return repr(value) if isinstance(value, int | float | list) else repr(str(value))
