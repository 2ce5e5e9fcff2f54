import numpy as np
import pandas as pd
import pytest

from ispm.analyses.qr._common import equilibrium_f
from ispm.errors import InputError
from tests.analyses.qr_simulations import AGES, SOUTHERN, WEIGHTS, continuous, discrete
from tests.analyses.results import analyse, assert_printed, covers, value, warned


def catch(number, weight):
    return pd.DataFrame({"catch_numbers": [number], "catch": [weight]})


def test_two_ages_have_the_constructed_answer_and_the_closed_form():
    two, settings = AGES[:2], {**SOUTHERN, "recruit_vulnerability": 0.8}
    result = analyse("qr_steady", catch(457_968, 267_422.944), two, **settings)
    assert value(result, "harvest_rate") == pytest.approx(0.4, abs=1e-9)
    assert result.tables["numbers"]["numbers"].tolist() == pytest.approx([1e6, 744_920], abs=0.01)
    killed, (c1, c2) = 0.5 + 0.138 / 2, 1000 * two["weight"] - 570
    d = (1 - 0.073) * c2 + 0.5 * 0.8 * c1
    result = analyse("qr_steady", catch(1000, 570), two, **settings)
    assert value(result, "harvest_rate") == pytest.approx(d / (killed * 0.8 * c2))
    assert value(result, "recruits") == pytest.approx(killed * c2**2 / (0.5 * 0.212 * d))


def test_the_southern_zone_in_1991_and_2013(shared):
    result = analyse(
        "qr_steady",
        catch(1_940_000 / 0.79, 1_940_000),
        shared / "south_australia" / "weights_at_age.csv",
        rename={"years_in_fishable_stock": "age", "weight_kg": "weight"},
        only={"zone": "southern"},
        **SOUTHERN,
    )
    assert_printed(value(result, "harvest_rate"), "0.409")
    assert_printed(value(result, "recruits"), "3.09e6")
    assert_printed(equilibrium_f(0.78, np.array(WEIGHTS), 0.1), "0.41")


def test_the_steady_state_of_a_simulated_fishery_is_recovered():
    years = discrete([0.3] * 8, [2e6] * 8).assign(effort=1e6)
    ages = AGES.assign(fecundity=4e5 * AGES["weight"], maturity=0.5)[::-1]
    result = analyse("qr_steady", years, ages, **SOUTHERN)
    biomass = years["biomass"][0]
    assert result.estimates["estimate"].tolist() == pytest.approx(
        [0.3, 2e6, biomass, 1e5 * biomass, 3e-7]
    )
    noise = np.random.default_rng(0).normal(1, 0.03, (8 * 60, 2))
    noisy = pd.concat([years.assign(run=k) for k in range(60)])
    noisy[["catch_numbers", "catch"]] *= noise
    result = analyse("qr_steady", noisy, AGES, by="run", **SOUTHERN)
    assert 0.88 <= covers(result, "harvest_rate", 0.3).mean() < 1


@pytest.mark.parametrize(("mean", "side"), [(2.0, "unfished"), (0.53, "more animals would die")])
def test_an_impossible_steady_state_is_flagged_and_kept(mean, side):
    result = analyse("qr_steady", catch(1000, 1000 * mean), AGES, **SOUTHERN)
    assert not 0 < value(result, "harvest_rate") < 0.927
    assert warned(result, side)


def test_the_1997_form_fits_exactly_and_recovers_all_but_the_last_years():
    exploited = 0.4 + 0.06 * np.sin(np.arange(13) / 2)
    recruits = 3e6 * np.random.default_rng(0).lognormal(0, 0.15, 13)
    years = discrete(exploited, recruits).assign(effort=exploited / 2e-7)
    result = analyse("qr_1997", years[::-1], AGES, **SOUTHERN)
    assert result.converged
    assert result.summary["statistics"][0]["sum_of_squares"] < 1e-9
    truth = {"harvest_rate": exploited, "recruits": recruits, "biomass": years["biomass"]}
    for name, true in truth.items():
        error = np.abs(value(result, name) / np.array(true) - 1)
        assert error[:8].max() < 0.03
        assert error.max() < 0.15
    assert value(result, "q") == pytest.approx(2e-7, rel=0.05)
    assert warned(result, "38 unknowns for 26 catches")


def fit_2015(years):
    return analyse("qr_2015", years, AGES.assign(fecundity=2.0), quota_year=1995)


