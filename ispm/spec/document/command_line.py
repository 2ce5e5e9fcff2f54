"""Read the KEY=VALUE of `--set`, whatever the shell has done to its quotes."""

import re
import tomllib

from ispm import input_limits
from ispm.errors import InputError
from ispm.option_names import override

_CLOSERS = {"[": "]", "{": "}", "(": ")"}
# Text in quotes is one token, so that the commas and brackets in it divide nothing.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def parse_setting(text: str) -> tuple[str, object]:
    """The key and the value. The value is TOML, in which words and formulas need no quotes."""
    if len(text) > 1 and text[0] == text[-1] == "'":  # cmd passes single quotes on.
        text = text[1:-1]
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(
            f"write KEY=VALUE, as in {override('parameters.M.start', 0.2)}.", place=override(text)
        )
    try:
        return key, _value(value, override(key), depth=0)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "the value is not valid TOML.",
            "Close its brackets, as in [area,sex] or {area=north}. If it has spaces, put the whole "
            "setting in double quotes.",
            code="unreadable",
            place=override(text),
        ) from None


def _value(text: str, place: str, depth: int) -> object:
    """The value that some text stands for. Raises ValueError if its brackets are wrong."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        input_limits.TOML_DEPTH.check(depth, place)
    if not text or (text[0] in "[{" and text[-1] != _CLOSERS[text[0]]):
        raise ValueError(text)
    if text[0] == "[":
        return [_value(item, place, depth + 1) for item in _items(text[1:-1])]
    if text[0] == "{":
        entries = [item.partition("=") for item in _items(text[1:-1])]
        table: dict[str, object] = {}
        for key, _, value in entries:
            _put(table, key.strip(), _value(value.strip(), place, depth + 1))
        return table
    return text


def _items(text: str) -> list[str]:
    """The parts of some text between the commas that are outside all brackets."""
    items = [""]
    closers: list[str] = []
    for token in _TOKEN.findall(text):
        if token in _CLOSERS:
            closers.append(_CLOSERS[token])
        elif token in _CLOSERS.values() and (not closers or closers.pop() != token):
            raise ValueError(text)
        if token == "," and not closers:
            items.append("")
        else:
            items[-1] += token
    if closers:
        raise ValueError(text)
    return [item.strip() for item in (items if items[-1].strip() else items[:-1])]


def _put(table: dict[str, object], key: str, value: object) -> None:
    """Set a key, which is nested if it has dots and is not a number or in quotes."""
    is_nested = re.fullmatch(r"[A-Za-z_]\w*(\.[\w-]+)+", key)
    *parents, last = key.split(".") if is_nested else [key.strip("'\"")]
    for parent in parents:
        inner = table.setdefault(parent, {})
        if not isinstance(inner, dict):
            raise ValueError(key)
        table = inner
    if not last or last in table:
        raise ValueError(key)
    table[last] = value
