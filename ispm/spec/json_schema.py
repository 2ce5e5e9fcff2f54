"""The JSON Schema of specs, for editors. Run this module to write it again."""

import json
from pathlib import Path
from typing import Any

from ispm.spec.document import schema

FILE = Path(__file__).parents[1] / "spec.schema.json"

_TEXT = {"type": "string"}
_TEXTS = {"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}


def json_schema() -> dict[str, Any]:
    """It takes a spec as it is written: with shorthands, and in part if it extends another."""
    whole: dict[str, Any] = _for_toml(schema.Spec.model_json_schema())
    keys = whole["properties"]
    kinds = whole["$defs"]
    labels = {"type": "array", "items": {"type": ["string", "number"]}}
    for section, short in (("axes", [_TEXT, labels]), ("tables", [_TEXT]), ("outputs", [_TEXT])):
        entry = keys[section]["additionalProperties"]
        keys[section]["additionalProperties"] = {"anyOf": [*short, entry]}
    for kind in kinds.values():
        properties = kind["properties"]
        if "data" in properties:
            properties["data"] = {"anyOf": [_TEXT, properties["data"]]}
        if {"name", "kind"} <= properties.keys():
            properties["before"] = _TEXT
    by_name = keys["events"]
    keys["events"] = {
        "anyOf": [{"type": "array", "items": by_name["additionalProperties"]}, by_name]
    }
    keys.update(format={"const": schema.FORMAT}, extends=_TEXT, remove=_TEXTS)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "An ispm model",
        "anyOf": [{"required": ["extends"]}, {"required": ["format", "axes", "events"]}],
        **whole,
    }


def _for_toml(part: Any) -> Any:
    """TOML has no null; a layer needs no key; and an unknown key is an error."""
    if isinstance(part, list):
        return [_for_toml(item) for item in part if item != {"type": "null"}]
    if not isinstance(part, dict):
        return part
    converted: dict[str, Any] = {}
    for key, value in part.items():
        if key in ("properties", "$defs"):
            converted[key] = {name: _for_toml(item) for name, item in value.items()}
        elif key == "default" and (value is None or isinstance(value, dict)):
            continue
        elif key not in ("title", "required", "discriminator"):
            converted["anyOf" if key == "oneOf" else key] = _for_toml(value)
    if "properties" in converted:
        converted["additionalProperties"] = False
    if len(converted.get("anyOf", ())) == 1:
        converted |= converted.pop("anyOf")[0]
    return converted


if __name__ == "__main__":
    FILE.write_text(json.dumps(json_schema(), indent=1) + "\n", encoding="utf-8")
