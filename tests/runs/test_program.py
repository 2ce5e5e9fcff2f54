import jax.numpy as jnp
import pytest

from ispm.numerics import compilation


def test_compiled_code_is_dropped_before_the_process_runs_out_of_regions(monkeypatch):
    if not compilation.mapped_share():
        pytest.skip("only Linux counts them")
    powers = compilation.Program(lambda power, _, x: jnp.sin(x) ** power)
    for power in range(1, 30):
        powers(power, None, 1.0)
    before = compilation.mapped_share()
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "mapped_share", lambda: 0.9)
        assert powers(30, None, 1.0) == pytest.approx(0.8414709848**30)
    assert compilation.mapped_share() < before
