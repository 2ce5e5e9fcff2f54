"""Keep traced programs, and the results of slow searches, on disk.

JAX's own cache saves compiling a program, but not tracing it.
"""

import hashlib
import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, TypeVar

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
    if _folder() is None:
        return function(static, *arguments)
    leaves, layout = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    text = re.sub(r" at 0x\w+>", ">", repr(static))  # Our own functions go by their names.
    # JAX's own choice is the accelerator, if there is one.
    platform = "cpu" if default_device().platform == "cpu" else jax.export.default_export_platform()

    def trace() -> bytes:
        flat = jax.jit(lambda *x: function(static, *jax.tree.unflatten(layout, x)))
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
        return bytes(jax.export.export(flat, platforms=[platform])(*shapes).serialize())

    saved = cached("trace", [platform, function.__qualname__, text, layout, types], trace)
    return jax.export.deserialize(bytearray(saved)).call(*leaves)


def cached(kind: Literal["trace", "search"], key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from the cache if this code has made it before.

    The `repr` of the key must tell it from anything that would be made otherwise.
    """
    if (folder := _folder()) is None:
        return make()
    file = folder / f"{kind}-{hashlib.sha256(repr([_environment(), key]).encode()).hexdigest()}"
    if (saved := _read(file)) is None:
        _write(file, saved := make())
        evict(folder)
    with suppress(OSError):
        os.utime(file)  # The entries that were used longest ago are the first to go.
    return saved


def _folder() -> Path | None:
    config: Any = jax.config
    return None if (folder := config.jax_compilation_cache_dir) is None else Path(folder)


def _read(file: Path) -> bytes | None:
    """A saved entry; None if it is missing or damaged."""
    with suppress(OSError):
        content = file.read_bytes()
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
            return content[_DIGEST_BYTES:]
    return None


def _write(file: Path, content: bytes) -> None:
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):  # A cache that is full or read-only only costs time.
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(file)
