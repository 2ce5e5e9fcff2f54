"""Read TOML as people save it, within the limits on its size."""

import hashlib
import json
import re
import tomllib
from pathlib import Path

from ispm import input_limits
from ispm.errors import InputError
from ispm.spec.document.overrides import Tree, check_depth
from ispm.tables.files import read_bytes
from ispm.tables.text import decode

# tomllib takes memory as the square of the parts in a key.
_LONG_KEY = re.compile(r"(?:\.[^.,=\n]++){500}")
# It never backtracks, or a long line of accents would take hours.
_ACCENTED_KEY = re.compile(
    r"(?:^|[\[.{,])[ \t]*+[A-Za-z0-9_-]*+[^\W\x00-\x7f][\w-]*+[ \t]*+[=.\]]", re.MULTILINE
)
# A comment, a literal string, or a basic string, whose text is captured.
_STRING = re.compile(r"""#.*|'[^'\n]*+'?|"((?:[^"\\\n]|\\.)*+)"?""")
_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})')


def read_toml(path: Path, what: str) -> Tree:
    """The keys of a TOML file. `what` says in messages what the file is for."""
    try:
        text = decode(read_bytes(path, input_limits.TOML_BYTES), str(path))
    except OSError as fault:
        raise InputError(
            f"cannot read {path} ({fault.strerror}).",
            "Check the path.",
            code="unreadable",
            place=what,
        ) from None
    return parse_toml(re.sub("\r\n?", "\n", text).replace("\xa0", " "), str(path))


def stamp(tree: Tree) -> str:
    """A hash of a TOML file's keys and values, which its comments do not affect."""
    return hashlib.sha256(json.dumps(tree, default=str).encode()).hexdigest()


def parse_toml(text: str, name: str) -> Tree:
    """The keys of a TOML text, or an error with advice on the likely slip."""
    if _LONG_KEY.search(text):
        raise InputError(*input_limits.TOML_DEPTH.violation(), code="too_large", place=name)
    try:
        tree = tomllib.loads(text)
    except RecursionError:
        raise InputError(
            *input_limits.TOML_DEPTH.violation(), code="too_large", place=name
        ) from None
    except ValueError as fault:
        raise InputError(
            f"{name} is not valid TOML: {fault}.", _advice(text), code="unreadable", place=name
        ) from None
    check_depth(tree, name)
    return tree


def _advice(text: str) -> str:
    """The likely fix for a text that is not valid TOML."""
    if any("\\" in _ESCAPE.sub("", string) for string in _STRING.findall(text)):
        return "Write a path with / in place of \\."
    advice = "Words and formulas need quotes, and a key may appear only once."
    if re.search("^```|[\u2018\u2019\u201c\u201d]", text, re.MULTILINE):
        return f"{advice} Remove any lines of ```, and make curly quotes straight."
    if _ACCENTED_KEY.search(text):
        return f"{advice} A key with an accent needs quotes too."
    return advice
