"""Describe how ispm is called: its functions, classes and commands, and the keys of its files."""

import ast
import dataclasses
import inspect
import json
import typing
from importlib import import_module

import typer

import ispm
from ispm.cli import app
from tests.release import internals
from tests.release.comparison import REQUIRED

Parameter = inspect.Parameter


def describe_interface():
    library = import_module("ispm.library")
    return {
        "ispm": {name: describe_object(getattr(ispm, name)) for name in ispm.__all__},
        "ispm.library": {name: describe_object(getattr(library, name)) for name in library.__all__},
        "formulas": {
            name: describe_formula_function(function)
            for name, function in internals.FORMULA_FUNCTIONS.items()
        },
        "commands": describe_commands(),
        "keys": {name: describe_keys(model) for name, model in internals.SCHEMAS.items()},
        "analyses": {name: describe_method(method) for name, method in internals.METHODS.items()},
    }


def describe_object(public):
    if not inspect.isclass(public):
        return describe_arguments(inspect.signature(public).parameters.values())
    if issubclass(public, Exception):
        return {"bases": [base.__name__ for base in public.__mro__[1:]]}
    names = set(dir(public))
    if dataclasses.is_dataclass(public):
        names |= {field.name for field in dataclasses.fields(public)}
    return {"attributes": sorted(name for name in names if not name.startswith("_"))}


def describe_arguments(parameters):
    """The ways in which each argument may be passed, and its default."""
    arguments = {REQUIRED: []}
    for position, parameter in enumerate(parameters):
        if parameter.kind is Parameter.VAR_KEYWORD:
            (options,) = typing.get_args(parameter.annotation)  # Unpack of a TypedDict.
            arguments |= {name: {"by_name": True} for name in options.__annotations__}
        elif parameter.kind is Parameter.VAR_POSITIONAL:
            arguments["*"] = {"position": position}
        else:
            argument = {}
            if parameter.kind is not Parameter.KEYWORD_ONLY:
                argument["position"] = position
            if parameter.kind is not Parameter.POSITIONAL_ONLY:
                argument["by_name"] = True
            if parameter.default is Parameter.empty:
                arguments[REQUIRED].append(parameter.name)
            else:
                argument["default"] = as_text(parameter.default)
            arguments[parameter.name] = argument
    return arguments


def describe_formula_function(function):
    """Its arguments as a formula gives them: less the first, which ispm supplies."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    # Some defaults are pieces of a formula.
    for i, parameter in enumerate(parameters):
        if isinstance(parameter.default, ast.AST):
            parameters[i] = parameter.replace(default=ast.unparse(parameter.default))
    return describe_arguments(parameters)


def as_text(default):
    """A default as JSON, in which 1 and 1.0 are the same, as are a tuple and a list."""
    text = json.dumps(default, default=str)
    return json.dumps(json.loads(text, parse_int=float))


def describe_commands():
    root = typer.main.get_command(app)
    commands = {"ispm": root} | {f"ispm {name}": x for name, x in root.commands.items()}
    return {name: describe_command(command) for name, command in commands.items()}


def describe_command(command):
    """Options by their flags, and arguments by their positions."""
    described = {REQUIRED: []}
    position = 0
    for parameter in command.params:
        if parameter.param_type_name == "option":
            names = [*parameter.opts, *parameter.secondary_opts]
            about = {"takes_a_value": not parameter.is_flag}
        else:
            position += 1
            names = [f"argument {position}"]
            about = {}
        if parameter.multiple or parameter.nargs == -1:
            about["repeats"] = True
        if parameter.required:
            described[REQUIRED].append(names[0])
        elif parameter.expose_value:
            about["default"] = as_text(parameter.default)
        described |= dict.fromkeys(names, about)
    return described


def describe_method(method):
    roles = list(method.tables)
    tables = {role: {"position": position} for position, role in enumerate(roles)}
    tables[REQUIRED] = roles[: len(roles) - method.optional]
    return {"(tables)": tables, **describe_keys(method.settings)}


def describe_keys(model):
    """Each key of a TOML file, by its dotted path: its types, choices and default.

    In a path, `*` is any name, `[]` an item of a list, and `(growth)` a table of that `kind`.
    """
    schema = model.model_json_schema()
    keys = {}

    def visit(part, path):
        if "$ref" in part:
            definition = schema["$defs"][part["$ref"].rpartition("/")[2]]
            part = definition | {key: x for key, x in part.items() if key != "$ref"}
        if kind := part.get("properties", {}).get("kind", {}).get("const"):
            path = f"{path}({kind})"
        key = keys.setdefault(path or "(top)", {})
        # A table's default is made of the defaults of its keys, which are each described.
        default = part.get("default", {})
        if not isinstance(default, dict) or (default and "properties" not in part):
            key["default"] = as_text(default)
        if types := types_of(part):
            key["types"] = sorted({*key.get("types", ()), *types})
        if choices := [part["const"]] if "const" in part else part.get("enum"):
            key["choices"] = [*key.get("choices", ()), *choices]
        if "properties" in part:
            key[REQUIRED] = part.get("required", [])
        for alternative in [*part.get("anyOf", ()), *part.get("oneOf", ())]:
            visit(alternative, path)
        for name, inner in part.get("properties", {}).items():
            visit(inner, f"{path}.{name}" if path else name)
        if isinstance(part.get("additionalProperties"), dict):
            visit(part["additionalProperties"], f"{path}.*")
        if "items" in part:
            visit(part["items"], f"{path}[]")

    visit(schema, "")
    return keys


def types_of(schema):
    """The TOML types that a JSON Schema allows."""
    types = schema.get("type", [])
    types = {types} if isinstance(types, str) else set(types)
    if "number" in types:
        types.add("integer")
    return types - {"null"}
