"""Overfishing limits, averaging years and held fleets, against the fishery in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from tests.advice import crab_fishery as twin
from tests.advice.crab_fishery import RATES, write_fishery
from tests.support import command, select

SPANS = {
    "M": (2002, 2006),
    "duration": (2003, 2008),
    "growth": (2004, 2004),
    "recruits": (2001, 2007),
    "landing": (2003, 2007),
    "death": (2003, 2007),
}
AVERAGES = {
    **{name: list(SPANS[name]) for name in ("M", "duration", "recruits")},
    "growth": 2004,
    "fleets": [2003, 2007],
    "F": [2002, 2005],
}
PLAN = {"fleets": ["pot"], "reference": {"quantity": "males"}, "averaging_years": AVERAGES}
TIER_4 = {"tier": 4, "biomass_years": [2001, 2004], "gamma": 1.5}
PATTERN = RATES[1:5].mean(axis=0)


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return write_fishery(tmp_path_factory.mktemp("fishery"))


@pytest.fixture(scope="module")
def evaluated(spec):
    return ispm.evaluate(spec)


@pytest.fixture(scope="module")
def fitted(spec):
    return ispm.fit(spec)


def point(study, name, quantity, column="estimate"):
    return select(study.tables["reference_points"], point=name, quantity=quantity)[column].item()


def by_fleet(study, name, quantity, column="estimate"):
    return select(study.tables["by_fleet"], point=name, quantity=quantity)[column].to_numpy()


def tier_3(share=0.35, size=None, is_open=1.0, **values):
    """Bmsy, Fmsy, B over Bmsy, F at the limit, the limit, and each fleet's part of it."""
    given = twin.mean_inputs(SPANS, size=size, **values)
    b_msy = share * twin.steady(given, 0 * PATTERN)[1]
    scale = twin.solved(lambda x: twin.steady(given, PATTERN * is_open * [x, 1])[1] - b_msy, 1e4)
    relative, allowed, dead = twin.limit(
        twin.history(**values)[0], given, lambda x: PATTERN * [x * scale, 1], b_msy
    )
    f_msy = scale * PATTERN[:, 0].sum()
    return np.array([b_msy, f_msy, relative, allowed * f_msy, dead.sum(), *dead])


def tier_4(rates=RATES, pattern=PATTERN, **values):
    given = twin.mean_inputs(SPANS, **values)
    numbers, males, _ = twin.history(rates, **values)
    f_msy, b_msy = 1.5 * given["M"], males[:4].mean()
    scale = f_msy / pattern[:, 0].sum()
    relative, allowed, dead = twin.limit(numbers, given, lambda x: pattern * [x * scale, 1], b_msy)
    return np.array([b_msy, f_msy, relative, allowed * f_msy, dead.sum(), *dead])


def figures(study, column="estimate"):
    wanted = [("msy_proxy", "males"), ("msy_proxy", "F"), ("ofl", "relative_to_target")]
    wanted += [("ofl", "F"), ("ofl", "dead_catch")]
    return [
        *(point(study, *x, column) for x in wanted),
        *by_fleet(study, "ofl", "dead_catch", column),
    ]


def errors(function):
    """By the delta method. The two parameters have only their priors."""
    slopes = [
        (function(m=0.2 + a, r=1000 + b) - function(m=0.2 - a, r=1000 - b)) / 0.002
        for a, b in ((2e-5, 0), (0, 0.1))
    ]
    return np.hypot(*slopes)


def test_tier_4_with_its_errors_and_an_acceptable_catch_by_p_star(fitted, tmp_path):
    acceptable = {"p_star": 0.4, "extra_sd": 0.3}
    plan = {**PLAN, "overfishing_limit": TIER_4, "acceptable_catch": acceptable}
    study = ispm.refpoints(fitted, plan, out=tmp_path / "out")
    expected, se = tier_4(), errors(tier_4)
    assert 0.25 < expected[2] < 1  # On the slope of the rule.
    assert_allclose(figures(study), expected, rtol=1e-6)
    assert_allclose(figures(study, "se"), se, rtol=1e-3)
    sd = np.sqrt(np.log1p((se[4] / expected[4]) ** 2) + 0.3**2)
    quantile = scipy.stats.lognorm(sd, scale=expected[4]).ppf(0.4)
    assert_allclose(point(study, "abc", "dead_catch"), quantile, rtol=1e-5)
    assert "curves" not in study.tables
    for name in ("reference_points", "by_fleet"):
        assert set(pd.read_csv(tmp_path / "out" / f"{name}.csv")["year"]) == {2009}
    assert all("for 2009" in x for x in study.summary["findings"] if x.startswith(("ofl", "abc")))
    assert "The Tier 4 limit for 2009" in (tmp_path / "out" / "report.html").read_text()


