"""Check keys against a schema, and say where each fault was written."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from ispm.errors import InputError, choices
from ispm.spec.document import schema
from ispm.spec.document.overrides import Key, Tree, value_at

Kind = TypeVar("Kind", bound=schema.SpecSection)


def place_of(key: Key, origins: Mapping[Key, str]) -> str:
    """The file or override that set a key, as a message gives it."""
    origin = next(origins[key[:n]] for n in range(len(key), -1, -1) if key[:n] in origins)
    dotted = ".".join(key)
    return (
        origin if not key or origin.startswith(f"--set {dotted}") else f"{origin}, key '{dotted}'"
    )


def validated_as(kind: type[Kind], tree: Tree, origins: Mapping[Key, str]) -> Kind:
    """The keys as an instance of a schema, or an error that lists the first ten faults."""
    try:
        return kind.model_validate(tree)
    except ValidationError as faults:
        messages = [_message(dict(fault), tree, origins) for fault in faults.errors()[:10]]
        raise InputError("\n".join(messages)) from None


def _message(fault: dict[str, Any], tree: Tree, origins: Mapping[Key, str]) -> str:
    key = [part for part in fault["loc"] if isinstance(part, str) and not part.startswith("<")]
    if len(key) > 2 and key[2] == value_at(tree, (*key[:2], "kind")):
        del key[2]
    context = fault.get("ctx", {})
    match fault["type"]:
        case "unknown_key":
            key.append(context["key"])
            text = fault["msg"]
        case "missing":
            text = "it is missing. Add it."
        case "union_tag_not_found":
            key.append("kind")
            text = "it is missing. Add it."
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            key.append("kind")
            text = f"it is not a kind. {choices(context['tag'], kinds)}"
        case "model_type" | "dict_type" | "model_attributes_type":
            text = f"it should be a set of keys, written {{ key = value }}, not {fault['input']!r}."
        case "value_error" if isinstance(fault["input"], dict):  # Of several keys together.
            text = f"{fault['msg'].removeprefix('Value error, ')}."
        case _:
            said = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            text = f"{said}, but is {fault['input']!r}."
    return f"{place_of(tuple(key), origins)}: {text}"
