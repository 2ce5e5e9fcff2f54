"""The solver of Baranov's equation, against closed forms, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import exprel, gammainc

from ispm.dynamics.catch_equation import CatchEquation, mean_survival, solve
from ispm.fields.field import Field
from tests.support import differences

# Invented: two areas and three length bins, fished by two fleets that discard small animals.
BIOMASS = np.array([[900.0, 500.0, 200.0], [100.0, 300.0, 50.0]])
LANDED = np.array([[0.0, 0.7, 1.0], [0.5, 1.0, 0.3]])
DEAD = LANDED + np.array([[0.1, 0.05, 0.0], [0.2, 0.0, 0.0]])


def equation_of(catch, natural=0.2, biomass=BIOMASS, landed=LANDED, dead=DEAD, limit=20.0):
    """The catch is by fleet and area, the biomass by area and length, and the rest by fleet."""
    return CatchEquation(
        base=Field(jnp.asarray(natural)),
        dead=[Field(jnp.asarray(x), ("length",)) for x in dead],
        available=[Field(jnp.asarray(biomass * x[None, :]), ("area", "length")) for x in landed],
        catch=list(jnp.asarray(catch)),
        limit=jnp.asarray(limit),
    )


@jax.jit
def fishing_mortality(equation):
    return jnp.stack([rate.values for rate in equation.rates(solve(equation))])


def baranov(rates, natural=0.2, landed=LANDED, dead=DEAD):
    """The catch by fleet and area that these fishing mortalities take."""
    z = natural + np.einsum("fa,fl->al", rates, dead)
    return rates * np.einsum("fl,al->fa", landed, BIOMASS * exprel(-z))


def test_with_no_other_deaths_f_is_minus_the_log_of_the_share_left():
    shares, whole = np.array([1e-9, 1e-4, 0.01, 0.5, 0.9, 0.999]), np.ones((1, 1))
    equation = equation_of([1000 * shares], 0.0, np.full((6, 1), 1000.0), whole, whole)
    assert_allclose(fishing_mortality(equation)[0], -np.log1p(-shares), rtol=1e-9)


@pytest.mark.parametrize("share", [1e-6, 0.3, 0.85])
def test_one_fleet_agrees_with_brents_method(share):
    gear = {"landed": LANDED[:1], "dead": DEAD[:1]}
    catch = share * BIOMASS[:, 1:].sum(axis=1)

    def excess(rate, area):
        return baranov(np.full((1, 2), rate), **gear)[0, area] - catch[area]

    expected = [brentq(excess, 0, 20, args=(area,), xtol=1e-18) for area in range(2)]
    assert_allclose(fishing_mortality(equation_of([catch], **gear))[0], expected, rtol=1e-9)


@pytest.mark.parametrize("natural", [0.0, 0.2, 3.0])
@pytest.mark.parametrize(
    "rates",
    [[[0.3, 0.1], [0.2, 0.6]], [[4.0, 1e-7], [2.5, 3.0]], [[0.5, 0.0], [0.0, 0.0]]],
    ids=["moderate", "extreme", "idle"],
)
def test_competing_fleets_recover_the_rates_that_took_their_catches(rates, natural):
    equation = equation_of(baranov(np.array(rates), natural), natural)
    assert_allclose(fishing_mortality(equation), rates, rtol=1e-9)
    assert not np.any(equation.shortfall(solve(equation)))


def test_a_catch_that_the_stock_cannot_supply_is_reported_as_a_shortfall():
    catch = np.array([[5000.0, 50.0], [100.0, 50.0]])
    equation = equation_of(catch, limit=3.0)
    rates, shortfall = np.array(fishing_mortality(equation)), equation.shortfall(solve(equation))
    assert 3 < rates[0, 0] < 10
    assert_allclose(shortfall, np.log(catch / baranov(rates)), atol=1e-9)
    assert np.count_nonzero(shortfall) == 1


def test_an_empty_area_has_a_root_and_leaves_the_other_alone():
    rates = np.array([[0.3, 0.1], [0.2, 0.6]])
    found = fishing_mortality(equation_of(baranov(rates), biomass=BIOMASS * [[1], [0]]))
    assert np.isfinite(found).all()
    assert_allclose(found[:, 0], rates[:, 0], rtol=1e-9)


@pytest.mark.parametrize("limit", [20.0, 0.25], ids=["supplied", "short"])
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_agree_with_differences(derivative, limit):
    catch = baranov(np.array([[0.3, 0.1], [0.2, 0.6]]))

    @jax.jit
    def rates(x):
        equation = equation_of(x[0] * catch, x[1], x[2] * BIOMASS, dead=x[3] * DEAD, limit=limit)
        return fishing_mortality(equation).ravel()

    x = np.array([1.0, 0.2, 1.0, 1.0])
    assert_allclose(derivative(rates)(x).T, differences(rates, x), rtol=1e-7)


@pytest.mark.parametrize("z", [0.0, 1e-9, 0.999e-3, 1.001e-3, 0.5, 40.0])
def test_mean_survival_and_its_slope_are_exact_on_both_sides_of_the_series(z):
    value, slope = jax.value_and_grad(lambda z: mean_survival(z, jnp.exp(-z)))(jnp.asarray(z))
    assert float(value) == pytest.approx(exprel(-z), rel=1e-12)
    assert float(slope) == pytest.approx(-gammainc(2, z) / z**2 if z else -0.5, rel=1e-9)
