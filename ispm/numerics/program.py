"""Compile a function in the way that suits a model's many small operations."""

from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import Any, Generic, TypeVar

import jax
import jax.core

from ispm.numerics.traces import traced

Result = TypeVar("Result")

# Handing so small an operation to another thread or library costs more than it saves. The other
# cores are better spent on other columns of a Hessian. None of this affects a GPU.
_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@cache
def compiler_options() -> dict[str, Any]:
    """None, if this release of XLA does not know them all: they only save time."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS


class Program(Generic[Result]):
    """A function of what is static, some arguments and a point, compiled when it is called."""

    def __init__(self, function: Callable[[Any, Any, Any], Result]) -> None:
        self.function = function

    @cached_property
    def compiled(self) -> Any:
        @wraps(self.function)
        def saved(static: Any, arguments: Any, point: Any) -> Any:
            return traced(self.function, static, arguments, point)

        return jax.jit(saved, static_argnums=0, compiler_options=compiler_options())

    def __call__(self, static: Any, arguments: Any, point: Any) -> Result:
        # Only the outermost program may have options.
        is_inner = isinstance(point, jax.core.Tracer)
        result: Result = (self.function if is_inner else self.compiled)(static, arguments, point)
        return result
