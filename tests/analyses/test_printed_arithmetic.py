"""A method and a bundled table against figures printed in the South Australian reports."""

import pandas as pd
import pytest

from tests.analyses.results import analyse, assert_printed, value
from tests.support import ROOT


@pytest.fixture
def read(shared):
    return lambda name: pd.read_csv(shared / "south_australia" / f"{name}.csv")


@pytest.mark.parametrize(
    ("years", "a", "b"),
    [
        ([1968, 1978], 488.3497, "0.0111"),
        ([1978, 1986], 1569.5876, "-0.4649"),
        ([1986, 1993], 5.8771, "1.4277"),
        ([1993, 2003], 74554.2615, "-1.4972"),
    ],
)
def test_the_power_curves_through_the_northern_zones_eggs(read, years, a, b):
    rows = read("sarlmod_baseline_series").set_index("season_start_year").loc[slice(*years)]
    points = pd.DataFrame(
        {"length": rows.index - 1967, "eggs": rows["northern_eggs_unit_unstated"]}
    )
    result = analyse("fecundity", points)
    median = value(result, "fecundity_a") / value(result, "bias_correction")
    assert median == pytest.approx(a, rel=2e-5)  # The eggs are printed to 5 figures.
    assert_printed(value(result, "fecundity_b"), b)


def test_lenmods_settlement_sums_to_one_as_printed_and_as_bundled(read):
    printed = read("lenmod_settlement_by_length")
    bundled = pd.read_csv(ROOT / "model_specs" / "lenmod" / "report" / "settlement_lengths.csv")
    for table, column in ((printed, "settlement_prop"), (bundled, "value")):
        assert table.groupby("sex")[column].sum().tolist() == pytest.approx([1, 1])
