"""A fit that a reviewer would query says so, and names the place. A sound one says nothing."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ispm
from ispm.runs.credibility.scored_data import ScoredData
from ispm.runs.credibility.step_changes import step_changes
from tests.crab import CPUE, FLAT_CPUE, YEARS, write_crab
from tests.support import command, parameter, table, write_tables


def warning(fit, code):
    (message,) = [x for x in fit.summary["warnings"] if x.code == code]
    return message


def codes(fit):
    return [x.code for x in fit.summary["warnings"]]


def with_slip(year, factor):
    return CPUE * np.where(year == YEARS, factor, 1)


def test_clean_data_draw_no_warning_and_give_the_known_fit(tmp_path):
    fit = ispm.fit(write_crab(tmp_path))
    assert fit.converged
    assert not {"extreme_residual", "step_change", "prior_conflict", "sdnr_low"} & {*codes(fit)}
    assert parameter(fit, "mean_recruits") == pytest.approx(388_000, abs=500)


@pytest.mark.parametrize(("year", "factor"), [(2024, 100), (2024, 0.1), (2017, 10), (2011, 0.01)])
def test_a_slipped_decimal_point_is_named_first_by_its_row(tmp_path, year, factor):
    fit = ispm.fit(write_crab(tmp_path, with_slip(year, factor)))
    message = warning(fit, "extreme_residual")
    assert "fishery.csv" in message.place
    assert f"side: row {year - 2009} (year {year})" in message.problem
    assert "step_change" not in codes(fit)


LOOSE = {"parameters.deviation.prior.normal": [0, 1], "observations.cpue.sd": 0.2}


@pytest.mark.parametrize(("year", "factor"), [(2024, 10), (2024, 0.1), (2018, 10)])
def test_a_slip_that_free_recruitment_absorbs_is_named(tmp_path, year, factor):
    cpue = CPUE * np.where(year <= YEARS, factor, 1)
    fit = ispm.fit(write_crab(tmp_path, cpue), overrides=LOOSE)
    before, after = cpue[year - 2012 :][:2]
    message = warning(fit, "abrupt_change")
    assert f"from {before:.4g} to {after:.4g} in {year} (row {year - 2009})" in message


def test_a_leap_that_another_index_shows_is_not_queried(tmp_path):
    spec = write_crab(tmp_path, with_slip(2024, 10))
    survey = {
        "kind": "index",
        "data": {"file": str(tmp_path / "fishery.csv"), "value": "cpue"},
        "sd": 0.2,
        "catchability": {"solved_by": []},
    }
    fit = ispm.fit(spec, overrides={**LOOSE, "observations.survey": survey})
    assert "abrupt_change" not in codes(fit)


@pytest.mark.parametrize("factor", [2.2046, 1 / 2.2046])
def test_a_last_value_in_pounds_or_kilograms_is_named(tmp_path, factor):
    fit = ispm.fit(write_crab(tmp_path, with_slip(2024, factor)))
    assert f"row 15 (year 2024) is {1.78 * factor:.4g}, against" in warning(fit, "extreme_residual")


def test_the_row_that_pulls_a_deviation_is_named(tmp_path):
    fit = ispm.fit(write_crab(tmp_path, with_slip(2024, 3)))
    assert "fishery.csv (mostly row 15) pulls it" in warning(fit, "prior_conflict")


def test_data_with_an_extreme_value_are_not_said_to_scatter_too_little(tmp_path):
    fit = ispm.fit(write_crab(tmp_path, with_slip(2011, 10)))
    assert np.sqrt(np.mean(fit.observations["residual"] ** 2)) > 3
    assert "sdnr_low" not in codes(fit)


def test_a_loose_stock_size_is_queried_with_no_hessian(tmp_path):
    cpue = 2 * np.exp(np.random.default_rng(3).normal(0, 0.1, 14) + 0.01 * np.arange(14))
    none = {"fit.hessian": "none"}
    fit = ispm.fit(write_crab(tmp_path, cpue), overrides=none)
    assert "mean_recruits" in warning(fit, "imprecise_parameter")
    larger = {"start": 10 * parameter(fit, "mean_recruits").item(), "scale": "log", "fixed": True}
    held = ispm.fit(write_crab(tmp_path, cpue), overrides={"parameters.mean_recruits": larger})
    assert held.objective - fit.objective < 0.5
    low_start = {**none, "parameters.mean_recruits.start": 1e5}
    assert "imprecise_parameter" not in codes(ispm.fit(write_crab(tmp_path), overrides=low_start))


def test_a_row_with_no_weight_is_not_queried(tmp_path):
    spec = write_crab(tmp_path, with_slip(2024, 100))
    fit = ispm.fit(spec, overrides={"observations.cpue.weight": "year < 2024"})
    assert "extreme_residual" not in codes(fit)


@pytest.mark.parametrize("factor", [1000, 1 / 2.2046])
def test_a_change_of_unit_is_named_by_its_year(tmp_path, factor):
    fit = ispm.fit(write_crab(tmp_path, CPUE * np.where(YEARS >= 2018, factor, 1)))
    message = warning(fit, "step_change")
    step = factor * CPUE[7] / CPUE[6]
    assert f"by a factor of {max(step, 1 / step):.3g} in 2018" in message
    assert message.place.endswith("fishery.csv, row 9")


@pytest.mark.parametrize(("sd", "code"), [(0.02, "sdnr_high"), (10, "sdnr_low")])
def test_an_sd_unlike_the_scatter_is_queried_with_the_sdnr(tmp_path, sd, code):
    cpue = CPUE * np.exp(0.04 * (-1) ** YEARS)
    prior = {"parameters.mean_recruits.prior.lognormal": [4e5, 0.3]}
    fit = ispm.fit(write_crab(tmp_path, cpue), overrides={"observations.cpue.sd": sd, **prior})
    rows = fit.observations
    z = np.log(rows["observed"] / rows["predicted"]) / sd
    without = ""
    if "extreme_residual" in codes(fit):
        without = ", without the extreme values"
        named = warning(fit, "extreme_residual").place.rpartition("csv")[2]
        z = z[[str(row) not in named.replace(",", " ").split() for row in rows["row"]]]
    assert f"fishery.csv (SDNR {np.sqrt(np.mean(z**2)):.2g}{without})" in warning(fit, code)


def test_an_estimate_far_out_in_its_prior_is_named_with_the_data_that_pull_it(tmp_path):
    prior = {"parameters.mean_recruits.prior.lognormal": [3e6, 0.4]}
    fit = ispm.fit(write_crab(tmp_path), overrides=prior)
    distance = np.log(3e6 / parameter(fit, "mean_recruits").item()) / 0.4
    message = warning(fit, "prior_conflict")
    assert f"{distance:.1f} sd below 3e+06, where 'cpue' in " in message
    assert "mean_recruits" in message


def test_a_penalty_that_the_data_fight_is_named(line):
    penalty = {"penalties.level": {"value": "a", "mean": -2, "sd": 0.5}}
    fit = ispm.fit(line, overrides=penalty)
    distance = (parameter(fit, "a").item() + 2) / 0.5
    assert f"'level' by {distance:.1f} sd" in warning(fit, "penalty_conflict")


@pytest.mark.parametrize("options", [[], ["--set", "fit.hessian=none"]])
def test_a_stock_that_runs_away_fails(tmp_path, options):
    spec = write_crab(tmp_path, FLAT_CPUE)
    ran = command("fit", spec, "--out", tmp_path / "fit", *options)
    assert ran.exit_code == 3
    assert ran.stdout.count("the data do not determine mean_recruits") == 1
    assert pd.read_csv(tmp_path / "fit" / "series.csv")["se"].isna().all()


def test_a_distant_bound_does_not_excuse_a_runaway(tmp_path):
    bounds = {"parameters.mean_recruits.bounds": [1e3, 1e30]}
    fit = ispm.fit(write_crab(tmp_path, FLAT_CPUE), overrides=bounds)
    assert not fit.converged
    assert "the data do not determine legal_biomass" in fit.summary["failures"][0]


def test_a_parameter_with_a_large_unit_has_not_run_away(line):
    """Its standard error is vast, but the objective is a parabola about it."""
    fit = ispm.fit(line, overrides={"quantities.trend": "2 + a / 1000 + b * (year - 2001)"})
    assert fit.converged
    assert parameter(fit, "a", "se") > 50


def test_a_weak_index_leaves_the_posterior_improper(tmp_path):
    """The plateau is the fit of a stock so large that its catches are nothing to it."""
    spec = write_crab(tmp_path, FLAT_CPUE * (CPUE / 2) ** 0.2)
    fit = ispm.fit(spec)
    vast = {"parameters.mean_recruits": {"start": 1e15, "scale": "log", "fixed": True}}
    rise = ispm.fit(spec, overrides=vast).objective - fit.objective
    assert fit.converged
    message = warning(fit, "improper_posterior")
    assert "no upper limit on mean_recruits" in message
    assert f"{rise:.2g} higher" in message
    assert "legal_biomass in 2024" in warning(fit, "imprecise_output")

    integrated = ispm.fit(spec, overrides={"parameters.deviation.random": True})
    assert "no upper limit on mean_recruits" in warning(integrated, "improper_posterior")

    prior = {"parameters.mean_recruits.prior.lognormal": [1e6, 1]}
    assert "improper_posterior" not in codes(ispm.fit(spec, overrides=prior))


def test_a_collapsed_sigma_is_the_first_failure_and_a_floor_mends_it(tmp_path):
    spec = write_crab(tmp_path)
    solved = {
        "observations.cpue.data.exclude.year": [2011, 2012, 2013, 2014],
        "observations.cpue.sigma.solved_by": [],
    }
    first = ispm.fit(spec, overrides=solved).summary["failures"][0]
    assert first.code == "sigma_collapse"
    assert "observations.cpue.sigma a 'floor'" in first
    assert ispm.fit(spec, overrides={**solved, "observations.cpue.sigma.floor": 0.5}).converged


def test_a_sample_in_reverse_order_is_named(simulation, small):
    sizes = simulation.tables["sizes.csv"].copy()
    sizes.loc[15:19, "value"] = sizes.loc[15:19, "value"].to_numpy()[::-1]
    write_tables(small, cpue=simulation.tables["cpue.csv"], sizes=sizes)
    message = warning(ispm.fit(small), "extreme_sample")
    assert "sizes.csv, row 17" in message.place
    assert "year 2002, area south" in message


@pytest.mark.parametrize("cpue", [with_slip(2024, 100), FLAT_CPUE * (CPUE / 2) ** 0.2])
def test_a_fit_saved_without_the_check_is_judged_when_it_is_opened(tmp_path, cpue):
    fit = ispm.fit(write_crab(tmp_path / "spec", cpue), out=tmp_path / "fit")
    tree = xr.load_datatree(tmp_path / "fit" / "fit.nc", engine="h5netcdf")
    summary = {**json.loads(tree.attrs["summary"]), "warnings": []}
    del summary["messages"]
    tree.attrs["summary"] = json.dumps(summary)
    tree.to_netcdf(tmp_path / "fit" / "earlier.nc", engine="h5netcdf")
    opened = ispm.load(tmp_path / "fit" / "earlier.nc")
    from_tables = {"extreme_residual", "imprecise_output"} & {*codes(fit)}
    assert from_tables
    assert all(warning(opened, x).problem == warning(fit, x).problem for x in from_tables)


def test_a_saddle_fails_whatever_the_tolerance(line):
    saddle = {
        "quantities.trend": "a * b + 0 * year",
        "parameters.a.start": 0.01,
        "parameters.b.start": 0.01,
        "fit.tolerance": 1000,
    }
    fit = ispm.fit(line, overrides=saddle)
    assert not fit.converged
    assert fit.summary["hessian_positive_definite"] is False


def test_a_step_is_measured_in_the_seasons_that_both_years_share():
    """Catch rates fall tenfold in 2006, when sampling of the better season also ends."""
    rows = table(1.0, "predicted", year=range(2001, 2011), step=[1, 2])
    rows = rows[(rows["step"] == 1) | (rows["year"] < 2006)]
    rows["predicted"] = np.where(rows["step"] == 2, 5.0, 1.0)
    rows["observed"] = rows["predicted"] * np.where(rows["year"] < 2006, 1, 0.1)
    z = np.log(rows["observed"] / rows["predicted"]) / 0.2
    rows = rows.assign(row=rows.index + 2, quantile_residual=z, weight=1.0, sample=np.nan)
    (message,) = step_changes([ScoredData("cpue", "index", "cpue.csv", rows, ["year", "step"])])
    assert "down by a factor of 10 in 2006" in message
