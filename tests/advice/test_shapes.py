"""The other tests of advice run with its named shapes checked."""

import numpy as np
import pytest

from ispm.advice.operating_model import allocation
from ispm.advice.plan.regions import Regions

WHOLE = Regions(("all",), np.ones((1, 2)))


def test_arrays_of_the_named_shapes_pass():
    rate = allocation.mean_rate(np.full((3, 4, 5, 2), 0.01), np.ones((3, 2)), WHOLE)
    np.testing.assert_allclose(rate, np.full((3, 1), 4 * 5 * 0.01))


def test_an_axis_that_would_broadcast_silently_is_caught():
    with pytest.raises(AssertionError, match="mean_rate: 'weights' should be"):
        allocation.mean_rate(np.full((3, 4, 5, 1), 0.01), np.ones((3, 2)), WHOLE)
