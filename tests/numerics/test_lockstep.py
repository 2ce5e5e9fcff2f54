"""Runs that share a device get their own answers, which are known here in closed form."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ispm.numerics import lockstep as lockstep_module
from ispm.numerics import vectorised
from ispm.numerics.batches import Batches, everything
from ispm.numerics.compilation import Program
from ispm.numerics.lockstep import Abandoned, Lockstep
from ispm.numerics.seats import Seat, calls_on, seated


@Program
def power(exponent, arguments, x):
    if exponent < 0:
        raise ValueError("no negative powers")
    return arguments["scale"] * x**exponent + arguments["shift"]


@Program
def linear(_, arguments, x):
    """Coordinates and their weights. The last is infinite wherever x[0] is not zero."""
    matrix, weights = arguments
    return [(matrix @ x, weights), (jnp.where(x[0] == 0, x[1], jnp.inf), jnp.array(1.0))]


def together(runs):
    """The result, or the fault, of each run."""
    lockstep = Lockstep(jax.devices("cpu")[0], len(runs))

    def sit(number):
        try:
            with seated(Seat(lockstep.bind, partial(lockstep.ask, number))):
                return runs[number]()
        except Exception as fault:
            return fault
        finally:
            lockstep.leave(number)

    with lockstep.serving(), ThreadPoolExecutor(len(runs)) as threads:
        return list(threads.map(sit, range(len(runs))))


def iterate(exponent, scale, steps, size=2, pause=0.0):
    calls = calls_on(exponent, {"scale": np.float64(scale), "shift": np.zeros(size)}, [])
    x = np.ones(size)
    for _ in range(steps):
        time.sleep(pause)
        x = calls.at(power, x)
    return x


def test_runs_of_any_length_take_the_calls_of_the_longest(batched_calls):
    steps = [3, 9, 1, 5, 0, 7]
    runs = [partial(iterate, 1, k + 2, n, pause=0.01 * k) for k, n in enumerate(steps)]
    assert_allclose(together(runs), [[(k + 2) ** n] * 2 for k, n in enumerate(steps)])
    assert len(batched_calls) == max(steps)


def test_other_shapes_and_programs_have_batches_of_their_own(batched_calls):
    runs = [partial(iterate, *x) for x in [(1, 2, 3), (2, 2, 3), (1, 3, 3, 5), (1, 4, 3)]]
    assert [x.tolist() for x in together(runs)] == [[8] * 2, [128] * 2, [27] * 5, [64] * 2]
    assert len(batched_calls) == 3 * 3


def test_a_fault_costs_only_its_run():
    def gives_up():
        iterate(1, 5, 1)
        raise ArithmeticError

    runs = [partial(iterate, *x) for x in [(1, 2, 3), (-1, 2, 3), (-1, 3, 3), (1, np.nan, 2)]]
    good, *untraceable, undefined, given_up = together([*runs, gives_up])
    assert good.tolist() == [8, 8]
    assert [str(x) for x in untraceable] == ["no negative powers"] * 2
    assert np.isnan(undefined).all()
    assert isinstance(given_up, ArithmeticError)


@pytest.mark.parametrize(("largest", "calls"), [(4, 11), (16, 3), (256, 1)])
def test_columns_wait_for_the_searches_and_then_fill_their_batches(
    monkeypatch, batched_calls, largest, calls
):
    monkeypatch.setattr(vectorised, "LARGEST_BATCH", largest)

    def run(scale, steps, count):
        iterate(1, scale, steps)
        own = calls_on(1, {"scale": np.float64(scale), "shift": np.zeros(2)}, [])
        return list(own.map(power, [np.array([k, -k], float) for k in range(count)]))

    cases = [(2, 1, 7), (3, 4, 1), (4, 2, 0), (5, 3, 35)]
    found = together([partial(run, *case) for case in cases])
    for (scale, _, count), columns in zip(cases, found, strict=True):
        assert [x.tolist() for x in columns] == [[scale * k, -scale * k] for k in range(count)]
    assert len(batched_calls) == 4 + calls


@pytest.mark.parametrize("largest", [1, 4, 256])
def test_the_information_of_a_linear_model_is_its_weighted_cross_product(monkeypatch, largest):
    monkeypatch.setattr(vectorised, "LARGEST_BATCH", largest)
    random = np.random.default_rng(0)
    models = [(random.normal(size=(9, 6)), random.uniform(size=9)) for _ in range(3)]

    def information(make_calls, count):
        steps = np.linspace(-1e-3, 2e-3, 6)[:count] + 1e-4
        points = [np.zeros(6), *(np.eye(6)[:count] * steps[:, None])]
        return make_calls().information(linear, points, everything, steps)

    counts = [2, 6, 5]
    runs = [
        partial(information, partial(calls_on, None, model, []), count)
        for model, count in zip(models, counts, strict=True)
    ]
    for model, count, found in zip(models, counts, together(runs), strict=True):
        matrix = model[0][:, :count]
        expected = matrix.T @ np.diag(model[1]) @ matrix
        assert_allclose(found, expected, rtol=1e-12)
        alone = information(partial(Batches, None, model, jax.devices("cpu")), count)
        assert_allclose(alone, expected, atol=1e-6)  # Its Jacobian is kept in 32 bits.


def test_batches_shrink_if_the_device_runs_out_of_memory(monkeypatch):
    tried = []

    def with_little_memory(signature, arrays, point, size, device):
        def run(*arguments):
            tried.append(size)
            if size > 1:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
            return compiled.run(*arguments)

        compiled = vectorised.vectorise(signature, arrays, point, size, device)
        return compiled._replace(run=run)

    monkeypatch.setattr(lockstep_module, "takes_batches", lambda _: True)
    monkeypatch.setattr(lockstep_module, "vectorise", with_little_memory)
    found = together([partial(iterate, 1, scale, 2) for scale in range(5)])
    assert_allclose(found, [[scale**2] * 2 for scale in range(5)])
    assert tried == [16, 4, *[1] * 10]


def test_a_fault_in_serving_reaches_the_runs(monkeypatch):
    def fail(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(Lockstep, "_compiled", fail)
    found = together([partial(iterate, 1, 2, 1)] * 2)
    assert [str(x) for x in found] == ["can't start new thread"] * 2


def test_runs_that_still_wait_at_the_end_are_abandoned():
    lockstep = Lockstep(jax.devices("cpu")[0], 2)  # The second never asks, so no round begins.

    def run():
        with seated(Seat(lockstep.bind, partial(lockstep.ask, 0))):
            return iterate(1, 2, 1)

    with ThreadPoolExecutor(1) as threads:
        with lockstep.serving():
            waiting = threads.submit(run)
            time.sleep(0.1)
        assert isinstance(waiting.exception(), Abandoned)
