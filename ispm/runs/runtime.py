"""Where compiled code runs, and where it is kept between runs."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (It loads the BLAS that JAX calls, which can then be limited.)
from threadpoolctl import threadpool_limits

from ispm.errors import InputError, choices
from ispm.numerics import disk_cache
from ispm.option_names import option

DEVICES = ("cpu", "gpu")


@cache
def _configure() -> None:
    """Make the settings that hold for the whole process. The manual's page on Python lists them."""
    config: Any = jax.config
    # Or JAX would take three quarters of every GPU's memory, even for work on the CPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Each thread then runs its own calls, so that Hessian columns use every core.
    config.update("jax_cpu_enable_async_dispatch", False)
    if config.jax_compilation_cache_dir is None:
        folder = disk_cache.default_folder()
        with suppress(OSError):  # A read-only home only costs time.
            folder.mkdir(parents=True, exist_ok=True)
            config.update("jax_compilation_cache_dir", str(folder))
    if config.jax_compilation_cache_dir is not None:
        disk_cache.remove_damaged(Path(config.jax_compilation_cache_dir))
        disk_cache.evict(Path(config.jax_compilation_cache_dir))


def require_64_bits() -> None:
    """Refuse to compute if other code in this process has switched JAX to 32-bit floats."""
    config: Any = jax.config
    if not config.jax_enable_x64:
        raise InputError(
            "JAX's 64-bit floats have been switched off in this process, and ispm's gradients "
            "and standard errors would be wrong without them.",
            "Switch them on with jax.config.update('jax_enable_x64', True), and call ispm outside "
            "any jax.enable_x64(False) block.",
            code="unsupported",
        )


def choose_devices(device: str) -> list[jax.Device]:
    """All the devices of a kind, with compiled code cached in the user's cache folder."""
    if device not in DEVICES:
        raise InputError(
            "it is not a device.",
            choices(device, DEVICES),
            code="unknown_name",
            place=option("device", device),
        )
    require_64_bits()
    _configure()
    try:
        return list(jax.local_devices(backend=device))
    except RuntimeError:
        raise InputError(
            "JAX finds no such device here.",
            f"Use {option('device', 'cpu')}; or, on Linux with an NVIDIA GPU, install ispm with "
            "its 'cuda' extra: pip install '.[cuda]'.",
            code="unavailable",
            place=option("device", device),
        ) from None


@contextmanager
def running_on(device: str) -> Iterator[list[jax.Device]]:
    """All the devices of a kind, the first of which takes whatever is not placed otherwise."""
    devices = choose_devices(device)
    with jax.default_device(devices[0]):
        yield devices


class _BlasLimit:
    """One limit for all threads: setting it scans the loaded libraries, which can deadlock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its others spin after each small solve, and take whole cores."""
    with _BLAS_LIMIT:
        yield
