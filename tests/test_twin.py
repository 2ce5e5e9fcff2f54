"""A model with most features at once, against the same model in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests import twin
from tests.support import observed, output, problem_of
from tests.twin import AREAS


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return twin.write(tmp_path_factory.mktemp("twin"))


@pytest.fixture(scope="module")
def result(spec):
    return ispm.evaluate(spec)


@pytest.fixture(scope="module")
def expected():
    return twin.run(twin.START)


def by_region(x):
    """Add the zones and the total to an array by year and area."""
    return np.column_stack([x, x[:, :2].sum(1), x[:, 2], x.sum(1)])


def total(x):
    return x.reshape(6, 3, -1).sum(-1)


def test_numbers_in_every_cell(result, expected):
    numbers = output(result, "numbers", area=AREAS)
    assert_allclose(numbers, expected.history.end.reshape(numbers.shape), rtol=1e-9)


def test_fishing_mortality_of_every_fleet(result, expected):
    rates = output(result, "F", fleet=["pots", "nets", "sport"])
    assert_allclose(rates, expected.history.F, rtol=1e-9)
    assert not output(result, "F", fleet="survey").any()


@pytest.mark.parametrize(
    "name", ["landings", "discards", "cpue", "dives", "trawls", "sizes", "settlers"]
)
def test_predictions(result, expected, name):
    assert_allclose(observed(result, name), expected.predicted[name].ravel(), rtol=1e-9)


def test_components(result, expected):
    assert result.summary["components"] == pytest.approx(expected.components, rel=1e-9)
    assert result.objective == pytest.approx(sum(expected.components.values()), rel=1e-9)
    assert result.summary["warnings"] == []


def test_solved_sigma_and_residuals(result, expected):
    assert expected.sigma.min() == 2.5 < expected.sigma.max(), "one area should be on the floor"
    assert_allclose(observed(result, "cpue", "sigma"), expected.sigma.ravel(), rtol=1e-9)
    z = np.log(twin.CPUE / expected.predicted["cpue"]) / (twin.CPUE_CV * expected.sigma)
    assert_allclose(observed(result, "cpue", "residual"), z.ravel(), atol=1e-9)


def test_standard_outputs_by_area_zone_and_total(result, expected):
    h, weight, legal = expected.history, twin.WEIGHT[:, None], twin.LEGAL[:, None]
    catch = by_region(total(h.landed.sum((1, 2)) * weight))
    left = by_region(total(h.end[:, 1] * weight * legal))
    wanted = {
        "biomass": by_region(total(h.parts[:, 0] * weight)),
        "legal_biomass": by_region(total(h.parts[:, 0] * weight * legal)),
        "egg_production": by_region(total(h.parts[:, 1, :, :, 0] * twin.EGGS)),
        "recruits": by_region(expected.recruits[:6]),
        "deaths": by_region(total(h.deaths.sum(1))),
        "catch": catch,
        "harvest_rate": catch / (catch + left),
    }
    regions = result.series.query("quantity == 'catch'")["area"].unique().tolist()
    assert regions == [*AREAS, "west", "east", "all"]
    for name, values in wanted.items():
        assert_allclose(output(result, name), values, rtol=1e-9, err_msg=name)


def test_mass_balance_from_the_outputs_alone(result):
    gains = [output(result, name) for name in ("numbers_start", "recruits", "arrivals")]
    losses = [output(result, name) for name in ("departures", "deaths", "catch_numbers")]
    end = output(result, "numbers_end")
    assert all((flow > 0).all() for flow in (*gains, *losses))
    assert_allclose(sum(gains) - sum(losses), end, rtol=1e-12)
    assert_allclose(gains[0][1:], end[:-1], rtol=1e-12)


@pytest.mark.slow
def test_gradient_against_differences_of_the_twin(spec):
    def objective(x):
        return sum(twin.run(x).components.values())

    problem = problem_of(spec)
    assert_allclose(problem.start, twin.START, atol=1e-14)
    x = twin.START + np.random.default_rng(1).normal(0, 0.03, len(twin.START))
    value, gradient = problem.value_and_gradient(x)
    slopes = [(objective(x + h) - objective(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    assert value == pytest.approx(objective(x), rel=1e-9)
    assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