def test_a_closed_fishery_has_a_limit_in_the_pattern_of_its_past(tmp_path):
    rates = RATES.copy()
    rates[1:5, :, 0] = 0
    pattern = np.stack([rates[:, :, 0].mean(axis=0), PATTERN[:, 1]], axis=1)
    plan = {**PLAN, "overfishing_limit": TIER_4, "acceptable_catch": {"buffer": 0.25}}
    study = ispm.refpoints(ispm.evaluate(write_fishery(tmp_path, rates)), plan)
    expected = tier_4(rates, pattern)
    assert_allclose(figures(study), expected, rtol=1e-8)
    assert_allclose(point(study, "abc", "dead_catch"), 0.75 * expected[4])
    assert "no fishing by pot in 2002-2005" in study.summary["findings"][0]
    assert "relative_effort" not in set(study.tables["reference_points"]["quantity"])


@pytest.mark.parametrize(
    ("rule", "acceptable", "keys"),
    [
        ({}, {"buffer": 0.5}, []),
        ({}, {"buffer": 0.75}, ["acceptable_catch.buffer"]),
        (
            {"gamma": 100},
            {"p_star": 0.49, "extra_sd": 30},
            ["overfishing_limit.gamma", "acceptable_catch.extra_sd"],
        ),
        ({"natural_mortality": 23}, {"buffer": 0.25}, ["overfishing_limit.natural_mortality"]),
    ],
)
def test_a_percentage_or_a_multiplier_is_named(evaluated, rule, acceptable, keys):
    plan = {**PLAN, "overfishing_limit": {**TIER_4, **rule}, "acceptable_catch": acceptable}
    warnings = ispm.refpoints(evaluated, plan).summary["warnings"]
    places = [x.place for x in warnings if x.code == "share_out_of_scale"]
    assert places == [f"The plan, key '{key}'" for key in keys]


def test_below_beta_only_the_other_fleets_fish(evaluated):
    study = ispm.refpoints(evaluated, {**PLAN, "overfishing_limit": {**TIER_4, "beta": 1}})
    given = twin.mean_inputs(SPANS)
    dead = twin.run_year(twin.history()[0], given, PATTERN * [0, 1])[3]
    assert point(study, "ofl", "F") == 0
    assert_allclose(by_fleet(study, "ofl", "dead_catch"), dead)


@pytest.mark.slow
def test_tier_3_with_its_errors(fitted):
    study = ispm.refpoints(fitted, {**PLAN, "overfishing_limit": {}}, share=0.6)
    expected = tier_3(0.6)
    assert 0.25 < expected[2] < 1
    assert_allclose(figures(study), expected, rtol=1e-6)
    assert_allclose(figures(study, "se"), errors(lambda **x: tier_3(0.6, **x)), rtol=1e-3)
    # A size limit of the isopleths holds in each year that is averaged.
    row = select(study.tables["per_recruit"], area="all").iloc[-10]
    given = twin.mean_inputs(SPANS, size=row["minimum_size"])
    landed = twin.steady(given, PATTERN * [row["relative_effort"], 1])[2].sum()
    assert_allclose(row["yield_per_recruit"], landed / given["recruits"].sum())


@pytest.mark.slow
def test_the_search_reaches_a_high_fmsy_under_a_new_size_and_a_closure(evaluated):
    plan = {**PLAN, "overfishing_limit": {}, "minimum_size": 101}
    plan["closed_at_equilibrium"] = "step == 2 and fleet == 'pot'"
    is_open = np.array([[1, 1], [0, 1]])
    given = twin.mean_inputs(SPANS, size=101)
    rates = PATTERN * is_open * [64 / PATTERN[0, 0], 1]
    share = float(twin.steady(given, rates)[1] / twin.steady(given, 0 * rates)[1])
    study = ispm.refpoints(evaluated, {**plan, "minimum_sizes": [101]}, share=share)
    assert point(study, f"spr_{100 * share:g}", "F") == pytest.approx(64)
    assert_allclose(figures(study), tier_3(share, size=101, is_open=is_open), rtol=1e-7)


