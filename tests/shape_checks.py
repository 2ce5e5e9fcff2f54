"""Check the named shapes in the signatures of a package whenever a function is called."""

import functools
import importlib
import inspect
import pkgutil
from typing import get_args, get_origin

import jax
from jaxtyping import AbstractArray, jaxtyped


def has_shape(annotation):
    options = get_args(annotation) or [annotation]
    return isinstance(options[0], type) and issubclass(options[0], AbstractArray)


def conforms(value, annotation):
    if get_origin(annotation) is list:
        return all(isinstance(item, get_args(annotation)[0]) for item in value)
    return isinstance(value, annotation)


@functools.cache
def checked(function):
    """The function, made to refuse arrays of other shapes. An axis has one size in each call."""
    shapes = {name: x for name, x in function.__annotations__.items() if has_shape(x)}
    if not shapes:
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = {**signature.bind(*arguments, **keywords).arguments, "return": result}
        with jaxtyped("context"):
            for name in (x for x in shapes if x in values):
                assert conforms(values[name], shapes[name]), (
                    f"{function.__qualname__}: '{name}' should be {shapes[name]}, and has the "
                    f"shape {getattr(values[name], 'shape', None)}"
                )
        return result

    return call


def check_shapes(monkeypatch, package):
    """Put the checked version of each function and method wherever the package refers to it."""
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    for module in [importlib.import_module(x.name) for x in found]:
        classes = [
            x
            for x in vars(module).values()
            if isinstance(x, type) and x.__module__ == module.__name__
        ]
        for owner in (module, *classes):
            for name, value in list(vars(owner).items()):
                if inspect.isfunction(value) and checked(value) is not value:
                    monkeypatch.setattr(owner, name, checked(value))
                elif isinstance(value, jax.custom_jvp):
                    monkeypatch.setattr(value, "fun", checked(value.fun))