def test_the_2015_form_recovers_a_history_without_noise():
    years = continuous(0, cv=0)
    result = fit_2015(years)
    assert result.converged
    assert [value(result, x) for x in ("q", "q_quota", "F0")] == pytest.approx(
        [2.5e-7, 3e-7, 0.4], rel=1e-5
    )
    for name, column in {
        "recruits": "recruits",
        "mean_biomass": "biomass",
        "egg_production": "numbers",
    }.items():
        assert value(result, name) == pytest.approx(years[column], rel=1e-5)
    assert value(result, "harvest_rate") == pytest.approx(value(result, "F"), rel=1e-5)


@pytest.mark.parametrize("span", [None, [1990, 1994]])
def test_the_percent_of_unfished_eggs_is_that_of_cohorts_followed_without_fishing(span):
    years = continuous(0, cv=0, years=14)
    ages = AGES.assign(fecundity=4e5 * AGES["weight"])
    settings = {"recruitment_years": span} if span else {}
    result = analyse("qr_2015", years, ages, quota_year=1995, **settings)
    recruits = years["recruits"][years["year"].between(*span or (0, 9999))].mean()
    unfished = sum(recruits * np.exp(-0.1 * age) * WEIGHTS[min(age, 12)] for age in range(400))
    z = 0.1 + years["effort"] * np.where(years["year"] < 1995, 2.5e-7, 3e-7)
    at_start = years["biomass"] * z / (1 - np.exp(-z))
    assert value(result, "unfished_egg_production") == pytest.approx(2e5 * unfished, rel=1e-5)
    assert value(result, "percent_unfished_eggs") == pytest.approx(
        100 * at_start / unfished, rel=1e-5
    )


def test_the_2015_form_covers_a_simulated_truth_at_the_reports_likelihood():
    years = continuous(1)
    result = fit_2015(years)
    assert all(covers(result, *x) for x in (("q", 2.5e-7), ("q_quota", 3e-7), ("F0", 0.4)))
    assert covers(result, "recruits", years["recruits"]).mean() > 0.85
    assert value(result, "q", "se") < 0.1 * 2.5e-7
    table = result.tables["fitted"]

    def likelihood(cv):
        pairs = [(table[x], table[f"fitted_{x}"]) for x in ("catch_numbers", "catch")]
        sds = [cv * seen.mean() for seen, _ in pairs]
        return sum(
            24 * np.log(sd) + ((seen - fitted) ** 2).sum() / (2 * sd**2)
            for sd, (seen, fitted) in zip(sds, pairs, strict=True)
        )

    cv = value(result, "cv")
    assert result.summary["statistics"][0]["objective"] == pytest.approx(likelihood(cv))
    assert likelihood(cv) < min(likelihood(0.99 * cv), likelihood(1.01 * cv))


YEARS = continuous(0)


@pytest.mark.parametrize(
    ("method", "years", "ages", "settings", "message"),
    [
        ("qr_steady", YEARS, AGES, {}, "natural_death_share.*missing"),
        ("qr_steady", YEARS, AGES[:1], SOUTHERN, "too few rows"),
        ("qr_steady", YEARS, AGES[1:], SOUTHERN, "must start at 1"),
        ("qr_steady", YEARS, AGES.assign(weight=1), SOUTHERN, "no contrast"),
        ("qr_steady", catch(1000, 0.8), AGES, SOUTHERN, "share a unit"),
        ("qr_1997", YEARS[:2], AGES, SOUTHERN, "too few rows"),
        ("qr_1997", YEARS.drop(3), AGES, SOUTHERN, "no row for year 1986"),
        ("qr_2015", YEARS[:4], AGES, {}, "too few rows"),
        ("qr_2015", pd.concat([YEARS, YEARS[:1]]), AGES, {}, "row 26.*repeated"),
        ("qr_2015", YEARS, AGES, {"quota_year": 1983}, "no contrast between q and q_quota"),
        ("qr_2015", YEARS, AGES, {"recruitment_years": [1990, 1999]}, "no effect unless"),
        ("qr_2015", YEARS, AGES.assign(fecundity=1), {"recruitment_years": [1, 9]}, "not a span"),
        ("qr_2015", YEARS.assign(effort=0), AGES, {}, "a catch but no effort"),
    ],
)
def test_the_cause_of_a_refusal_is_named(method, years, ages, settings, message):
    with pytest.raises(InputError, match=message):
        analyse(method, years, ages, **settings)