@pytest.mark.slow
def test_msy_under_constant_recruitment_with_a_fleet_held_at_its_catch(evaluated):
    plan = {"held_at_catch": "trawl", "recent_years": 1, "msy": True, "recruits": "R"}
    study = ispm.refpoints(evaluated, {**plan, "reference": {"quantity": "males"}})
    given = twin.inputs(2008)
    given["recruits"] *= 1000 / given["recruits"].sum()
    held = twin.history()[2][-1, 1]

    def landed(scale):
        def at(x):
            return twin.steady(given, RATES[-1] * [scale, x])[2]

        return at(twin.solved(lambda x: at(x)[1] - held, 10))

    best = scipy.optimize.minimize_scalar(lambda x: -landed(x)[0], bounds=(0.1, 8))
    assert_allclose(by_fleet(study, "msy", "catch"), [-best.fun, held], rtol=1e-8)
    assert_allclose(point(study, "msy", "relative_effort"), best.x, rtol=1e-4)
    assert point(study, "unfished", "catch") == 0


@pytest.mark.slow
def test_limits_are_tabulated_across_sensitivity_runs(spec, tmp_path):
    ispm.fit(spec, out=tmp_path / "fit")
    grid = tmp_path / "grid.toml"
    grid.write_text("[scenarios.high]\nparameters.base_M.prior.normal = [0.3, 0.02]\n")
    ispm.sensitivity(tmp_path / "fit", grid, out=tmp_path / "fit" / "sensitivity")
    keys = [f"averaging_years.{name}={years}" for name, years in AVERAGES.items()]
    keys += [f"overfishing_limit.{name}={value}" for name, value in TIER_4.items()]
    keys += ["fleets=pot", "reference.quantity=males"]
    ran = command("refpoints", tmp_path / "fit", *(f"--set={key}" for key in keys))
    assert ran.exit_code == 0, ran.output
    rows = pd.read_csv(tmp_path / "fit" / "refpoints" / "sensitivity.csv")
    limits = select(rows, point="ofl", quantity="dead_catch")
    assert list(limits["run"]) == ["base", "high"]
    assert_allclose(limits["estimate"], [tier_4(m=x)[4] for x in (0.2, 0.3)], rtol=1e-5)
    page = (tmp_path / "fit" / "refpoints" / "report.html").read_text()
    assert "Across the sensitivity runs" in page


@pytest.mark.parametrize(
    ("keys", "place", "words"),
    [
        ({"averaging_years": {"N": 2003}}, "averaging_years.N", "not a name"),
        ({"averaging_years": {"F": [2003, 2009]}}, "averaging_years.F", "from 2001 to 2008"),
        ({"averaging_years": {"fleets": {"pots": 2003}}}, "fleets.pots", "not a fleet"),
        ({"averaging_years": {"F": 2003}, "recent_years": 2}, "averaging_years.F", "given too"),
        ({"recruits": 1, "recruitment_years": 2003}, "recruits", "given too"),
        ({"recruits": "R * weight"}, "recruits", "cannot vary by length"),
        ({"held_at_catch": ["pot", "trawl"]}, "held_at_catch", "every fleet"),
        ({"recruits": "-R"}, "recruits", "negative"),
        ({"held_at_catch": "pots"}, "held_at_catch", "not a fleet"),
        ({"held_at_catch": "pot", "fleets": "pot"}, "held_at_catch", "in 'fleets' too"),
        ({"closed_at_equilibrium": "2"}, "closed_at_equilibrium", "between 0 and 1"),
        ({"overfishing_limit": {"tier": 4}}, "biomass_years", "missing"),
        ({"overfishing_limit": {"gamma": 0.5}}, "gamma", "for Tier 4"),
        ({"overfishing_limit": {**TIER_4, "natural_mortality": "weight"}}, "natural_m", "length"),
        ({"acceptable_catch": {"buffer": 0.1}}, "acceptable_catch", "has none"),
        ({"overfishing_limit": {}, "acceptable_catch": {"p_star": 49}}, "p_star", "0.5"),
        ({"overfishing_limit": {}, "acceptable_catch": {"extra_sd": 1}}, "acceptable", "either"),
        (
            {**PLAN, "overfishing_limit": TIER_4, "acceptable_catch": {"p_star": 0.49}},
            "p_star",
            "no standard errors",
        ),
        ({**PLAN, "overfishing_limit": {**TIER_4, "quantity": "x"}}, "quantity", "not an output"),
    ],
)
def test_a_faulty_plan_is_refused(evaluated, keys, place, words):
    with pytest.raises(ispm.InputError, match=f"{place}.*{words}"):
        ispm.refpoints(evaluated, {"reference": {"quantity": "males"}, **keys})


@pytest.mark.parametrize(("last", "count"), [(2008, 0), (2007, 1)])
def test_a_plan_whose_years_all_end_early_is_named(evaluated, last, count):
    averages = {**AVERAGES, "duration": [2003, last]}
    plan = {**PLAN, "averaging_years": averages, "overfishing_limit": TIER_4}
    warnings = ispm.refpoints(evaluated, plan).summary["warnings"]
    assert [x.code for x in warnings].count("outdated_years") == count
