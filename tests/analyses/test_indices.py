"""Standardised indices and logbook indicators."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from tests.analyses import index_simulations as simulate
from tests.analyses.index_simulations import TREND, YEARS
from tests.analyses.results import analyse, values, warned
from tests.support import ROOT, select

TERMS = {"factors": ["vessel", "month"], "covariates": ["depth"]}


def reasons(result):
    return next(iter(result.summary["rows"].values()))["reasons"]


def errors(result, truth=TREND):
    """Of the index, in standard errors, once its scale is solved."""
    index = result.tables["index"]
    gaps = np.log(index["value"] / truth)
    return ((gaps - gaps.mean()) / index["cv"]).to_numpy()


@pytest.mark.parametrize("distribution", ["lognormal", "gamma", "poisson", "tweedie"])
def test_an_index_is_the_least_squares_mean_of_statsmodels(distribution):
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    rows = simulate.logbooks(2, size=300)
    covariates = np.c_[rows["depth"], rows["depth"] ** 2]
    dummies = [pd.get_dummies(rows[x], drop_first=x != "year") for x in ("year", "vessel", "month")]
    design, rate = np.hstack([*dummies, covariates]).astype(float), rows["catch"] / rows["effort"]
    family = {
        "lognormal": families.Gaussian(),
        "gamma": families.Gamma(families.links.Log()),
        "poisson": families.Poisson(),
        "tweedie": families.Tweedie(var_power=1.5),
    }[distribution]
    response = np.log(rate) if distribution == "lognormal" else rate
    fit = GLM(response, design, family, var_weights=rows["effort"]).fit(scale="X2", tol=1e-13)
    usual = np.r_[[1 / 8] * 7, [1 / 6] * 5, covariates.mean(axis=0)]
    at = np.c_[np.eye(10), np.tile(usual, (10, 1))]
    terms = {**TERMS, "covariates": ["depth", "depth^2"]}
    index = analyse("catch_rate", rows, **terms, distribution=distribution, weights="effort")
    assert_allclose(index.tables["index"]["value"], np.exp(at @ fit.params), rtol=1e-6)
    assert_allclose(index.tables["index"]["cv"], fit.t_test(at).sd, rtol=1e-5)


@pytest.mark.parametrize(("distribution", "zeros"), [("lognormal", False), ("tweedie", True)])
def test_standardising_recovers_a_trend_that_raw_rates_distort(distribution, zeros):
    rows = simulate.logbooks(3, size=4000, zeros=zeros)
    assert (rows["catch"] == 0).any() == zeros
    result = analyse("catch_rate", rows, **TERMS, distribution=distribution)
    assert np.abs(errors(result)).max() < 3
    drift = values(result, "nominal") / TREND
    assert drift[-1] / drift[0] > 1.4


def test_nested_levels_share_their_parents_weight():
    cells = [("a", 1, 1.0), ("a", 2, 4.0), ("b", 1, 8.0)]
    rows = [(y, *cell[:2], cell[2] * k, 1) for y, k in ((2001, 1), (2002, 3)) for cell in cells]
    table = pd.DataFrame(rows, columns=["year", "location", "reef", "catch", "effort"])
    assert_allclose(values(analyse("catch_rate", table, factors="location/reef")), [4, 12])


def test_creep_gear_changes_and_smoothing(shared):
    published = pd.read_csv(shared / "report217" / "efficiency_by_year.csv").query("year >= 1975")
    rows = pd.DataFrame({"year": published["year"].repeat(2), "effort": 1.0})
    rows["catch"] = np.resize([0.5, 2.0], len(rows))
    deep = values(analyse("catch_rate", rows, creep={1971: 2, 1987: 2.5, 1988: 2, 1990: 3}))
    assert_allclose(1 / deep, published["derived_deep_relative_to_1975"], atol=5e-5)
    result = analyse("catch_rate", rows, creep=1.5, rescale_before={1985: 0.5}, smooth_years=3)
    expected = 1.015 ** -np.arange(35.0) * np.where(published["year"] < 1985, 0.5, 1)
    assert_allclose(values(result), expected)
    moving = pd.Series(expected).rolling(3, center=True, min_periods=1).mean()
    assert_allclose(values(result, "smoothed"), moving)
    se = values(result, column="se")
    assert_allclose(values(result, "smoothed", "se")[1], np.sqrt(np.sum(se[:3] ** 2)) / 3)


def test_dates_give_seasons_and_months_and_rows_are_accounted_for():
    rows = simulate.logbooks(4, size=300)
    plain = analyse("catch_rate", rows, **TERMS)
    days = {"year": rows["year"] + (rows["month"] < 11), "month": rows["month"], "day": 15}
    dated = rows.assign(date=pd.to_datetime(days)).drop(columns=["year", "month"])
    odd = [dated[:1].assign(effort=0), dated[:2].assign(vessel=None), dated[:3].assign(catch=None)]
    result = analyse("catch_rate", pd.concat([dated, *odd]), **TERMS, season_start="11-15")
    assert_allclose(result.tables["index"], plain.tables["index"])
    assert sorted(reasons(result).values()) == [1, 2, 3]


def test_a_change_outside_the_years_of_an_index_is_warned_of():
    rows = simulate.logbooks(4, size=100)
    result = analyse("catch_rate", rows, rescale_before={15: 0.5, 2015: 2}, creep={2051: 3})
    named = [text.split()[0] for text in result.summary["warnings"] if "the trend" in text]
    assert named == ["creep.2051", "rescale_before.15"]


def test_a_year_of_zeros_is_left_out_with_a_warning():
    rows = simulate.logbooks(4, size=300)
    rows.loc[rows["year"] == 2013, "catch"] = 0
    result = analyse("catch_rate", rows, **TERMS, distribution="poisson")
    assert 2013 not in set(result.tables["index"]["year"])
    assert "year 2013" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(vessel=x["year"] % 2), "singular.*year 2012.*vessel"),
        (lambda x: x.assign(depth=30.1), "no contrast to tell apart: depth"),
        (lambda x: x[::40], "too few rows: 8 are usable"),
        (lambda x: x.assign(catch=x["catch"] * (x.index != 3)), "row 5: it has no catch.*tweedie"),
        (lambda x: x.assign(year=x["year"] + 0.5), "it is not a year"),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(ispm.InputError, match=message):
        analyse("catch_rate", change(simulate.logbooks(4, size=300)), **TERMS)


def test_effects_that_run_off_to_infinity_fail_the_fit():
    cells = [(2001, "a", 5), (2001, "b", 0), (2002, "b", 4)] * 2
    rows = pd.DataFrame(cells, columns=["year", "vessel", "catch"]).assign(effort=1)
    assert not analyse("catch_rate", rows, factors="vessel", distribution="poisson").converged


def test_a_spec_reads_an_index_unchanged(tmp_path):
    rows = simulate.logbooks(5)
    rows = rows.assign(step=np.where(rows["month"] > 6, "summer", "winter"), area="inshore")
    settings = {"factors": "vessel", "per": "step", "by": "area"}
    result = ispm.analyse("catch_rate", rows, overrides=settings, out=tmp_path / "out")
    assert len(result.tables["index"]) == 20
    data = {"file": str(tmp_path / "out" / "index.csv"), "at": {"fleet": "commercial"}}
    outline = ispm.check("example", overrides={"observations.index.data": data})
    assert select(outline.rows, file=data["file"])["used"].item() == 20


def test_a_spec_reads_settlement_efficiency_and_high_grading_unchanged(tmp_path):
    inshore = simulate.collections(1).assign(area="inshore")
    ispm.analyse("puerulus_index", inshore, overrides={"by": "area"}, out=tmp_path / "settled")
    ispm.analyse("indicators", example=True, out=tmp_path / "logbooks")
    ispm.analyse("efficiency_creep", example=True, out=tmp_path / "creep")
    files = ("settled/index.csv", "logbooks/high_grading.csv", "creep/efficiency.csv")
    settled, returned, efficiency = (str(tmp_path / file) for file in files)
    changes = {
        "observations.settlement.data": settled,
        "tables.returned": {"file": returned, "default": 0},
        "tables.efficiency": {"file": efficiency, "carry_forward": True},
        "fleets.commercial.high_grading": "returned",
        "fleets.commercial.selectivity": "selectivity * held_by_gap * efficiency",
    }
    used = ispm.check("example", overrides=changes).rows.set_index("file")["used"]
    assert list(used[[settled, returned, efficiency]]) == [10, 10, 11]


def test_the_fibres_differ_as_published(shared):
    checks = pd.read_csv(shared / "report217" / "check_values.csv")
    [check] = checks[checks["quantity"].str.startswith("4.1")].to_dict("records")
    rows = simulate.collections(2)
    new, old = (
        analyse("puerulus_index", rows.assign(fibre=x)) for x in ("boral_kinnears", "tanikalon")
    )
    assert_allclose(values(new) / values(old), check["published"], atol=check["tolerance"])
    assert_allclose(values(new) / values(old), check["recomputed"], atol=5e-6)


def test_a_missing_month_is_filled_by_its_usual_share():
    rows = pd.DataFrame(
        {"year": [1, 1, 1, 2, 2, 2, 3, 3], "month": [8, 9, 10, 8, 9, 10, 8, 10], "collectors": 2}
    ).assign(count=[10, 50, 40, 50, 100, 50, 12, 18])
    result = analyse("puerulus_index", rows)
    assert_allclose(values(result, "month_share"), [0.2, 0.5, 0.3])
    assert_allclose(values(result), [50, 100, 15 / (1 - 0.5)])


def test_the_puerulus_index_recovers_its_truth_with_honest_errors():
    results = [analyse("puerulus_index", simulate.collections(seed)) for seed in range(6)]
    z = [(values(x) - 80 * TREND) / values(x, column="se") for x in results]
    assert abs(np.mean(z)) < 0.4
    assert 0.7 < np.std(z) < 1.3
    own = [values(results[0], "site_index", x, site="south") for x in ("estimate", "se")]
    assert np.abs((own[0] - 40 * TREND) / own[1]).max() < 3


def test_empty_seasons_new_sites_and_unknown_fibres_are_reported():
    rows = simulate.collections(2)
    rows.loc[rows["year"] == 2014, "count"] = 0
    result = analyse("puerulus_index", pd.concat([rows, rows[:5].assign(site="new")]))
    assert "Nothing settled in 2014" in result.summary["warnings"][0]
    assert "Site new has no index of its own" in result.summary["warnings"][1]
    with pytest.raises(ispm.InputError, match="column 'fibre': it is not among"):
        analyse("puerulus_index", rows.assign(fibre="nylon"))


def test_the_juvenile_index_recovers_its_truth():
    rows = simulate.measurements(2, 70, per_year=12)
    result = analyse("juvenile_index", rows, max_length=68, factors=["location", "month"])
    truth = TREND * 0.5 * np.sqrt(1.5 * 0.75) * scipy.stats.norm.cdf(67, 70, 8)
    assert np.abs((values(result) - truth) / values(result, column="se")).max() < 3


def test_empty_pots_count_and_a_sample_must_agree_with_itself():
    rows = pd.DataFrame({"year": 2001, "sample": [1, 1, 1, 2], "length": [60, 68, 75, None]})
    result = analyse("juvenile_index", rows.assign(effort=[10, 10, 10, 30]), max_length=70)
    assert_allclose(values(result), 2 / 40)
    with pytest.raises(ispm.InputError, match="row 3, column 'effort': it differs"):
        analyse("juvenile_index", rows.assign(effort=[10, 11, 10, 30]), max_length=70)


def test_a_sample_keeps_all_of_its_animals_or_says_so():
    rows = pd.DataFrame({"year": 2001, "sample": [1, 1, 2, 3], "length": 60, "effort": 10})
    with pytest.raises(ispm.InputError, match="row 3: it lacks an effort"):
        analyse("juvenile_index", rows.assign(effort=[10, None, 10, 10]), max_length=70)
    whole = analyse("juvenile_index", rows.assign(effort=[10, 10, None, 10]), max_length=70)
    assert_allclose(values(whole), 3 / 20)
    females = analyse(
        "juvenile_index", rows.assign(sex=[*"FFMF"]), max_length=70, only={"sex": "F"}
    )
    assert warned(females, "overstates the index")


def test_a_calendar_year_is_not_taken_for_the_season():
    rows = pd.DataFrame({"date": ["2001-12-01", "2002-01-05"], "catch": [1, 4], "effort": 1})
    assert_allclose(values(analyse("catch_rate", rows.assign(year=2001), season_start="11-15")), 2)
    with pytest.raises(ispm.InputError, match="row 3, column 'year': it is not the season"):
        analyse("catch_rate", rows.assign(year=[2001, 2002]), season_start="11-15")


def test_the_egg_index_reads_a_maturity_table_unchanged():
    sizes = pd.DataFrame({"length": [80, 90], "n_examined": 100, "n_mature": [20, 80]})
    curve = analyse("maturity", sizes).tables["maturity"]
    rows = pd.DataFrame({"year": 2002, "sample": [1, 2], "effort": 1, "length": 85})
    assert_allclose(values(analyse("egg_index", rows, curve)), 1.92 * 85**2.69 / 2)


def test_the_egg_index_recovers_its_truth():
    rows = simulate.measurements(2, 92, per_year=12, per_pot=2)
    maturity = ROOT / "examples" / "egg_index" / "maturity.csv"
    result = analyse("egg_index", rows, maturity, factors="location", moult_months=[3])
    length = scipy.stats.norm.ppf((np.arange(5000) + 0.5) / 5000, 92, 8)
    batches = 1 / (1 + 19 ** ((84 - length) / 11)) + 1 / (1 + 19 ** ((94 - length) / 16))
    truth = TREND * 2 * np.sqrt(1.5 * 0.75) * np.mean(1.92 * length**2.69 * batches)
    assert np.abs((values(result) - truth) / values(result, column="se")).max() < 3


def test_eggs_per_female_follow_the_report(shared):
    rows = pd.DataFrame({"year": 2002, "sample": [1, 2, 2], "sex": ["F", "F", "M"], "effort": 1})
    rows = rows.assign(region=2, month=[1, 3, 3], length=[100, 104, 120], mature=1)
    names = {"sb50_mm": "l50", "sb95_mm": "l95", "db50_mm": "double_l50", "db95_mm": "double_l95"}
    table = pd.read_csv(shared / "report217" / "maturity.csv").rename(columns=names)
    assert_allclose(values(analyse("egg_index", rows, table, moult_months=[3])), 793567, atol=10)
    zone_a = pd.DataFrame(
        {"double_l50": [6.675 / 0.1063], "double_l95": [(6.675 + np.log(19)) / 0.1063]}
    )
    survey = analyse("egg_index", rows, zone_a, moult_months=[3], maturity="observed")
    assert_allclose(values(survey), 1.92 * 100**2.69 * (1 + 1 / (1 + np.exp(6.675 - 10.63))))
    with pytest.raises(ispm.InputError, match="does not differ from it in year"):
        analyse("egg_index", rows.drop(columns="region"), table)
    with pytest.raises(ispm.InputError, match="matches it in region, year"):
        analyse("egg_index", rows.assign(region=12), table)


def test_indicators_recover_their_truth_with_honest_errors():
    results = [analyse("indicators", simulate.daily_returns(seed)) for seed in range(15)]
    truths = {"pre_recruit": TREND, "mean_weight": 0.8, "high_grading": 0.04, "catch_rate": 0.9216}
    for name, truth in truths.items():
        z = [(values(x, name) - truth) / values(x, name, "se") for x in results]
        assert abs(np.mean(z)) < 0.45, name
        assert 0.7 < np.std(z) < 1.35, name
    assert list(results[0].tables["pre_recruit"]["year"]) == list(YEARS)


def test_a_blank_is_not_a_zero_and_a_cluster_counts_once():
    rows = pd.DataFrame({"year": 2001, "vessel": [1, 1, 2, 2], "effort": 10, "catch": [4, 4, 8, 8]})
    result = analyse("indicators", rows.assign(high_graded=[1, None, None, 2]), cluster="vessel")
    assert_allclose(values(result, "high_grading"), 3 / 15)
    assert_allclose(values(result, "catch_rate", "se"), np.std([0.4, 0.8], ddof=1) / np.sqrt(2))


def test_an_indicator_that_no_row_gives_is_warned_of():
    rows = pd.DataFrame({"year": 2001, "month": [6, 7], "effort": 10, "catch": 4, "undersize": 3})
    assert warned(analyse("indicators", rows), "no pre_recruit in 2001: no row in pre_recruit_")
    with pytest.raises(ispm.InputError, match="'pre_recruit_months' has no effect"):
        analyse("indicators", rows.drop(columns="undersize"), pre_recruit_months=6)


def test_the_rates_of_spawners_deaths_and_octopus_recover_their_truth():
    rows = simulate.with_tallies(simulate.daily_returns(0, size=3000), 1)
    result = analyse("indicators", rows)
    for name, truth in {"spawner_rate": 0.12, "dead_rate": 0.11, "octopus_rate": 0.01}.items():
        z = (values(result, name) - truth) / values(result, name, "se")
        assert 0.2 < np.mean(z**2) < 2.5, name  # About the 0.5% and 99.5% points, for 10 years.
    assert result.summary["warnings"] == []


def test_days_fished_are_distinct_dates_with_effort_averaged_over_licences():
    returns = [
        ("A", "2001-11-02", 50),
        ("A", "2001-11-02", 10),  # A second block, on the same day.
        ("A", "2001-11-03", 0),
        ("A", "2002-01-05", 60),
        ("A", "2002-01-06", 60),
        ("B", "2001-11-02", 60),
        ("C", "2001-11-02", 0),
        ("B", "2002-11-02", 60),
    ]
    rows = pd.DataFrame(returns, columns=["licence", "date", "effort"])
    result = analyse("indicators", rows, season_start="10-01")
    assert_allclose(values(result, "days_fished"), [2, 1])
    assert_allclose(values(result, "days_fished", "se"), [np.std([3, 1], ddof=1) / 2**0.5, np.nan])
    monthly = pd.DataFrame({"year": 2001, "licence": [*"AABC"], "days_fished": [20, 10, 12, 0]})
    assert_allclose(values(analyse("indicators", monthly), "days_fished"), 21)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"octopus": ["no", "yes", "no"]}, "So there is no rate of 'octopus'"),
        ({"dead": [2, None, None]}, "If a blank means none, write 0"),
        ({"licence": "A", "date": ["2001-01-01", "2001-02-01", "2001-03-01"]}, "daily records"),
        ({"licence": ["A", None, "B"], "days_fished": 9}, "days_fished may be too low"),
        ({"licence": "A", "days_fished": 150}, "over 366 days"),
    ],
)
def test_a_doubtful_tally_draws_a_warning_and_spares_the_other_indicators(columns, warning):
    rows = pd.DataFrame({"year": 2001, "effort": 10, "catch": [4, 5, 6], **columns})
    result = analyse("indicators", rows)
    assert warned(result, warning)
    assert_allclose(values(result, "catch_rate"), 0.5)


def test_indicators_reproduce_south_australias_catch_rates(shared):
    rows = pd.read_csv(shared / "south_australia" / "southern_zone_observations.csv")
    rows = rows.query("quantity in ['catch', 'effort', 'mean_weight']")
    rows = rows.pivot_table("value", ["area", "season_start_year"], "quantity").reset_index()
    rows = rows.dropna(subset=["catch", "effort"]).rename(columns={"season_start_year": "year"})
    rows["catch"] *= 1000
    result = analyse("indicators", rows.eval("catch_numbers = catch / mean_weight"), by="area")
    rates = values(result, "catch_rate", year=2013)
    assert_allclose(rates, [0.922, 0.885, 0.988, 1.158, 0.995], atol=5e-4)
    assert_allclose(values(result, "catch_rate", year=2009, area="zone"), 1243300 / 2049961)
    assert_allclose(values(result, "catch_rate_numbers", year=2013, area="zone"), 1.276, atol=5e-4)
