"""Tag loss, reporting, release, distance, the Brownie model and weekly exploitation."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from ispm.analyses.statistics.multinomial_bootstrap import refit
from ispm.analyses.tagging import _shedding as shedding
from tests.analyses import tag_simulations as simulate
from tests.analyses.results import analyse, assert_digits, assert_recovers, value, warned

TRIALS = {
    "double": "frr312_table10_double_tag",
    "leeman": "frr312_table12_tag_pleopod_leeman",
    "seven_mile": "frr312_table14_tag_pleopod_seven_mile",
    "package": "tagloss_pkg_double_tag",
}


def tag_loss(shared, names, bootstraps=0):
    files = [shared / "tagging" / f"{TRIALS[name]}.csv" for name in names.split()]
    return ispm.analyse("tag_loss", *files, overrides={"bootstraps": bootstraps})


@pytest.mark.parametrize(
    ("names", "retention", "rate", "misfit", "published"),
    [
        ("double", "0.84581", "0.000000", "76.036", (15.4, 0.04)),
        ("leeman", "0.95763", "0.014540", "114.369", (4.2, 1.4)),
        ("seven_mile", "0.96245", "0.000000", "80.999", (3.6, 0)),
        ("double leeman seven_mile", "0.95159", "0.008313", "284.403", (4.4, 0.9)),
        ("package", "0.83774", "0.000668", "71.183", None),
        ("package seven_mile", "0.95719", "0.008837", "162.066", None),
    ],
)
def test_the_refits_of_tag_loss(shared, names, retention, rate, misfit, published):
    fit = tag_loss(shared, names)
    assert fit.converged
    assert_digits(fit, initial_retention=retention, objective=misfit)
    monthly = value(fit, "shedding_rate") / 12
    assert f"{monthly:.6f}" == rate
    if published:
        assert 100 * value(fit, "initial_loss") == pytest.approx(published[0], abs=0.5)
        assert 100 * monthly == pytest.approx(published[1], abs=0.1)


@pytest.mark.parametrize(
    ("names", "levels", "initial", "chronic"),
    [
        ("leeman", [0.025, 0.975], "0.0 9.2", "0.5 2.4"),
        ("double leeman seven_mile", [0.025, 0.975], "2.6 7.0", "0.4 1.3"),
        ("package", [0.5], "15.2", "0.05"),
    ],
)
@pytest.mark.slow
def test_the_bootstrap_percentiles_of_tag_loss(shared, names, levels, initial, chronic):
    fit = tag_loss(shared, names, 5000)
    assert len(fit.tables["bootstraps"]) == 5000
    for name, references, months in (("initial_loss", initial, 1), ("shedding_rate", chronic, 12)):
        draws = fit.tables["bootstraps"][name]
        limits = [value(fit, name, end) for end in ("lower", "upper")]
        assert_allclose(limits, np.quantile(draws, [0.025, 0.975]))
        for level, printed in zip(levels, references.split(), strict=True):
            # The reference is a rounded percentile of 2,000 other resamples. Whatever their
            # distribution, the share of ours below it is its level, with this binomial error.
            error = np.sqrt(level * (1 - level) * (1 / 2000 + 1 / 5000))
            rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
            assert np.mean(100 * draws / months < float(printed) - rounding) <= level + 3 * error
            assert np.mean(100 * draws / months <= float(printed) + rounding) >= level - 3 * error


@pytest.mark.slow
def test_each_resample_is_fitted_as_scipy_fits_it():
    months = np.array([1.0, 4, 9, 15, 24])
    trials = shedding.SheddingTrials(np.zeros(5, int), np.ones(5, bool), months, np.zeros((5, 3)))
    one = np.random.default_rng(0).binomial(12, 0.05 + 0.004 * months, (60, 5))
    found = refit(
        lambda x: shedding.outcome_probabilities(
            {"initial_retention": x[0], "shedding_rate": 12 * x[1]}, trials
        ),
        np.array([0.9, 0.01]),
        np.array([1e-6, 0]),
        np.array([1.0, 10]),
        np.stack([12.0 - one, one, 0 * one], axis=2),
    )
    assert (found[:, 0] == 1).any()
    assert (found[:, 1] == 0).any()
    for x, lost in zip(found, one, strict=True):

        def misfit(x, lost=lost):
            kept = x[0] * np.exp(-x[1] * months / 100)
            return -scipy.stats.binom.logpmf(12 - lost, 12, kept / (2 - kept)).sum()

        best = scipy.optimize.minimize(misfit, [0.95, 0.3], bounds=[(0.1, 1 - 1e-9), (0, 50)])
        assert misfit(x * [1, 100]) <= best.fun + 1e-8


def test_the_regrowth_of_pleopods_is_recovered():
    fit = ispm.analyse("tag_loss", simulate.shedding(5000, clip=0.9), overrides={"bootstraps": 200})
    truth = {"initial_retention": 0.94, "shedding_rate": 0.072}
    assert_recovers(fit, **truth, pleopod_initial_retention=0.9, pleopod_shedding_rate=0.12)


def test_the_planted_tags_of_report_312(shared):
    fit = ispm.analyse("tag_reporting", shared / "tagging" / "frr312_table17_planted_tags.csv")
    assert fit.summary["findings"] == ["32 of 304 planted tags were returned."]
    found = fit.estimates[["estimate", "lower", "upper"]].round(4)
    assert found.to_numpy().tolist() == [[0.1053, 0.0731, 0.1453]]


def test_the_published_effect_of_a_fishers_history():
    rates = scipy.special.expit(scipy.special.logit(0.06) + np.array([0, 1.6198]))
    planted = pd.DataFrame({"history": ["no", "yes"], "n_returned": (1e6 * rates).round()})
    fit = ispm.analyse(
        "tag_reporting", planted.assign(n_planted=1e6), overrides={"factors": "history"}
    )
    assert value(fit, "fitted_rate").round(3).tolist() == [0.06, 0.244]
    assert round(value(fit, "effect")[1], 4) == 1.6198


def test_a_smooth_effect_of_days_in_the_pot_is_recovered():
    planted = simulate.planted(4000)
    fit = ispm.analyse(
        "tag_reporting", planted, overrides={"factors": "history", "splines": "days"}
    )
    days = planted["days"].mean()
    history = planted["history"].unique() == "yes"
    assert_recovers(fit, fitted_rate=scipy.special.expit(1.6 * history - 1.5 * np.sqrt(days)))
    settings = {"factors": "history", "splines": "days", "reference.days": 0}
    at_once = ispm.analyse("tag_reporting", planted, overrides=settings)
    assert_recovers(at_once, fitted_rate=scipy.special.expit(1.6 * history))
    assert fit.tables["tests"]["df"].tolist() == [1, 3]
    assert (fit.tables["tests"]["p"] < 1e-6).all()


def test_the_test_of_a_release_method_is_the_g_test():
    releases = pd.DataFrame(
        {"release_method": ["surface", "cage"], "n_released": [400, 250], "n_recaptured": [108, 40]}
    )
    fit = ispm.analyse("release_effects", releases)
    g = scipy.stats.chi2_contingency([[108, 292], [40, 210]], False, "log-likelihood")
    assert_allclose(fit.tables["tests"].loc[0, ["chi_square", "p"]].astype(float), g[:2], rtol=1e-6)
    assert_allclose(value(fit, "recapture_rate"), [0.27, 0.16])


@pytest.mark.parametrize(
    ("response", "truth"),
    [("recaptured", [-1.4, 0.7, 0.4, -0.7]), ("distance", [2.9, -0.4, -0.9, 0.4])],
)
def test_an_interaction_of_release_and_depth_is_recovered(response, truth):
    settings = {"response": response, "interactions": "release_method:depth"}
    fit = ispm.analyse("release_effects", simulate.released(4000), overrides=settings)
    assert_recovers(fit, effect=truth)
    assert fit.tables["tests"]["p"].iloc[-1] < 0.001


def test_distances_and_bearings_on_the_globe():
    ends = [(-29, 115), (-31, 115), (-30, 115), (0, -179), (60, 180)]
    starts = [(-30, 115), (-30, 115), (-30, 115), (0, 179), (60, 0)]
    columns = [f"{x}_{y}" for x in ("release", "recapture") for y in ("latitude", "longitude")]
    tags = pd.DataFrame(np.hstack([starts, ends]), columns=columns).assign(
        liberty_days=[70] * 4 + [9]
    )
    moves = ispm.analyse("tag_distance", tags).tables["moves"]
    assert_allclose(moves["distance_km"], 111.195 * np.array([1, 1, 0, 2, 60]), rtol=1e-5)
    assert_allclose(moves["bearing"], [0, 180, np.nan, 90, 0], atol=1e-9)
    fit = ispm.analyse("tag_distance", tags, overrides={"min_days": 30})
    assert_digits(fit, km_per_week="11.12", mean_bearing="90.0", concentration="0.333")


def test_the_share_beyond_a_distance_has_the_interval_of_clopper_and_pearson():
    def intervals(counts):
        tags = pd.DataFrame({"distance_km": [2, 30], "n": counts})
        fit = ispm.analyse("tag_distance", tags, overrides={"beyond_km": [1, 10, 50]})
        rows = fit.estimates.query("name == 'share_beyond'")
        return rows[["lower", "upper"]].to_numpy()

    expected = [scipy.stats.binomtest(k, 10).proportion_ci() for k in (10, 3, 0)]
    assert_allclose(intervals([7, 3]), expected, atol=1e-9)
    # Counts need not be whole. If all of n moved, the lower limit p solves p ** n = 0.025.
    assert_allclose(intervals([5, 2.5])[0], [0.025 ** (1 / 7.5), 1])


def test_a_mean_direction_is_recovered():
    concentration = scipy.special.i1(2) / scipy.special.i0(2)
    fit = ispm.analyse("tag_distance", simulate.wandering(1000))
    assert_recovers(fit, mean_bearing=225, concentration=concentration, mean_distance_km=4)
    assert fit.summary["statistics"][0]["rayleigh_p"] < 1e-9


def test_the_shares_that_moved_in_south_australia(shared):
    table = pd.read_csv(shared / "south_australia" / "tag_releases_and_movement.csv")
    km = {"moved_0_5_km_n": 2, "moved_5_20_km_n": 10, "moved_over_20_km_n": 30}
    tags = table.melt("region", list(km), "distance_km", "n").replace(km).query("n > 0")
    fit = ispm.analyse("tag_distance", tags, overrides={"by": "region", "beyond_km": [5]})
    assert (100 * value(fit, "share_beyond")).round(1).tolist() == [7.1, 5.5, 23.8, 29.7, 15.2]


@pytest.fixture
def hoenig(shared):
    table = pd.read_csv(shared / "tagging" / "brownie_hoenig1998.csv")
    return table.rename(columns={"recovery_year": "recapture_year", "n_recovered": "n_recaptured"})


def test_instantaneous_rates_and_then_effort_on_hoenigs_data(hoenig):
    fit = ispm.analyse("brownie", hoenig, overrides={"reporting_rate": 0.18})
    assert value(fit, "F").round(4).tolist() == [0.5545, 0.6965, 0.4314]
    assert_digits(fit, M="0.1575", objective="1077.837")
    assert round(value(fit, "M", "se"), 4) == 0.0820
    effort = pd.DataFrame({"year": [1960, 1961, 1962], "effort": value(fit, "F")})
    again = ispm.analyse("brownie", hoenig, effort, overrides={"reporting_rate": 0.18})
    assert_digits(again, q="1.0000", M="0.1575", objective="1077.837")


def test_the_classic_model_on_hoenigs_data(hoenig):
    fit = ispm.analyse("brownie", hoenig, overrides={"model": "classic"})
    assert value(fit, "S").round(4).tolist() == [0.4027, 0.5497]
    assert value(fit, "f").round(5).tolist() == [0.06870, 0.09321, 0.05460]
    assert_allclose(value(fit, "f")[[0, 2]], [72 / 1048, 54 / 989], rtol=1e-6)
    assert_digits(fit, objective="1076.533")


def test_an_impossible_m_is_flagged(hoenig):
    fit = ispm.analyse("brownie", hoenig, overrides={"reporting_rate": 0.13})
    assert value(fit, "M") < 0
    assert "M is negative" in " ".join(fit.summary["warnings"])


@pytest.mark.parametrize("mixing", [0, 1])
def test_monthly_catchabilities_are_recovered(mixing):
    counts, effort = simulate.monthly_fishery(released=3000)
    known = {"reporting_rate": 0.4, "initial_retention": 0.95, "high_grading": 0.25}
    fit = ispm.analyse(
        "brownie", counts, effort, overrides={**known, "mean_catch": 6200, "mixing_steps": mixing}
    )
    fishing = effort["effort"].to_numpy().reshape(3, 12) * simulate.MONTHLY_Q
    rate = 0.75 * (1 - np.exp(-fishing.mean(axis=0).sum()))
    by_year = 0.75 * (1 - np.exp(-fishing.sum(axis=1)))
    assert_recovers(fit, M=0.2, q=simulate.MONTHLY_Q, harvest_rate=by_year, mean_harvest_rate=rate)
    assert value(fit, "legal_biomass") == pytest.approx(6200 / value(fit, "mean_harvest_rate"))


def expected_recaptures(shedding_rate):
    """F is 0.5 and M 0.2, and half are reported. Times to any fate are exponential."""
    fate = scipy.stats.expon(scale=1 / (0.7 + shedding_rate))
    counts = (1e6 * 0.5 * 0.5 * fate.mean() * np.diff(fate.cdf(range(6)))).round()
    rows = [(2000 + x, 1e6, 2000 + y, counts[y - x]) for x in range(3) for y in range(x, 5)]
    return pd.DataFrame(rows, columns=ANNUAL.strip().split(","))


def test_tags_die_while_they_mix_and_are_shed_throughout():
    effort = pd.DataFrame({"year": range(2000, 2005), "effort": 1})
    settings = {"reporting_rate": 0.5, "shedding_rate": 0.18, "mixing_steps": 1}
    fit = analyse("brownie", expected_recaptures(0.18), effort, **settings)
    assert_allclose([value(fit, "q"), value(fit, "M")], [0.5, 0.2], rtol=1e-3)
    assert fit.summary["rows"]["recaptures"]["reasons"] == {"the tags had not yet mixed": 3}


def test_the_classic_model_keeps_its_years_when_tags_mix():
    fit = analyse("brownie", expected_recaptures(0), model="classic", mixing_steps=1)
    assert fit.estimates["year"].tolist() == [2000, 2001, 2001, 2002]
    assert_allclose(value(fit, "S"), np.exp(-0.7), rtol=1e-3)
    assert_allclose(value(fit, "f"), 0.25 / 0.7 * (1 - np.exp(-0.7)), rtol=1e-3)


def test_the_accounts_of_tags_at_risk():
    rows = simulate.weekly_fishery(500, returned=0.3)
    settings = {
        "fixed.M": 0.2,
        "shedding_rate": 0.1,
        "reporting_rate": 0.6,
        "initial_retention": 0.9,
    }
    fit = ispm.analyse("tag_exploitation", rows, overrides=settings)
    weekly = rows.groupby("recapture_week")[["n_recaptured", "n_rereleased"]].sum()
    at_risk, rates = 450.0, [0.0]
    for week, caught, back in weekly.itertuples():
        rates.append(caught / 0.6 / at_risk)
        at_risk = (at_risk - caught / 0.6 + back) * np.exp(-0.3 * 7 / 365.25)
        at_risk += 450 * (week in (10, 51, 62))
    assert_allclose(fit.tables["weeks"]["harvest_rate"], rates)
    assert_allclose(value(fit, "summed_rate"), [sum(rates[:52]), sum(rates[52:])])
    assert warned(fit, "Season 2 is observed only from week 52 to 81")
    assert not warned(fit, "Season 1")


@pytest.mark.parametrize("reporting", [0.6, "estimated"])
def test_weekly_cohorts_recover_mortality(reporting):
    settings = {"reporting_rate": reporting, "initial_retention": 0.9}
    fit = ispm.analyse("tag_exploitation", simulate.weekly_fishery(20_000), overrides=settings)
    truth = {"reporting_rate": 0.6} if reporting == "estimated" else {}
    assert_recovers(fit, **truth, M=0.3, harvest_rate=1 - np.exp(-0.015 * np.array([29, 30])))


def test_an_assumed_reporting_rate_and_weeks_in_no_season_are_flagged():
    settings = {"fixed.M": 0.3, "season_start_weeks": 10}
    fit = ispm.analyse("tag_exploitation", simulate.weekly_fishery(500), overrides=settings)
    assert "Set reporting_rate" in " ".join(fit.summary["warnings"])
    assert warned(fit, "in no season")
    assert warned(fit, "Season 1 runs for 72 weeks")
    assert value(fit, "summed_rate", "se") > 0


def test_impossible_weekly_rates_are_flagged():
    settings = {"fixed.M": 0.3, "reporting_rate": 0.05, "season_start_weeks": [0, 52]}
    rows = simulate.weekly_fishery(500).query("release_week >= 10")
    fit = ispm.analyse("tag_exploitation", rows, overrides=settings)
    assert warned(fit, "Season 1 is observed only from week 10 to 51")
    assert "impossible in week" in " ".join(fit.summary["warnings"])


ANNUAL = "release_year,n_released,recapture_year,n_recaptured\n"
WEEKLY = ANNUAL.replace("year", "week")
MARKS = "liberty_months,n_both_tags,n_one_tag\n"
METHODS = "release_method,depth,n_released,n_recaptured\n"


@pytest.mark.parametrize(
    ("method", "text", "settings", "message"),
    [
        ("tag_loss", MARKS + "-1,5,1\n4,6,2", {}, "row 2.*before its release"),
        ("tag_loss", MARKS + "3,5,1", {}, "no contrast in time at liberty"),
        ("tag_loss", MARKS + "3,1,1", {}, "too few rows"),
        ("tag_loss", MARKS + "3,5.5,1", {}, "whole number"),
        ("tag_loss", "liberty_months,n\n3,5", {}, "no counts of marks"),
        ("tag_loss", MARKS + "3,5,1", {"fixed.initial_retention": 2}, "impossible"),
        ("tag_reporting", "n_planted,n_returned\n4,5", {}, "more were returned than planted"),
        ("tag_reporting", "returned\nmaybe", {}, "1 or 0"),
        ("release_effects", METHODS + "a,x,9,1\na,y,9,2", {}, "no contrast in release_method"),
        (
            "release_effects",
            METHODS + "a,x,9,1\nb,y,9,2\nb,y,8,1",
            {"factors": "depth"},
            "singular",
        ),
        ("tag_distance", "distance_km,liberty_days\n1,-4\n2,5", {}, "before its release"),
        ("tag_distance", "distance_km\n1", {}, "too few rows"),
        ("brownie", ANNUAL + "2002,90,2001,4", {}, "row 2.*before its release"),
        ("brownie", ANNUAL + "2001,90,2001,4", {}, "too few rows"),
        ("brownie", ANNUAL + "2001,90,2001,0", {}, "no tag was recaptured"),
        ("brownie", ANNUAL + "2001,9,2001,6\n2001,9,2002,6", {}, "more of this release"),
        ("brownie", ANNUAL + "2001,90,2001,6\n2001,80,2002,6", {}, "row 3.*differs"),
        ("brownie", ANNUAL + "2001,90,2001,6\n2001,90,2001,6", {}, "same periods"),
        ("tag_exploitation", WEEKLY + "5,90,4,4", {}, "before its release"),
        ("tag_exploitation", WEEKLY + "1,90,4,4", {}, "too few weeks of release"),
    ],
)
def test_bad_tables_are_named(method, text, settings, message, tmp_path):
    (tmp_path / "table.csv").write_text(text + "\n")
    with pytest.raises(ispm.InputError, match=message):
        ispm.analyse(method, tmp_path / "table.csv", overrides=settings)
