"""Find a method by its name, and describe it."""

import json
from importlib import import_module

from ispm.analyses import method_modules
from ispm.analyses.framework.method import Method, Settings
from ispm.errors import InputError, choices


def method_names() -> list[str]:
    return list(method_modules())


def method_name(given: str) -> str:
    name = given.replace("-", "_").lower()
    if name not in method_names():
        raise InputError(f"'{name}' is not a method. {choices(name, method_names(), most=60)}")
    return name


def find_method(name: str) -> Method:
    method: Method = import_module(method_modules()[method_name(name)]).METHOD
    return method


def describe(name: str) -> str:
    """A method's tables and settings."""
    method = find_method(name)
    needed = len(method.tables) - method.optional
    lines = [f"{name}: {method.title}", "Tables, in order:"]
    for k, (role, columns) in enumerate(method.tables.items()):
        lines.append(f"  {role}{' (optional)' * (k >= needed)}: {columns}")
    lines.append("Settings, as --set KEY=VALUE:")
    fields = method.settings.model_fields
    for key in sorted(fields, key=lambda x: x in Settings.model_fields):
        about = fields[key]
        default = (
            "needed" if about.is_required() else f"default {json.dumps(about.default, default=str)}"
        )
        shown = "" if about.default in (None, [], {}) else f" ({default})"
        lines.append(f"  {key}{shown}: {about.description}")
    return "\n".join(lines)
