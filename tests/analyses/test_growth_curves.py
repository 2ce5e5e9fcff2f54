"""Fabens, the inverse logistic, GROTAG, the double logistic, and moults."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import ispm
from ispm.analyses.growth import _juvenile_lengths as juveniles
from ispm.analyses.growth._increments import Increments
from ispm.analyses.growth.double_logistic import monthly_increment, tag_weights
from ispm.analyses.growth.grotag import von_bertalanffy_of
from tests.analyses import tag_simulations as simulate
from tests.analyses.results import analyse, assert_digits, assert_recovers, objective, value

BINS = {"length": {"first": 60, "width": 10, "bins": 10}}


def assert_matrix(table, mean, sd):
    """The row of the bin from 80 to 90 is a normal, cut at the bins' edges."""
    below = scipy.stats.norm.cdf(np.arange(90, 151, 10), 85 + mean, sd)
    row = table.query("length == 80")["value"]
    assert_allclose(row, [0, 0, *np.diff(below, prepend=0, append=1)], atol=1e-7)


@pytest.fixture
def abalone(shared):
    tags = pd.read_csv(shared / "tagging" / "growth_blacklip_abalone.csv")
    return tags.rename(columns=lambda x: x.removesuffix("_mm"))


def test_fabens_on_abalone(abalone):
    fit = ispm.analyse("fabens", abalone, overrides={**BINS, "matrix_years": 0.5})
    assert_digits(fit, l_inf="173.97", k="0.2653", sigma="3.586", objective="291.1691")
    mean = (value(fit, "l_inf") - 85) * (1 - np.exp(-value(fit, "k") / 2))
    assert_matrix(fit.tables["growth"], mean, value(fit, "sigma"))


def test_the_inverse_logistic_on_abalone(abalone):
    fit = ispm.analyse("inverse_logistic", abalone, overrides=BINS)
    assert_digits(fit, maximum="21.06", inflection="130.93", scale="13.92", sigma="3.146")
    assert_digits(fit, objective="277.0122")
    top, middle, scale, sigma = fit.estimates["estimate"]
    assert_matrix(fit.tables["growth"], top / (1 + np.exp((85 - middle) / scale)), sigma)


def test_the_monthly_inverse_logistic_on_abalone(abalone):
    fit = ispm.analyse("inverse_logistic", abalone, overrides={"compound": "monthly"})
    assert_digits(fit, maximum="1.784", inflection="136.44", scale="11.41", sigma="3.140")
    assert_digits(fit, objective="276.834")


def test_the_inverse_logistic_recovers_a_minimum():
    tags = simulate.monthly_growth(
        np.random.default_rng(1), 600, lambda x: 0.2 + 1.4 / (1 + np.exp((x - 80) / 8)), 2.0
    )
    settings = {"compound": "monthly", "minimum": "estimated"}
    fit = ispm.analyse("inverse_logistic", tags, overrides=settings)
    assert_recovers(fit, maximum=1.6, minimum=0.2, inflection=80, scale=8, sigma=2)


def test_a_minimum_that_is_given_is_the_growth_of_large_animals():
    curve = {"maximum": 9, "inflection": 0, "scale": 1, "sigma": 30}
    fit = analyse("inverse_logistic", simulate.seasonal_growth(10), minimum=2, fixed=curve)
    assert_allclose(fit.tables["curve"]["annual_increment"], 2)


def test_the_moults_of_dungeness_crabs(shared):
    names = {f"{x}_width_mm": f"{x}_length" for x in ("premoult", "postmoult")}
    fit = analyse(
        "moult_increment", shared / "tagging" / "growth_dungeness_crab_moults.csv", rename=names
    )
    assert_digits(fit, intercept="25.803", slope="-0.08604")


@pytest.mark.parametrize(
    ("table", "rows", "alpha", "l_inf", "k"),
    [
        ("zone", "growth_zone == 'SSZ' and sex == 'male'", 100, "188.19", 0.185),
        ("zone", "growth_zone == 'SSZ' and sex == 'female'", 100, "132.59", 0.236),
        ("zone", "growth_zone == 'SSZ' and size_group == 'large'", 110, "137.9", 0.173),
        ("zone", "growth_zone == 'SSZ' and size_group == 'large'", 100, "155.7", 0.083),
        ("mfa", "mfa == 55 and sex == 'male'", 100, "261.5", 0.113),
    ],
)
def test_south_australian_rates_as_von_bertalanffy(shared, table, rows, alpha, l_inf, k):
    file = shared / "south_australia" / f"growth_grotag_by_{table}.csv"
    row = pd.read_csv(file).query(rows).iloc[0]
    rates = {name: row[f"{name}_mm_per_yr"] for name in ("g_alpha", "g_beta")}
    found = von_bertalanffy_of(rates, alpha, row["beta_mm"])
    assert f"{found['l_inf']:.{len(l_inf) - 4}f}" == l_inf
    assert round(float(found["k"]), 3) == k


