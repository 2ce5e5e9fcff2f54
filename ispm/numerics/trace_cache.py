"""Keep traced programs on disk. JAX's own cache saves compiling them, but not tracing them."""

import hashlib
import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.export
import jaxlib.version
import numpy as np
import scipy

from ispm.numerics.disk_cache import evict
from ispm.numerics.threads import default_device
from ispm.source_code import code_identity

Kind = TypeVar("Kind")

_DIGEST_BYTES = 32
_BLACKJAX = version("blackjax")
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


def _environment() -> list[object]:
    """All that a trace depends on besides its program: the code in memory, and JAX's settings."""
    libraries = [module.__version__ for module in (jax, jaxlib.version, np, scipy)]
    # BlackJAX is imported only when it is needed, so it may be as it was or as it is now.
    libraries += [_BLACKJAX, version("blackjax")]
    return [code_identity(), libraries, [getattr(jax.config, name) for name in _SETTINGS]]


def result(kind: type[Kind]) -> type[Kind]:
    """Let a saved program return this named tuple."""
    jax.export.register_namedtuple_serialization(kind, serialized_name=f"ispm.{kind.__name__}")
    return kind


def traced(function: Callable[..., Any], static: Any, *arguments: Any) -> Any:
    """`function(static, *arguments)`, from its saved trace if there is one.

    The `repr` of what is static must tell it from anything that would be traced otherwise.
    """
    config: Any = jax.config
    if (folder := config.jax_compilation_cache_dir) is None:
        return function(static, *arguments)
    leaves, layout = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    text = re.sub(r" at 0x\w+>", ">", repr(static))  # Our own functions go by their names.
    # JAX's own choice is the accelerator, if there is one.
    platform = "cpu" if default_device().platform == "cpu" else jax.export.default_export_platform()
    key = repr([_environment(), platform, function.__qualname__, text, layout, types])
    file = Path(folder, f"trace-{hashlib.sha256(key.encode()).hexdigest()}")
    if (saved := _read(file)) is None:
        flat = jax.jit(lambda *x: function(static, *jax.tree.unflatten(layout, x)))
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
        saved = jax.export.export(flat, platforms=[platform])(*shapes).serialize()
        _write(file, saved)
        evict(file.parent)
    with suppress(OSError):
        os.utime(file)  # The entries that were used longest ago are the first to go.
    return jax.export.deserialize(saved).call(*leaves)


def _read(file: Path) -> bytearray | None:
    """A saved trace; None if it is missing or damaged."""
    with suppress(OSError):
        content = file.read_bytes()
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
            return bytearray(content[_DIGEST_BYTES:])
    return None


def _write(file: Path, content: bytearray) -> None:
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):  # A cache that is full or read-only only costs time.
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(file)
