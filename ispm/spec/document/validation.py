"""Check keys against a schema, and say where each fault was written."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from ispm.errors import ErrorCode, InputError, Message, choices
from ispm.spec.document import schema
from ispm.spec.document.overrides import Key, Tree, place_in, value_at

Kind = TypeVar("Kind", bound=schema.SpecSection)


def place_of(key: Key, origins: Mapping[Key, str]) -> str:
    """The file or override that set a key, as a message gives it."""
    origin = next(origins[key[:n]] for n in range(len(key), -1, -1) if key[:n] in origins)
    return place_in(origin, key)


def validated_as(kind: type[Kind], tree: Tree, origins: Mapping[Key, str]) -> Kind:
    """The keys as an instance of a schema, or an error that lists the first ten faults."""
    try:
        return kind.model_validate(tree)
    except ValidationError as faults:
        messages = [_message(dict(fault), tree, origins) for fault in faults.errors()[:10]]
        raise InputError.of(messages) from None


def _written_key(location: Iterable[str | int], tree: Tree) -> list[str]:
    """A fault's key as it is written, without the tags that pydantic adds for unions."""
    key: list[str] = []
    is_past_tag = False  # A key may have the name of its section's kind.
    for part in location:
        if not isinstance(part, str) or part.startswith("<"):
            continue
        if part == "all" and not isinstance(value_at(tree, tuple(key)), dict):
            continue  # One value for all zones.
        is_past_tag = not is_past_tag and part == value_at(tree, (*key, "kind"))
        if not is_past_tag:
            key.append(part)
    return key


def _message(fault: dict[str, Any], tree: Tree, origins: Mapping[Key, str]) -> Message:
    key = _written_key(fault["loc"], tree)
    context = fault.get("ctx", {})
    code: ErrorCode = "invalid_value"
    fix = ""
    match fault["type"]:
        case "unknown_key":
            key.append(context["key"])
            code, problem, fix = "unknown_name", fault["msg"], context["fix"]
        case "missing":
            code, problem, fix = "missing", "it is missing.", "Add it."
        case "union_tag_not_found":
            key.append("kind")
            code, problem, fix = "missing", "it is missing.", "Add it."
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            key.append("kind")
            code, problem, fix = "unknown_name", "it is not a kind.", choices(context["tag"], kinds)
        case "model_type" | "dict_type" | "model_attributes_type":
            problem = (
                f"it should be a set of keys, written {{ key = value }}, not {fault['input']!r}."
            )
        case "value_error" if isinstance(fault["input"], dict):  # Of several keys together.
            problem = f"{context['error']}."
        case "value_error":
            problem = f"{context['error']}, but is {fault['input']!r}."
        case _:
            said = fault["msg"].replace("Input should", "it should")
            problem = f"{said}, but is {fault['input']!r}."
    return Message(code, problem, fix, place=place_of(tuple(key), origins))
