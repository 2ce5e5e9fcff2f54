"""Compile a function in the way that suits a model's many small operations."""

import gc
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jax.core
from jax import lax

from ispm.numerics.threads import default_device
from ispm.numerics.trace_cache import traced

Result = TypeVar("Result")

_DISABLED_PASSES = (
    # Handing so small an operation to another thread or library costs more than it saves, as does
    # splitting so short a sum. The other cores are better spent on other columns of a Hessian.
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    # Without the first, a barrier stops XLA from working an array out again within each kernel that
    # reads it. The second compiles a small loop as one kernel, and fails if it holds a barrier.
    "cse_barrier_expander",
    "small-while-loop-hoisting",
)
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_GPU_OPTIONS = {
    # Loops and branches join the CUDA graph, so that no turn of them waits on the host.
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE,CONDITIONAL,DYNAMIC_SLICE_FUSION"
    ),
    "xla_gpu_graph_min_graph_size": 1,
    # Trying out kernels for such small matrices takes longer than it saves.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    "xla_gpu_enable_triton_gemm": False,
}


def compiler_options() -> dict[str, Any]:
    """The options for XLA, on this thread's device."""
    return _options_on(default_device().platform)


@cache
def _options_on(platform: str) -> dict[str, Any]:
    """None if this release of XLA does not take them all, as they only save time."""
    options = _CPU_OPTIONS if platform == "cpu" else _GPU_OPTIONS

    def loop(x: jax.Array) -> Any:
        return lax.while_loop(lambda y: y < 1, lambda y: lax.optimization_barrier(y + 1), x)

    try:
        jax.jit(loop, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def mapped_share() -> float:
    """How many regions of memory this process has, over the most that Linux allows; else 0."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except OSError:
        return 0.0


def make_room(share: float = 0.6) -> None:
    """Drop all compiled code, if the process has over this share of the memory regions allowed.

    Each compiled kernel holds some, and XLA crashes when none is left.
    """
    if mapped_share() > share:
        jax.clear_caches()
        gc.collect()


class Program(Generic[Result]):
    """A function of what is static, some arguments and a point, compiled when it is called."""

    def __init__(self, function: Callable[[Any, Any, Any], Result]) -> None:
        self.function = function
        self._has_grown = False
        self._by_platform: dict[str, Any] = {}
        self.__module__ = function.__module__

    def __repr__(self) -> str:
        return f"<Program {self.__module__}.{self.function.__name__}>"

    def __reduce__(self) -> str:
        """Pickle it by name, so that it arrives in another process as the same program."""
        return self.function.__name__

    @property
    def compiled(self) -> Any:
        """The jitted function, with the options of this thread's device."""
        if (platform := default_device().platform) not in self._by_platform:
            self._by_platform.setdefault(platform, self._jitted())
        return self._by_platform[platform]

    def _jitted(self) -> Any:
        @wraps(self.function)
        def saved(static: Any, arguments: Any, point: Any) -> Any:
            self._has_grown = True
            return traced(self.function, static, arguments, point)

        return jax.jit(saved, static_argnums=0, compiler_options=compiler_options())

    def __call__(self, static: Any, arguments: Any, point: Any) -> Result:
        # Only the outermost program may have options.
        is_inner = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(point))
        result: Result = (self.function if is_inner else self.compiled)(static, arguments, point)
        if self._has_grown:
            self._has_grown = False
            make_room()
        return result
