"""The inverses of blocks, against NumPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from ispm.numerics.solvers import inverses_of


def test_inverses_are_right_where_rows_must_be_swapped():
    matrices = np.random.default_rng(0).normal(size=(2, 5, 7, 7))
    matrices[:, :, 0, 0] = 0
    assert_allclose(jax.jit(inverses_of)(matrices[0]), np.linalg.inv(matrices[0]), rtol=1e-10)
    assert_allclose(jax.vmap(inverses_of)(matrices), np.linalg.inv(matrices), rtol=1e-10)
