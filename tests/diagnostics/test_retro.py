"""Peels against fresh fits, Mohn's rho against constructed peels, forecasts against regression."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.diagnostics import hindcast
from ispm.diagnostics.retro import judge_rho, mohns_rho
from tests import support
from tests.support import LINE_SD, LINE_X, LINE_Y, command, cut, least_squares, parameter

BLOCKS = {
    "axes.block": {"of": "year", "starts": [2001, 2005]},
    "parameters.l50.by": ["block"],
    "parameters.deviation": {"by": ["year"], "prior": {"normal": [0, 0.3]}},
    "quantities.recruits": "R * exp(deviation - mean(deviation, over = year))",
    "initial.quantities.recruits": "R",
}
DATA = ("catch", "cpue", "sizes")


@pytest.mark.slow
def test_a_peel_is_a_fresh_fit_and_ignores_what_was_removed(small, tmp_path):
    whole = tmp_path / "whole"
    ispm.simulate(small, seed=2, out=whole)
    study = ispm.retro(ispm.fit(whole, overrides=BLOCKS), peels=2)
    peel = study.fits["peel_2"]
    assert study.converged
    assert len(parameter(peel, "l50")) == 1

    shorter = {**BLOCKS, "axes.year.last": 2004, "axes.block": {"of": "year", "starts": [2001]}}
    fresh = ispm.fit(cut(whole, tmp_path / "cut", 2004, *DATA), overrides=shorter)
    assert peel.summary["components"] == pytest.approx(fresh.summary["components"], abs=1e-9)
    assert peel.summary["warnings"] == fresh.summary["warnings"]
    for name in ("parameters", "series"):
        pd.testing.assert_frame_equal(getattr(peel, name), getattr(fresh, name), rtol=1e-9)

    for name in DATA:
        rows = pd.read_csv(whole / f"{name}.csv")
        late = rows["year"] > 2004
        rows["value"] = rows["value"].where(~late, rows["value"] * (0.9 + 0.01 * (rows.index % 7)))
        support.write_tables(whole, **{name: rows.round({"value": 0}) if name == "sizes" else rows})
    other = ispm.retro(ispm.fit(whole, overrides=BLOCKS), peels=2)
    assert other.fits["peel_1"].objective != pytest.approx(study.fits["peel_1"].objective)
    pd.testing.assert_frame_equal(other.fits["peel_2"].series, peel.series, check_exact=True)
    # The forecast for 2005 crosses into the new block, and sees that year's catch but no more.
    assert np.isfinite(study.tables["hindcast"].query("year == 2005")["forecast"]).sum() == 2


def test_mohns_rho_of_constructed_peels():
    def run(name, values):
        years = 2001 + np.arange(len(values))
        return pd.DataFrame(
            {"run": name, "quantity": "B", "year": years, "area": "all", "estimate": values}
        )

    series = pd.concat(
        [run("base", [10, 20, 40, 50]), run("p1", [99, 99, 50]), run("p2", [99, 18])]
    )
    (row,) = mohns_rho(series, {"p1": 2003, "p2": 2002}).to_dict("records")
    assert row["rho"] == pytest.approx((0.25 - 0.1) / 2)
    assert row["peels"] == 2


def rhos(peels, **by_output):
    return pd.DataFrame(
        {"quantity": list(by_output), "estimate": by_output.values(), "peels": peels}
    )


def test_rho_is_given_over_the_peels_that_it_used():
    findings, (warning,) = judge_rho(rhos([1, 5], biomass=0.3, recruits=0.1), 5, None)
    assert findings == [
        "Mohn's rho of biomass is +0.300 over 1 of the 5 peels.",
        "Mohn's rho of recruits is +0.100 over 5 peels.",
    ]
    assert warning.startswith("There may be a retrospective pattern")


@pytest.mark.parametrize(
    ("status", "judged"), [(None, ["legal_biomass", "egg_production"]), ("mmb", ["mmb"])]
)
def test_only_the_stocks_size_is_held_to_the_rule_of_thumb(status, judged):
    names = [
        "recruit_biomass",
        "recruits",
        "harvest_rate",
        "legal_biomass",
        "egg_production",
        "mmb",
    ]
    _, (warning,) = judge_rho(rhos(5, **dict.fromkeys(names, -0.16)), 5, status)
    assert [name for name in names if f"of {name} is" in warning] == judged
    assert judge_rho(rhos(5, **dict.fromkeys(names, 0.19)), 5, status)[1] == []


def test_it_is_said_if_no_rho_was_tested():
    findings, warnings = judge_rho(rhos(5, recruits=0.9, mmb=0.9), 5, None)
    assert warnings == []
    assert "roles.status" in findings[-1]


def test_skill_is_claimed_only_from_three_years_of_paired_errors():
    forecasts = pd.DataFrame(
        {
            "run": ["1", "1", "2", "3", "4"],
            "observation": "cpue",
            "forecast_error": [1, -1, np.nan, 1, 1],
            "naive_error": [2, 2, 100, -2, 2],
        }
    )
    (few,), (enough,) = (hindcast.findings(hindcast.skill(forecasts[:n])) for n in (4, 5))
    assert "0.50 over 3 forecasts in 2 years: too few to judge" in few
    assert "0.50 over 4 forecasts in 3 years: better than" in enough


def test_the_command_against_regressions_on_the_years_kept(line, tmp_path):
    ispm.fit(line, out=tmp_path / "fit")
    assert command("retro", tmp_path / "fit", "--peels", 2).exit_code == 0
    folder = tmp_path / "fit" / "retro"
    summary, (whole, _) = json.loads((folder / "summary.json").read_text()), least_squares()
    gaps, errors, naive = [], [], []
    for k, last in ((1, 4), (2, 3)):
        kept, following = last >= LINE_X, last + 1 == LINE_X
        own, _ = least_squares(LINE_X[kept], LINE_Y[kept], LINE_SD[kept])
        assert_allclose(ispm.load(folder / f"peel_{k}").parameters["estimate"], own)
        assert (folder / f"peel_{k}" / "report.html").exists()
        gaps.append((own @ [1, last]) / (whole @ [1, last]) - 1)
        errors += list(LINE_Y[following] - own @ [1, last + 1])
        naive += list(LINE_Y[following] - LINE_Y[last == LINE_X])
    assert summary["mohns_rho"] == pytest.approx({"trend": np.mean(gaps)})
    assert summary["mase"] == pytest.approx({"points": np.abs(errors).sum() / np.abs(naive).sum()})
    assert "Retrospective" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


def test_a_forecast_takes_nothing_from_its_own_year(line):
    """Not through a deviation, a new block, or a catchability solved for that block."""
    overrides = {
        "axes.block": {"of": "year", "starts": [2001, 2006]},
        "parameters.a": {"start": 2, "fixed": True},
        "parameters.b": {"by": ["block"], "prior": {"normal": [0.1, 1]}},
        "parameters.u": {"by": ["year"], "prior": {"normal": [0, 0.2]}},
        "observations.points.predicted": "trend + u",
        "observations.points.catchability": {"solved_by": ["block"]},
    }
    study = ispm.retro(ispm.fit(line, overrides=overrides), peels=1)
    peel = study.fits["peel_1"]
    expected = peel.observations["catchability"].iloc[0] * (2 + 5 * parameter(peel, "b")[0])
    assert_allclose(study.tables["hindcast"]["forecast"], [expected] * 2, rtol=1e-6)


def test_a_data_set_that_begins_after_the_peel_is_left_out_with_its_parameters(line):
    support.write_tables(line, late="year,value,sd\n2006,7,1\n")
    late = {"kind": "index", "data": "late.csv", "predicted": "trend", "distribution": "normal"}
    overrides = {"parameters.q": {"start": 1}, "observations.late": {**late, "catchability": "q"}}
    peel = ispm.retro(ispm.fit(line, overrides=overrides), peels=1).fits["peel_1"]
    assert peel.converged
    assert parameter(peel, "q", "fixed").all()
    assert [
        "'late' has no data" in x or "bear on them: q" in x for x in peel.summary["warnings"]
    ] == [True] * 2


def test_refusals(line, line_fit):
    with pytest.raises(ispm.InputError, match="only 6 years"):
        ispm.retro(line_fit, peels=6)
    with pytest.raises(ispm.InputError, match="not a converged fit"):
        ispm.retro(ispm.evaluate(line))
    with pytest.raises(ispm.InputError, match=r"axes\.year\.through"):
        ispm.check(line, overrides={"axes.year.through": 2010})


def test_a_peel_before_a_parameters_first_block(line):
    shift = {
        "axes.era": {"of": "year", "starts": [2006]},
        "parameters.shift": {"by": ["era"], "start": 0, "elsewhere": 0},
        "quantities.trend": "a + b * (year - 2001) + shift",
    }
    study, kept = ispm.retro(ispm.fit(line, overrides=shift), peels=1), LINE_X < 5
    expected = least_squares(LINE_X[kept], LINE_Y[kept], LINE_SD[kept])[0]
    assert study.converged
    assert_allclose(study.fits["peel_1"].parameters["estimate"], expected)


@pytest.mark.slow
def test_studies_of_a_model_with_no_output_by_year(line, tmp_path):
    fit = ispm.fit(line, overrides={"remove": ["outputs.trend"]})
    assert ispm.retro(fit, peels=1, out=tmp_path / "retro").summary["mohns_rho"] == {}
    assert len(ispm.selftest(fit, replicates=2, out=tmp_path / "self").tables["outputs"]) == 1
    sampled = ispm.mcmc(fit, chains=1, warmup=50, draws=20, out=tmp_path / "mcmc")
    assert sampled.draws["posterior"]["growth"].size == 20
