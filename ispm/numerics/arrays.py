"""Let one function serve NumPy and JAX arrays.

Inputs are validated on NumPy, which compiles nothing, by the code that JAX later traces.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from numpy.typing import NDArray

Values: TypeAlias = Any
"""A number, a NumPy array or a JAX array."""

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


def namespace(*arrays: Values) -> Any:
    """`jax.numpy` if any argument belongs to JAX, otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special(*arrays: Values) -> Any:
    """The special functions that go with `namespace`."""
    return jax.scipy.special if namespace(*arrays) is jnp else scipy.special


def ratio(top: Floats, bottom: Floats, otherwise: float | Floats = 0.0) -> Floats:
    """`top / bottom` where `bottom` is above 0, and elsewhere `otherwise`."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)
