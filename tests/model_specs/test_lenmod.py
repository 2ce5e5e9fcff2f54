"""LenMod, against Appendix 2 of Linnane et al. (2015) written out in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import ROOT, observed, output, parameter

pytestmark = pytest.mark.slow

SPEC = ROOT / "model_specs" / "lenmod"
STEPS = ["oct", "nov", "dec", "jan", "feb", "mar", "apr", "may", "winter"]
DURATION = np.array([31, 30, 31, 31, 28, 31, 30, 31, 122]) / 365
SEXES, YEARS = ["female", "male"], np.arange(1950, 2014)
MID = 84.5 + 4 * np.arange(29)
WEIGHT = np.array([9e-7 * MID**2.8913, 5.8e-7 * MID**2.96582])
PHI = np.pad(
    [[0.45, 0.25, 0.15, 0.1, 0.05, 0], [0.35, 0.2, 0.15, 0.15, 0.1, 0.05]], [(0, 0), (0, 23)]
)
SIGMA = np.sqrt(0.5**2 * 0.8 ** np.maximum(1970 - YEARS, 0))


def read(name):
    return pd.read_csv(SPEC / "data" / f"{name}.csv")


class Plain:
    """Arrays are [sex, bin]. Each record is by year and step."""

    def __init__(self, run):
        l50, width = (parameter(run, name)[:, None] for name in ("l50", "l50_to_l95"))
        logistic = 1 / (1 + np.exp(-np.log(19) * (MID - l50) / width))
        self.seen = [logistic * [[v], [1]] for v in [*parameter(run, "vulnerability"), 1]]
        self.mature = read("maturity")["value"].to_numpy()
        berried = read("berried").set_index("step")["value"]
        self.p = [np.array([self.mature * berried.get(step, 0), 0 * MID]) for step in STEPS]
        self.a = [s * (MID > 98.5) * (1 - p) for s, p in zip(self.seen, self.p, strict=True)]
        self.growth = np.zeros((2, 29, 29))
        for sex, length, to_length, share in read("growth").itertuples(index=False):
            self.growth[SEXES.index(sex), int(length - 82.5) // 4, int(to_length - 82.5) // 4] = (
                share
            )
        first, *may = parameter(run, "settlement_odds")
        self.omega = {
            2: np.array([first, 1]) / (1 + first + sum(may)),
            7: may / (1 + first + sum(may)),
        }
        catch = np.zeros((64, 9, 2))
        for year, step, fleet, kg in read("catch").itertuples(index=False):
            catch[year - 1950, STEPS.index(step), int(fleet == "recreational")] = kg
        catch[:20] = catch[20:25].mean(0)

        rates = parameter(run, "initial_harvest") * catch[0] / catch[0].sum()
        n = np.zeros((2, 29))
        for _ in range(600):
            n, records = self.year(n, 1, lambda i, _: rates[i])
        self.mean = catch[0].sum() / sum(
            f.sum() * (a * WEIGHT * x).sum() for (x, f), a in zip(records, self.a, strict=True)
        )
        n, self.records, self.eggs = n * self.mean, {}, []
        for y, deviation in enumerate(parameter(run, "deviation")):
            self.eggs.append(n[0] @ (self.mature * 0.235 * MID**2.912))
            settlers = self.mean * np.exp(deviation - SIGMA[y] ** 2 / 2)
            n, records = self.year(
                n, settlers, lambda i, x, y=y: catch[y, i] / (self.a[i] * WEIGHT * x).sum()
            )
            self.records.update({(1950 + y, STEPS[i]): (i, *x) for i, x in enumerate(records)})

    def year(self, n, settlers, rates):
        records = []
        for i, t in enumerate(DURATION):
            middle = n * np.exp(-0.1 * t / 2)
            records.append((middle, f := rates(i, middle)))
            n = n * np.exp(-0.1 * t) * (1 - self.a[i] * f.sum())
            if i in self.omega:
                n = (n[:, None] @ self.growth)[:, 0] + settlers * self.omega[i][:, None] * PHI
        return n, records

    def at_rows(self, rows, function):
        return np.array([function(*self.records[x.year, x.step]) for x in rows.itertuples()])


@pytest.fixture(scope="module")
def pair():
    truth = ispm.simulate(SPEC / "truth.toml", seed=1)
    solved = {"solved_by": []}
    run = ispm.evaluate(
        truth,
        overrides={
            "observations.catch_rates.catchability": {
                "solved_by": ["step"],
                "using": "fleet == 'commercial'",
            },
            "observations.catch_rates.sigma": {"solved_by": ["fleet", "step"]},
            "observations.catch_numbers.sigma": solved,
        },
    )
    return run, Plain(run)


def test_the_stock(pair):
    run, plain = pair
    assert output(run, "mean_settlement") == pytest.approx(plain.mean, rel=1e-10)
    # Taking a fixed catch from a small stock magnifies rounding, year upon year.
    assert_allclose(output(run, "egg_production"), plain.eggs, rtol=1e-7)
    taken = read("catch").groupby("year")["value"].sum()
    assert_allclose(output(run, "catch")[20:], taken, rtol=1e-12)
    penalty = 0.5 * np.sum((parameter(run, "deviation") / SIGMA) ** 2)
    assert run.summary["components"]["settlement"] == pytest.approx(penalty)


def test_eggs_as_a_percent_of_the_unfished(pair):
    run, plain = pair
    n = np.zeros((2, 29))
    for _ in range(600):
        n, _ = plain.year(n, plain.mean, lambda *_: np.zeros(2))
    percent = 100 * np.array(plain.eggs) / (n[0] @ (plain.mature * 0.235 * MID**2.912))
    assert_allclose(output(run, "percent_unfished_eggs"), percent, rtol=1e-7)


def test_catches_in_number(pair):
    run, plain = pair
    landed = plain.at_rows(read("catch_numbers"), lambda i, n, f: f[0] * (plain.a[i] * n).sum())
    assert_allclose(observed(run, "catch_numbers"), landed, rtol=1e-7)
    berried = plain.at_rows(
        read("berried_discards"), lambda i, n, f: f[0] * (plain.seen[i] * plain.p[i] * n).sum()
    )
    assert_allclose(observed(run, "berried_discards"), berried, rtol=1e-7)


def test_the_survey_borrows_the_commercial_catchability(pair):
    (run, plain), rows = pair, read("catch_rates")
    biomass = plain.at_rows(
        rows, lambda i, n, f: (plain.a[i] * WEIGHT * n * (1 - plain.a[i] * f.sum() / 2)).sum()
    )
    commercial = rows["fleet"] == "commercial"
    log_q = np.log(rows["value"] / biomass)[commercial].groupby(rows["step"]).mean()
    expected = np.exp(rows["step"].map(log_q)) * biomass * np.where(commercial, 1, 0.35)
    assert_allclose(observed(run, "catch_rates"), expected, rtol=1e-7)


def test_samples_are_of_length_and_sex_together(pair):
    (run, plain), rows = pair, read("lengths").query("sex == 'female'")
    seen = plain.at_rows(rows, lambda i, n, _: plain.seen[i] * (1 - plain.p[i]) * n)
    shares = seen / seen.sum((1, 2), keepdims=True)
    assert_allclose(observed(run, "lengths"), shares.ravel(), rtol=1e-6, atol=1e-15)
    assert (shares[:, 0, 21:] == 0).all(), "females have 21 bins"


def test_the_truth_is_to_the_scale_of_the_published_results(pair):
    run, _ = pair
    assert_allclose(
        output(run, "legal_biomass", year=[2002, 2009, 2013]), [4869e3, 1842e3, 2324e3], rtol=0.01
    )
    assert_allclose(
        output(run, "recruits", year=[1999, 2008, 2013]), [4e6, 1.4e6, 1.8e6], rtol=0.01
    )
    assert_allclose(
        output(run, "egg_production", year=[2003, 2009, 2013]), [561e9, 255e9, 314e9], rtol=0.2
    )


@pytest.fixture(scope="module")
def fit():
    return ispm.fit("lenmod")


def test_draws_from_the_hessian_have_the_fits_stock(fit):
    """It is fished so hard that draws run in full would end with three times the stock."""
    study = ispm.project(fit, SPEC / "projection.toml")
    past = study.tables["history"].merge(fit.series, on=["quantity", "year", "area"])
    past = past[past["quantity"].isin(["egg_production", "legal_biomass"])]
    assert len(past) == 2 * 64
    # From 500 draws, a median has an error of 0.06 se, and this width one of 4%.
    assert_allclose((past["q50"] - past["estimate"]) / past["se"], 0, atol=0.25)
    assert_allclose((past["q95"] - past["q05"]) / 3.29, past["se"], rtol=0.16)


def test_the_fit_finds_the_truth(fit):
    true = pd.read_csv(SPEC / "truth.csv")
    assert fit.converged
    eggs = (fit.series["quantity"] == "egg_production") & (fit.series["year"] >= 1970)
    found = fit.series[eggs]
    assert (np.abs(found["estimate"] - true["estimate"][eggs]) < 4 * found["se"]).all()
    assert (found["se"] / found["estimate"]).median() < 0.1, "wide intervals would prove nothing"
