"""Find a method by its name, and describe it."""

import json
from importlib import import_module

from ispm.analyses import method_modules
from ispm.analyses.framework.method import Method, Settings
from ispm.errors import InputError, choices
from ispm.option_names import override


def method_names() -> list[str]:
    """The names of all methods, in alphabetical order."""
    return list(method_modules())


def method_name(typed: str) -> str:
    """A method's name as the catalogue spells it, whatever its case and hyphens."""
    name = typed.replace("-", "_").lower()
    if name not in method_names():
        raise InputError(
            f"'{name}' is not a method.",
            choices(name, method_names(), most=60),
            code="unknown_name",
        )
    return name


def find_method(name: str) -> Method:
    """The method of this name, whose module is imported only now."""
    method: Method = import_module(method_modules()[method_name(name)]).METHOD
    return method


def describe(name: str) -> str:
    """The help text of a method: its tables and settings."""
    method = find_method(name)
    needed = len(method.tables) - method.optional
    lines = [f"{name}: {method.title}", "Tables, in order:"]
    for k, (role, columns) in enumerate(method.tables.items()):
        suffix = " (optional)" if k >= needed else ""
        lines.append(f"  {role}{suffix}: {columns}")
    lines.append(f"Settings, as {override('KEY', 'VALUE')}:")
    fields = method.settings.model_fields
    for key in sorted(fields, key=lambda x: x in Settings.model_fields):
        field_info = fields[key]
        default = (
            "needed"
            if field_info.is_required()
            else f"default {json.dumps(field_info.default, default=str)}"
        )
        shown = "" if field_info.default in (None, [], {}) else f" ({default})"
        lines.append(f"  {key}{shown}: {field_info.description}")
    return "\n".join(lines)
