"""A saved trace stands in only for the very program that made it."""

import jax
import numpy as np
import pytest

from ispm.numerics.compilation import Program
from ispm.runs.runtime import choose_devices


@pytest.fixture
def cache(tmp_path):
    choose_devices("cpu")
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_only_a_whole_trace_of_the_same_program_is_used(cache):
    traces = []

    def power(exponent, arguments, x):
        traces.append(exponent)
        return {"y": arguments["scale"] * x**exponent}

    def run(exponent, x):
        return Program(power)(exponent, {"scale": np.float64(2)}, np.array(x))["y"].tolist()

    assert [run(2, [3.0]), run(2, [4.0]), run(3, [3.0]), run(2, [1.0, 2.0])] == [
        [18],
        [32],
        [54],
        [2, 8],
    ]
    assert traces == [2, 3, 2]
    for file in cache.glob("trace-*"):
        file.write_bytes(file.read_bytes()[:-1])
    assert run(2, [3.0]) == [18]
    assert len(traces) == 4
