"""The gradient and the details from one compilation, against those compiled apart."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.inference.differences import expected_information
from ispm.observations import resumed
from ispm.observations.objective import evaluate, value_and_gradient
from ispm.observations.one_program import OneProgram, coordinates, predict, score
from ispm.runs.runtime import choose_devices
from ispm.spec.build import build_model
from tests import support


@pytest.mark.parametrize("fewest", [1000, 0], ids=["all years", "resumable"])
def test_it_gives_what_the_separate_programs_do(simulation, monkeypatch, fewest):
    monkeypatch.setattr(resumed, "FEWEST_BY_YEAR", fewest)
    model = build_model(simulation.document)
    both = [model.calls(choose_devices("cpu"), needs_gradient=x) for x in (True, False)]
    assert [isinstance(calls, OneProgram) for calls in both] == [True, False]
    start = model.problem(both[0]).start
    x = start + 0.01 * np.cos(np.arange(len(start)))

    def results(calls):
        information = expected_information(model.problem(calls), x, np.arange(len(x)))
        return [calls.at(value_and_gradient, x), calls.at(evaluate, x)], information

    (shared, information), (separate, expected) = map(results, both)
    assert np.abs(separate[0][1]).max() > 1
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-10), shared, separate)
    assert_allclose(information, expected, rtol=1e-4, atol=1e-5 * np.abs(expected).max())


def test_a_fit_compiles_the_years_once(simulation):
    programs = (predict, score, coordinates, value_and_gradient, evaluate)
    before = np.array([x.compiled._cache_size() for x in programs])
    novel = {"outputs.once": {"value": "R / 7", "totals": True}}  # No other test has compiled it.
    fit = ispm.fit(simulation, overrides={**support.FAR_STARTS, **novel})
    assert fit.converged
    assert list([x.compiled._cache_size() for x in programs] - before) == [1, 1, 1, 0, 0]
