"""Growth and movement shift animals about, and neither make nor lose any."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import ispm
from ispm.library import growth_matrix, normal_lengths
from tests.support import LENGTHS, output, table, write_spec

AREAS = ["bay", "reef", "bank"]

SPEC = """
format = 1
events = [
  { name = "moult", kind = "growth", matrix = "growth_matrix(increment, spread, moulting)" },
  { name = "drift", kind = "movement", matrix = "drift" },
  { name = "together", kind = "movement", routes = "routes", share = "share / 2" },
  { name = "in_turn", kind = "movement", routes = "routes", share = "share", order = "listed" },
]
initial = { numbers = "start" }

[axes]
year = { first = 2001, last = 2001 }
area = ["bay", "reef", "bank"]
length = { first = 60, width = 10, bins = 5 }

[tables]
start = "start.csv"
drift = "drift.csv"
routes = "routes.csv"

[quantities]
increment = {increment}
spread = {spread}
moulting = {moulting}
share = {share}

[outputs]
moult = { value = "after(moult)", by = ["length"], totals = false }
drift = { value = "after(drift)", by = ["length"], totals = false }
together = { value = "after(together)", by = ["length"], totals = false }
in_turn = { value = "after(in_turn)", by = ["length"], totals = false }
"""

shares = st.floats(0, 1, allow_subnormal=False)
increments, spreads = st.floats(-20, 200), st.floats(0.01, 100)


@given(
    start=arrays(float, (3, 5), elements=st.just(0.0) | st.floats(1e-3, 1e9)),
    drift=arrays(float, (3, 3), elements=st.floats(1e-6, 1)),
    values=st.fixed_dictionaries(
        {"increment": increments, "spread": spreads, "moulting": shares, "share": shares}
    ),
)
def test_events_conserve_animals(tmp_path_factory, start, drift, values):
    text, drift = SPEC, drift / drift.sum(1, keepdims=True)
    for name, value in values.items():
        text = text.replace(f"{{{name}}}", repr(value))
    spec = write_spec(
        tmp_path_factory.mktemp("conserving"),
        text,
        start=table(start, area=AREAS, length=LENGTHS),
        drift=table(drift, area=AREAS, to_area=AREAS),
        routes="area,to_area\nreef,bank\nbay,reef\nreef,bay\n",
    )
    result = ispm.evaluate(spec)
    grown, *moved = (output(result, x) for x in ("moult", "drift", "together", "in_turn"))
    rounding = 1e-13 * start.sum()

    assert_allclose(grown.sum(1), start.sum(1), rtol=1e-12)
    for numbers in (grown, *moved):
        assert_allclose(numbers.sum(0), grown.sum(0), atol=rounding, rtol=0)
        assert (numbers >= -rounding).all()

    # Doing nothing would conserve them too.
    half, (bay, reef, bank) = values["share"] / 2, moved[0]
    together = [bay + half * (reef - bay), reef + half * (bay - 2 * reef), bank + half * reef]
    assert_allclose(moved[0], drift.T @ grown, atol=rounding, rtol=0)
    assert_allclose(moved[1], together, atol=rounding, rtol=0)
    share, (bay, reef, bank) = values["share"], moved[1]
    topped_up = (1 - share) * reef + share * bay
    in_turn = [(1 - share) * bay + share * topped_up, (1 - share) * topped_up, bank + share * reef]
    assert_allclose(moved[2], in_turn, atol=rounding, rtol=0)
    if values["increment"] > 10 and values["moulting"] > 0.1 and start[0, 0] > 0:
        assert grown[0, 0] < 0.96 * start[0, 0]


@pytest.mark.parametrize(
    "options",
    [{}, {"shrink": True}, {"distribution": "gamma"}, {"within_bin": "uniform"}],
    ids=["normal", "shrink", "gamma", "uniform"],
)
@given(
    widths=st.lists(st.floats(0.5, 20), min_size=1, max_size=12),
    increment=increments.filter(lambda x: not 0 < x < 1e-6),
    sd=spreads,
    moult=shares,
)
def test_growth_matrix_rows_are_probabilities(options, widths, increment, sd, moult):
    matrix = growth_matrix(50 + np.cumsum([0, *widths]), increment, sd, moult, **options)
    assert_allclose(matrix.sum(1), 1, rtol=1e-12)
    assert (matrix >= -1e-15).all()
    assert "shrink" in options or not np.tril(matrix, -1).any()


@given(mean=st.floats(0, 300), sd=spreads)
def test_recruits_are_all_given_a_length(mean, sd):
    lengths = normal_lengths(np.arange(60.0, 111, 10), mean, sd)
    assert lengths.sum() == pytest.approx(1, rel=1e-12)
    assert (lengths >= 0).all()
