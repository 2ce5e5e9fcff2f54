"""The warnings of a fit, and of each run within a study, reach whoever reads the study."""

import html
import json
from dataclasses import replace

import pytest

import ispm
from ispm.api.results import saved
from ispm.errors import Message
from ispm.numerics.stopwatch import Stopwatch
from ispm.runs.doubts import doubt_counts, doubts_of_replicates, doubts_of_runs, new_doubts
from ispm.runs.portable import without_folders
from ispm.runs.study import split_warnings
from tests.support import command

SLOPE_ON_BOUND = {"parameters.b": {"start": 0.1, "bounds": [0, 0.2]}}


def warned(fit, *warnings, **summary):
    return replace(fit, summary={**fit.summary, "warnings": list(warnings), **summary})


def own_warnings(study, code):
    return [message for message in split_warnings(study.summary)[1] if message.code == code]


@pytest.mark.parametrize(
    "asked",
    [
        ("residuals",),
        ("jitter", "--runs", 1),
        ("profile", "a", "--points", 2),
        ("selftest", "--replicates", 1),
    ],
)
def test_a_fits_warnings_head_the_console_the_summary_and_the_page(line, tmp_path, asked):
    warnings = ispm.fit(line, overrides=SLOPE_ON_BOUND, out=tmp_path / "fit").summary["warnings"]
    done = command(asked[0], tmp_path / "fit", *asked[1:], "--out", tmp_path / "study")
    assert "on_bound" in [message.code for message in warnings]
    lines = done.stdout.splitlines()[1 : 1 + len(warnings)]
    assert lines == [f"Warning: (base fit) {message}" for message in warnings]
    summary = json.loads((tmp_path / "study" / "summary.json").read_text())
    assert summary["warnings"][: summary["base_warnings"]] == warnings
    page = html.unescape((tmp_path / "study" / "report.html").read_text("utf-8"))
    assert [page[: page.index("<h2")].count(message) for message in warnings] == [1] * len(warnings)


def test_an_assessment_gives_its_fits_warnings_first_and_once(line):
    study = ispm.assess(line, overrides=SLOPE_ON_BOUND, peels=0, jitters=1, points=0)
    assert split_warnings(study.summary) == (study.fits["base"].summary["warnings"], [])


def test_sensitivity_runs_that_end_on_a_bound_are_named_together(line_fit, tmp_path):
    (tmp_path / "runs.toml").write_text(
        "scenarios.free.observations.points.weight = 1.1\n"
        "scenarios.flat.parameters.b = { start = 0.1, bounds = [0, 0.2] }\n"
        "scenarios.low.parameters.a.bounds = [0, 1.9]\n"
    )
    study = ispm.sensitivity(line_fit, tmp_path / "runs.toml")
    (warning,) = own_warnings(study, "on_bound")
    assert warning.startswith("run 'flat': b ended on a bound")
    assert "Likewise in 'low' (a)." in warning
    assert "free" not in warning
    assert own_warnings(ispm.compare({"base": line_fit, **study.fits}), "on_bound") == [warning]


def test_a_fault_of_the_same_kind_in_another_parameter_is_new(line, tmp_path):
    base = ispm.fit(line, overrides={"parameters.a.prior": {"normal": [0, 0.4]}})
    (tmp_path / "runs.toml").write_text(
        "scenarios.same.observations.points.weight = 1.1\n"
        "scenarios.other.parameters.b.prior.normal = [-1, 0.3]\n"
    )
    assert "prior_conflict" in [message.code for message in base.summary["warnings"]]
    (warning,) = own_warnings(ispm.sensitivity(base, tmp_path / "runs.toml"), "prior_conflict")
    assert warning.place == "run 'other': a, b"
    assert "Likewise" not in warning


def test_points_of_a_profile_and_replicates_that_end_on_a_bound(line):
    fit = ispm.fit(line, overrides={"parameters.b": {"start": 0.1, "bounds": [0, 0.33]}})
    (warning,) = own_warnings(ispm.profile(fit, "a", values=[1.7, 2.2]), "on_bound")
    assert warning.place == "run 'point_1'"
    study = ispm.selftest(fit, replicates=6)
    (warning,) = own_warnings(study, "run_warnings")
    assert f"on_bound in {study.summary['run_warnings']['on_bound']}" in warning


