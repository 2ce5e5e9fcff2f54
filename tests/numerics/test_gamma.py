"""The gamma distribution function, as it is differentiated."""

import jax

from ispm.numerics.gamma import gamma_cdf


def test_a_run_that_takes_no_gradient_leaves_out_the_costly_derivative():
    def cdf(mean):
        return gamma_cdf(3.0, mean, 1.5)

    assert "igamma_grad_a" in str(jax.make_jaxpr(jax.grad(cdf))(2.0))
    assert "igamma_grad_a" not in str(jax.make_jaxpr(lambda x: jax.vjp(cdf, x)[0])(2.0))
