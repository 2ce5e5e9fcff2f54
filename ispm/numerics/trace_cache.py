"""Keep traced programs on disk. JAX's own cache saves compiling them, but not tracing them."""

import hashlib
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.export

from ispm.numerics.threads import default_device

Kind = TypeVar("Kind")

_DIGEST_BYTES = 32


@cache
def _release() -> str:
    """Any edit to the source could change a trace, whatever the version number says."""
    source = b"".join(x.read_bytes() for x in sorted(Path(__file__).parents[1].rglob("*.py")))
    libraries = [version(name) for name in ("jax", "jaxlib", "blackjax", "numpy", "scipy")]
    return f"{hashlib.sha256(source).hexdigest()} {libraries}"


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
    key = repr([_release(), platform, function.__qualname__, text, layout, types])
    file = Path(folder, f"trace-{hashlib.sha256(key.encode()).hexdigest()}")
    if (saved := _read(file)) is None:
        flat = jax.jit(lambda *x: function(static, *jax.tree.unflatten(layout, x)))
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
        saved = jax.export.export(flat, platforms=[platform])(*shapes).serialize()
        _write(file, saved)
    return jax.export.deserialize(saved).call(*leaves)


def _read(file: Path) -> bytearray | None:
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
