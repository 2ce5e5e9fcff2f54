"""Where compiled code runs, and where it is kept between runs."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ispm.errors import InputError, choices

DEVICES = ("cpu", "gpu")


@cache
def _configure() -> None:
    config: Any = jax.config
    # Each thread then runs its own calls, so that Hessian columns use every core.
    config.update("jax_cpu_enable_async_dispatch", False)
    if config.jax_compilation_cache_dir is None:
        folder = Path(os.environ.get("ISPM_CACHE") or platformdirs.user_cache_path("ispm"))
        with suppress(OSError):  # A read-only home only costs time.
            folder.mkdir(parents=True, exist_ok=True)
            config.update("jax_compilation_cache_dir", str(folder))


def choose_device(device: str) -> jax.Device:
    """The device to run on, with compiled code cached in the user's cache folder."""
    if device not in DEVICES:
        raise InputError(f"--device {device}: it is not a device. {choices(device, DEVICES)}")
    _configure()
    try:
        return jax.devices(device)[0]
    except RuntimeError:
        raise InputError(
            f"--device {device}: JAX finds no such device here. Use --device cpu, or install "
            "JAX's CUDA build on a machine with an NVIDIA GPU."
        ) from None