@pytest.mark.parametrize(("zone", "sex", "tau"), [("YRK", "male", 0.09), ("NSZ", "female", 0.56)])
def test_the_extremes_of_tau_give_the_south_australian_sds(shared, zone, sex, tau):
    table = pd.read_csv(shared / "south_australia" / "growth_grotag_by_zone.csv")
    row = table[(table["growth_zone"] == zone) & (table["sex"] == sex)].iloc[0]
    held = {name: float(row[f"{name}_mm_per_yr"]) for name in ("g_alpha", "g_beta")}
    held |= {"tau": tau, "nu": float(row["sd_alpha_mm"]) / held["g_alpha"] ** tau}
    settings = {"alpha": 100, "beta": float(row["beta_mm"]), "fixed": held}
    fit = ispm.analyse("grotag", simulate.seasonal_growth(10), overrides=settings)
    assert value(fit, "sd_beta") == pytest.approx(row["sd_beta_mm"], abs=0.01)


def test_grotag_recovers_twice_yearly_growth():
    settings = {"alpha": 100, "beta": 140, "seasonal_peaks": 2, **BINS}
    fit = ispm.analyse("grotag", simulate.seasonal_growth(1500), overrides=settings)
    assert_recovers(fit, l_inf=180, k=0.2, nu=0.8, tau=0.5, amplitude=0.8, peak_day=20)
    mean = (value(fit, "l_inf") - 85) * (1 - np.exp(-value(fit, "k")))
    assert_matrix(fit.tables["growth"], mean, value(fit, "nu") * mean ** value(fit, "tau"))


def test_grotag_weights_and_profiles_as_plain_scipy_does():
    tags = simulate.seasonal_growth(40).assign(block=[55] * 30 + [56] * 10)
    catches = pd.DataFrame({"block": [55, 56], "catch": [100, 300]})
    settings = {"alpha": 100, "beta": 140, "fixed.tau": 1}
    fit = ispm.analyse("grotag", tags, catches, overrides=settings)
    start, end = (pd.to_datetime(tags[x]) for x in ("release_date", "recapture_date"))
    years, weights = (end - start).dt.days.to_numpy() / 365.25, np.repeat([1 / 3, 3], [30, 10])
    before, after = tags["release_length"].to_numpy(), tags["recapture_length"].to_numpy()

    def misfit(a, b, nu):
        mean = ((140 * a - 100 * b) / (a - b) - before) * (1 - (1 + (b - a) / 40) ** years)
        return -weights @ scipy.stats.norm.logpdf(after - before, mean, np.hypot(nu * mean, 1))

    best = [value(fit, name) for name in ("g_alpha", "g_beta", "nu")]
    assert misfit(*best) == pytest.approx(objective(fit), abs=1e-6)
    for side in ("lower", "upper"):
        limit = value(fit, "g_alpha", side)
        refit = scipy.optimize.minimize(lambda x, a=limit: misfit(a, *x), best[1:])
        assert refit.fun - objective(fit) == pytest.approx(1.9207, abs=0.003)


def test_grotag_sets_gross_errors_aside():
    tags = simulate.seasonal_growth(600)
    tags.loc[:29, "recapture_length"] = tags["release_length"][:30] + np.linspace(-30, 60, 30)
    settings = {
        "seasonal_peaks": 2,
        "outliers": True,
        "measurement_sd": "estimated",
        "fixed.tau": 0.5,
    }
    fit = ispm.analyse("grotag", tags, overrides=settings)
    assert_recovers(fit, l_inf=180, k=0.2, outliers=0.05, measurement_sd=1, nu=0.8)


