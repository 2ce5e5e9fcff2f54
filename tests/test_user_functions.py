import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import LINE_SD, LINE_X, LINE_Y, output

BENT = {"quantities.trend": "a + b * bend(year - 2001)"}


def bend(x):
    return jnp.tanh(x / 3)


def test_a_fit_with_a_function_loads_without_it_and_asks_for_it_to_rerun(line):
    fit = ispm.fit(line, overrides=BENT, functions={"bend": bend}, out=line / "run")
    expected = np.polyfit(np.tanh(LINE_X / 3), LINE_Y, 1, w=1 / LINE_SD)[::-1]
    assert_allclose(ispm.load(line / "run").parameters["estimate"], expected, rtol=1e-6)
    for functions in (None, {"bend": lambda x: x}):
        with pytest.raises(ispm.InputError, match="pass the same function"):
            ispm.fit(line / "run", functions=functions)
    again = ispm.fit(line / "run", functions={"bend": bend})
    assert again.objective == pytest.approx(fit.objective)


def test_the_same_source_with_other_values_is_not_served_from_old_compiled_code(line):
    def trend(power):
        result = ispm.evaluate(line, overrides=BENT, functions={"bend": lambda x: x**power})
        return output(result, "trend", year=2004)

    assert (trend(2), trend(3)) == (1 + 0.5 * 9, 1 + 0.5 * 27)


@pytest.mark.parametrize(
    ("functions", "message"),
    [({}, "no function 'bend'"), ({"exp": bend}, "does not use"), ({"bend": 2}, "a function")],
)
def test_refusals(line, functions, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(line, overrides=BENT, functions=functions)
