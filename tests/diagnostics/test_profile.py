"""Profiles against closed forms; and what happens when a profile or a jitter beats the fit."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import ispm
from ispm.diagnostics.jitter import scattered
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document
from tests.support import LINE_SD, LINE_X, LINE_Y, command, least_squares, parameter

TWO_OPTIMA = {
    "quantities.trend": "a + b ^ 2 * (year - 2001)",
    "parameters.b": {"start": -0.5, "prior": {"normal": [0.5, 1]}},
}


def curve(study, component="objective"):
    rows = study.tables["profile"].query("component == @component and run != 'base'")
    return rows["held_at"].to_numpy(), rows["change"].to_numpy()


@pytest.mark.parametrize(
    ("name", "weights"), [("b", [0, 1]), ("trend", [1, 5]), ("trend[2002, all]", [1, 1])]
)
def test_a_linear_quantity_has_a_parabola(line_fit, name, weights):
    estimates, covariance = least_squares()
    centre, se = estimates @ weights, np.sqrt(weights @ covariance @ weights)
    study = ispm.profile(line_fit, name, points=6)
    x, change = curve(study)
    assert_allclose(change, ((x - centre) / se) ** 2 / 2, atol=1e-4)
    assert_allclose(
        study.summary["interval"], centre + 1.959964 * se * np.array([-1, 1]), rtol=1e-5
    )
    assert study.summary["base_is_best"]


def test_a_nonlinear_output_by_component(line):
    fit = ispm.fit(line, overrides={"parameters.b.prior": {"normal": [0, 0.1]}})

    def parts(b, value):
        return (((LINE_Y - value / np.exp(b) - b * LINE_X) / LINE_SD) ** 2).sum() / 2, (
            b / 0.1
        ) ** 2 / 2

    study = ispm.profile(fit, "growth", values=[1.5, 2.2, 4])
    best = [minimize_scalar(lambda b, x=x: sum(parts(b, x))).x for x in (1.5, 2.2, 4)]
    expected = np.transpose([parts(b, x) for b, x in zip(best, (1.5, 2.2, 4), strict=True)])
    for name, values in zip(("points", "prior"), expected, strict=True):
        assert_allclose(curve(study, name)[1], values - fit.summary["components"][name], atol=1e-3)


def test_final_biomass_agrees_with_the_hessian_where_data_are_many(small_fit):
    study = ispm.profile(small_fit, "biomass", points=6)
    last = small_fit.series.query("quantity == 'biomass' and area == 'all'").iloc[-1]
    assert study.converged
    assert np.diff(study.summary["interval"])[0] == pytest.approx(2 * 1.96 * last["se"], rel=0.02)


@pytest.mark.parametrize(
    "asked", [("jitter", "--spread", 2), ("profile", "b", "--values", "-0.4,0.55")]
)
def test_a_lower_objective_is_saved_and_flags_the_base_fit(line, tmp_path, asked):
    base = ispm.fit(line, overrides=TWO_OPTIMA, out=tmp_path / "fit")
    done = command(asked[0], tmp_path / "fit", *asked[1:], "--out", tmp_path / "study")
    better = ispm.load(tmp_path / "study" / "better")
    assert parameter(base, "b") < 0 < parameter(better, "b")
    assert better.converged
    assert better.objective < base.objective - 0.1
    assert better.summary["input_hash"] == base.summary["input_hash"]
    assert json.loads((tmp_path / "study" / "summary.json").read_text())["base_is_best"] is False
    flagged = [done.output, *ispm.load(tmp_path / "fit").summary["warnings"][:1]]
    flagged += [(tmp_path / "fit" / x).read_text("utf-8") for x in ("summary.json", "report.html")]
    assert ["base fit is not the best" in text for text in flagged] == [True] * 4


def test_a_fixed_parameter_can_be_profiled_without_flagging(line):
    fit = ispm.fit(line, overrides={"parameters.b.fixed": True})
    study = ispm.profile(fit, "b", values=[0.3])
    assert curve(study)[1] < 0
    assert study.summary["findings"] == ["b is fixed at 0.5, so it has no interval."]
    assert study.summary["base_is_best"]


def test_an_interval_that_ends_at_a_bound_or_beyond_the_points(line):
    fit = ispm.fit(line, overrides={"parameters.b": {"start": 0.1, "bounds": [0, 0.25]}})
    assert "to its bound of 0.25." in ispm.profile(fit, "b", values=[0.1]).summary["findings"][0]
    (finding,) = ispm.profile(fit, "a", values=[1, 2.2]).summary["findings"]
    assert "to somewhere above 2.2." in finding


def test_jitters_come_back_and_depend_only_on_their_seed(small_fit):
    few, more = (ispm.jitter(small_fit, runs=n) for n in (2, 3))
    assert more.summary["same_optimum"] == 3
    assert list(few.tables["jitter"]["objective"]) == list(more.tables["jitter"]["objective"][:2])


def test_jittered_starts_keep_to_bounds_and_leave_what_is_fixed(small):
    document = load_document(find_spec(small), None, [("parameters.l50.fixed", True)])
    settings, random = build_model(document).arguments.parameters, np.random.default_rng(0)
    starts = np.array([scattered(settings, settings.start, 0.5, random) for _ in range(2000)])
    assert ((starts >= settings.lower) & (starts <= settings.upper)).all()
    assert list(starts.std(axis=0) > 1e-9) == list(settings.phase > 0)
    assert np.log(starts[:, 0]).std() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("R", {}, r"R\[north\], R\[south\]"),
        ("biomas", {}, "Did you mean 'biomass'"),
        ("M", {"values": [2]}, "within the bounds"),
    ],
)
def test_refusals(small_fit, name, options, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.profile(small_fit, name, **options)


def test_a_later_study_does_not_lose_a_better_fit(line, tmp_path):
    base = ispm.fit(line, overrides=TWO_OPTIMA)
    first = ispm.jitter(base, spread=2, out=tmp_path / "out")
    second = ispm.jitter(base, spread=0.01, runs=1, out=tmp_path / "out")
    assert second.summary["same_optimum"] == 1
    assert not second.summary["base_is_best"]
    assert ispm.load(tmp_path / "out" / "better").objective == first.fits["better"].objective


def test_any_fit_beats_one_whose_objective_is_nan(line):
    rooted = {"quantities.trend": "a + sqrt(b) * (year - 2001)", "parameters.b.start": -0.01}
    study = ispm.jitter(ispm.fit(line, overrides=rooted))
    assert_allclose(parameter(study.fits["better"], "b"), least_squares()[0][1] ** 2, rtol=1e-6)


def test_an_interval_from_distant_points_is_called_rough(line_fit):
    centre, covariance = least_squares()
    a, se = centre[0], covariance[0, 0] ** 0.5
    for reach, warned in ((3, []), (9, ["coarse_profile"])):
        study = ispm.profile(line_fit, "a", values=[a - 3 * se, a + reach * se])
        assert [x.code for x in study.summary["warnings"] if x.code == "coarse_profile"] == warned
    with pytest.raises(ispm.InputError, match="give numbers"):
        ispm.profile(line_fit, "a", values="1,2")