def test_the_double_logistic_gives_the_values_of_report_217(shared):
    table = pd.read_csv(shared / "report217" / "growth_double_logistic.csv", index_col=[0, 1])
    table = table.loc[:, ~table.columns.str.contains("_sd_")]

    def growth(area, sex, length):
        p = {column.split("_")[0]: x for column, x in table.loc[area, sex].items()}
        return float(monthly_increment(p, length).max())

    def selected(length):
        return float(
            juveniles.selectivity(length, 75, -5.69) / juveniles.selectivity(75, 75, -5.69)
        )

    sizes = np.arange(8.7, 150, 0.01)
    found = [
        growth("southern", "female", sizes),
        growth("northern", "male", sizes),
        growth("abrolhos", "female", sizes),
        growth("abrolhos", "female", 8.7),
        growth("abrolhos", "female", 120.0),
        growth("abrolhos", "male", 120.0),
        growth("south_central", "female", 120.0),
        selected(59.0),
        selected(69.0),
        1 - float(juveniles.survival(1.22, 12)),
    ]
    checks = pd.read_csv(shared / "report217" / "check_values.csv")
    checks = checks[checks["quantity"].str.startswith("3.8")]
    assert_allclose(found, checks["recomputed"], rtol=1e-5)
    assert (np.abs(found - checks["published"]) <= checks["tolerance"]).all()


def test_tags_of_common_sizes_count_for_less():
    data = Increments(np.full(5, 70.0), np.array([0, 2, 3.1, 9, 1]), np.ones(5), np.ones(5))
    weights = tag_weights(data, np.array([0, 0, 0, 0, 1]))
    assert_allclose(weights, 1 / (1 + np.log([2, 3, 2, 1, 1])))


@pytest.mark.slow
def test_the_double_logistic_recovers_growth_from_settlement():
    truth = {"female": (-26, 2.3, 0.15, 72, 10), "male": (-26, 2.3, 0.4, 88, 14)}
    tables = simulate.whole_life([({"sex": x}, p) for x, p in truth.items()], 400, 60_000)
    fit = ispm.analyse("double_logistic", *tables, overrides={"juveniles_below": 66, **BINS})
    curves = zip(
        ("alpha", "beta", "delta", "phi", "gamma"), np.transpose([*truth.values()]), strict=True
    )
    assert_recovers(fit, **dict(curves), M=1.2, theta=-8, sigma=2)
    assert list(fit.tables["growth"].columns) == ["sex", "length", "to_length", "value"]
    assert_allclose(fit.tables["growth"].groupby(["sex", "length"])["value"].sum(), 1)


def test_an_area_is_drawn_towards_its_neighbours():
    curves = [({"area": x}, (-26, 2.3, 0.2, phi, 10)) for x, phi in enumerate([64, 70, 100])]
    tags = pd.concat(simulate.whole_life([x], 60, 1, months=[1], seed=5)[0] for x in curves)
    settings = {"neighbours": [0, 1, 2], "area_cv": 1e-4, "fixed.alpha": -26}
    phi = value(ispm.analyse("double_logistic", tags, overrides=settings), "phi")
    assert phi[1] == pytest.approx(np.sqrt(phi[0] * phi[2]), rel=1e-3)
    assert phi[0] < phi[1] < phi[2]


@pytest.mark.parametrize(
    ("seasons", "near"),
    [([(355, 20, 0.9)], []), ([(15, 20, 0.9), (190, 12, 0.5)], ["02-01", "06-20"])],
)
def test_the_timing_of_moults_is_recovered(seasons, near):
    settings = {"near": near, "misread": 0.001}  # A 1 mm error reaches 3 mm about that often.
    fit = ispm.analyse("moult_timing", simulate.timed_moults(3000, seasons), overrides=settings)
    peaks, spreads, chances = np.transpose(seasons)
    assert_recovers(fit, peak_day=peaks, sd_days=spreads, probability=chances)
    (finding,) = fit.summary["findings"]
    assert finding.startswith("Moulting peaks on")
    assert fit.tables["moults"]["value"].sum() == pytest.approx(np.sum(value(fit, "probability")))


@pytest.mark.parametrize(
    "method", ["fabens", "inverse_logistic", "grotag", "double_logistic", "moult_timing"]
)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(recapture_date="2014-01-01"), "row 2.*before its release"),
        (lambda x: x[:3], "too few rows"),
        (lambda x: x.assign(release_length=60), "no contrast"),
        (lambda x: x.assign(recapture_length=x["release_length"]), "no contrast"),
    ],
)
def test_bad_tags_are_named(method, change, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.analyse(method, change(simulate.timed_moults(30, [(100, 20, 1)])))


def test_no_peak_is_claimed_where_animals_moult_all_year():
    seasons = [(day, 30, 0.08) for day in range(15, 365, 30)]
    fit = ispm.analyse("moult_timing", simulate.timed_moults(600, seasons))
    assert "peaks on" not in " ".join(fit.summary["findings"])
