"""Where compiled code runs, and where it is kept between runs."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs
import scipy.linalg  # noqa: F401  (It loads the BLAS that JAX calls, which can then be limited.)
from threadpoolctl import threadpool_limits

from ispm.errors import InputError, choices
from ispm.option_names import option

DEVICES = ("cpu", "gpu")


@cache
def _configure() -> None:
    config: Any = jax.config
    # Or JAX would take three quarters of every GPU's memory, even for work on the CPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Each thread then runs its own calls, so that Hessian columns use every core.
    config.update("jax_cpu_enable_async_dispatch", False)
    if config.jax_compilation_cache_dir is None:
        folder = Path(os.environ.get("ISPM_CACHE") or platformdirs.user_cache_path("ispm"))
        with suppress(OSError):  # A read-only home only costs time.
            folder.mkdir(parents=True, exist_ok=True)
            config.update("jax_compilation_cache_dir", str(folder))


def choose_devices(device: str) -> list[jax.Device]:
    """All the devices of a kind, with compiled code cached in the user's cache folder."""
    if device not in DEVICES:
        raise InputError(
            "it is not a device.",
            choices(device, DEVICES),
            code="unknown_name",
            place=option("device", device),
        )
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
