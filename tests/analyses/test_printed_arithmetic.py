"""The South Australian reports' tables agree with the definitions that the methods use."""

import pandas as pd
import pytest

from tests.analyses.results import analyse, assert_printed, value
from tests.support import ROOT


@pytest.fixture
def read(shared):
    return lambda name: pd.read_csv(shared / "south_australia" / f"{name}.csv")


def test_exploitation_is_catch_over_average_biomass(read):
    estimated = read("southern_zone_model_estimates")
    estimated = estimated.set_index(["model", "quantity", "season_start_year"])["value"]
    catch = read("southern_zone_observations").query("area == 'zone' and quantity == 'catch'")
    catch = catch.set_index("season_start_year")["value"]
    catch[2002] = read("southern_zone_tacc").set_index("season_start_year")["tacc_t"][2002]
    for year, printed in {2002: "34.3", 2009: "68.8", 2013: "46.4"}.items():
        found = 100 * catch[year] / estimated["qr", "biomass", year]
        assert_printed(found, printed)
        assert round(found) == estimated["qr", "exploitation_rate", year]
    # LenMod's published 54% agrees, but its 32% does not.
    assert_printed(100 * catch[2013] / estimated["lenmod", "biomass", 2013], "53.6")
    assert_printed(100 * catch[2002] / estimated["lenmod", "biomass", 2002], "36.4")


def test_the_northern_zones_biomass_follows_its_catch_rate(read):
    line = read("qr_1997_settings_and_results").set_index("quantity")["value"]
    for rate, printed in {1.3: "3753", 1.0: "3054"}.items():
        found = line["biomass_on_cpue_intercept"] + line["biomass_on_cpue_slope"] * rate
        assert_printed(found, printed)


def test_catch_rates_are_catch_over_effort(read):
    rows = read("southern_zone_observations")
    rows = rows.pivot(index=["area", "season_start_year"], columns="quantity", values="value")
    rates = 1000 * rows["catch"] / rows["effort"]
    printed = {"zone": "0.995", "mfa_51": "0.922", "mfa_55": "0.885"}
    for area, rate in (printed | {"mfa_56": "0.988", "mfa_58": "1.158"}).items():
        assert_printed(rates[area, 2013], rate)
        assert_printed(rates[area, 2013], f"{rows['cpue'][area, 2013]:.2f}")
    assert_printed(rates["zone", 2009], "0.6065")  # Published as 0.60.
    assert_printed((rates / rows["mean_weight"])["zone", 2013], "1.276")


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


def test_the_corrected_share_of_females_leaves_out_the_berried(read):
    rows = read("sex_ratio_monthly")
    rows = rows.query("season == 'pooled' or quantity != 'prop_female'")
    rows = rows.pivot(index=["mfa", "month"], columns="quantity", values="value_prop")
    product = rows["prop_female"] * rows["prop_legal_females_not_berried"]
    assert len(rows) == 42
    assert rows["prop_female_corrected"].tolist() == pytest.approx(product.tolist(), abs=0.01)
