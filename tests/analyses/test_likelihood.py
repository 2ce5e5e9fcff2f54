import jax.numpy as jnp
import numpy as np

from ispm.analyses.likelihood import Unknown, maximise


def test_a_normal_sample_has_its_closed_form():
    x, counts = np.array([3.0, 4.5, 5.0, 7.0, 9.5]), np.array([1, 2, 3, 2, 1])
    found = maximise(
        lambda p, x: jnp.log(p["sd"]) + ((x - p["mean"]) / p["sd"]) ** 2 / 2,
        {"sd": Unknown(10.0, log=True), "mean": Unknown(0.0)},
        x,
        counts=counts,
        derived=lambda p, _: {"doubled": 2 * p["mean"]},
    )
    mean, sd = np.repeat(x, counts).mean(), np.repeat(x, counts).std()
    assert found.failures == []
    values, errors = (
        [x[n] for n in ("mean", "sd", "doubled")] for x in (found.values, found.errors)
    )
    np.testing.assert_allclose(values, [mean, sd, 2 * mean], rtol=1e-5)
    np.testing.assert_allclose(errors, [sd / 3, sd / np.sqrt(18), 2 * sd / 3], rtol=1e-4)