def test_only_what_is_new_against_the_base_is_told(line_fit):
    def outlier(size, row):
        return Message("outlier", f"It is {size} sd out.", place=f"points.csv, row {row}")

    base = warned(line_fit, outlier(6, 2), Message("on_bound", "a."), on_bound=["a"])
    same = warned(base, outlier(7, 2), Message("on_bound", "a."))
    other = warned(base, outlier(5, 3), Message("on_bound", "a, b."), on_bound=["a", "b"])
    assert new_doubts(same, base) == []
    assert [x.place for x in new_doubts(other, base)] == ["b", "points.csv, row 3"]
    assert doubts_of_runs({"failed": warned(other, failures=["NaN"])}, base) == []


def test_many_warnings_are_few_to_read(line_fit):
    faults = [Message(f"fault_{k}", "It is wrong.") for k in range(9)]
    runs = {f"run_{k}": warned(line_fit, *faults) for k in range(100)}
    doubts = doubts_of_runs(runs, line_fit)
    assert [x.code for x in doubts] == [*(x.code for x in faults[:5]), "run_warnings"]
    assert "fault_8" in doubts[-1]

    runs = {f"run_{k}": warned(line_fit, *faults[: (k < 6) + (k < 2)]) for k in range(100)}
    assert doubt_counts(runs, line_fit) == {"fault_0": 6, "fault_1": 2}
    assert "fault_0 in 6, fault_1 in 2" in doubts_of_replicates(runs, line_fit)[0]
    assert doubts_of_replicates({**runs, "run_5": line_fit}, line_fit) == []


def codes(result):
    return [message.code for message in result.summary["warnings"]]


def test_a_fit_by_earlier_code_gains_the_warnings_of_its_inputs(line, tmp_path):
    fit = ispm.fit(line, overrides={"axes.year.last": 2005})
    (unused,) = fit.summary["warnings"]
    saved(warned(fit, versions={}), tmp_path / "fit", Stopwatch(), print)
    study = ispm.profile(tmp_path / "fit", "a", points=2, out=tmp_path / "fit" / "profile")
    assert codes(study) == ["unused_rows"]
    assert study.summary["base_warnings"] == 1
    page = html.unescape((tmp_path / "fit" / "report.html").read_text("utf-8"))
    assert page.count(without_folders(unused.problem)) == 1


def test_a_refit_to_the_same_optimum_is_still_not_the_best(line, tmp_path):
    beaten = warned(ispm.fit(line), Message("not_best_optimum", "It is not the best."))
    saved(beaten, tmp_path / "fit", Stopwatch(), print)
    assert codes(ispm.fit(beaten)) == codes(ispm.fit(line, start=beaten)) == codes(beaten)
    assert codes(ispm.fit(line, out=tmp_path / "fit")) == codes(beaten)
    assert codes(ispm.fit(beaten, overrides={"observations.points.weight": 1.1})) == []
    poorer = warned(beaten, *beaten.summary["warnings"], objective=beaten.objective + 1)
    assert codes(ispm.fit(line, start=poorer)) == []


def test_a_file_is_the_same_with_or_without_its_folders(line_fit):
    def outlier(size, folder):
        return Message("outlier", f"It is {size} sd out.", place=f"{folder}points.csv, row 2")

    base = warned(line_fit, outlier(6, "/home/crab/"))
    assert new_doubts(warned(line_fit, outlier(7, "")), base) == []


def test_a_study_does_not_replace_the_fit_that_it_is_of(line_fit, tmp_path):
    (tmp_path / "runs.toml").write_text("scenarios.heavy.observations.points.weight = 1.1\n")
    ispm.sensitivity(line_fit, tmp_path / "runs.toml", out=tmp_path / "study")
    with pytest.raises(ispm.InputError, match="which the results would replace"):
        ispm.sensitivity(tmp_path / "study/heavy", tmp_path / "runs.toml", out=tmp_path / "study")


def test_a_title_says_once_that_its_data_are_simulated(line, tmp_path):
    simulation = ispm.simulate(line, seed=1, overrides={"title": "A line (simulated data)"})
    study = ispm.residuals(ispm.fit(simulation), out=tmp_path / "study")
    assert str(study).splitlines()[0] == "residuals of A line (simulated data)"
    page = (tmp_path / "study" / "report.html").read_text("utf-8")
    assert "<title>A line (simulated data)</title>" in page
