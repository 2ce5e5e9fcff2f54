"""Scenarios, grids and comparisons."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.diagnostics.scenarios import read_scenarios
from ispm.diagnostics.sensitivity import _effect
from ispm.spec.build import build_model
from ispm.spec.document.bundled import bundled_specs, find_spec
from ispm.spec.document.document import load_document
from ispm.spec.likelihood.masks import term_input
from tests.support import command, least_squares, parameter, write_tables


def scenarios(folder, text):
    (folder / "scenarios.toml").write_text(text)
    return folder / "scenarios.toml"


def test_each_run_is_the_fit_with_those_overrides(line, tmp_path):
    base = ispm.fit(line, out=tmp_path / "fit")
    write_tables(tmp_path, other=pd.read_csv(line / "points.csv").eval("value = 2 * value"))
    text = """
    scenarios.doubled.observations.points.data = "other.csv"
    [grids.held]
    "parameters.b.start" = [0.1, 0.2]
    parameters.b.fixed = [true]
    observations.points.weight = [2, 3]
    """
    done = command("sensitivity", tmp_path / "fit", scenarios(tmp_path, text))
    folder = tmp_path / "fit" / "sensitivity"
    assert done.exit_code == 0
    assert "held_3 changes parameters.b.start: 0.5 -> 0.2" in done.output
    assert "doubled changes observations.points.data: 12 rows, 12 of them gone" in done.output
    assert_allclose(ispm.load(folder / "doubled").parameters["estimate"], 2 * least_squares()[0])
    same = {"parameters.b": {"start": 0.2, "fixed": True}, "observations.points.weight": 3}
    assert ispm.load(folder / "held_4").objective == pytest.approx(
        ispm.fit(base, overrides=same).objective
    )
    changes = pd.read_csv(folder / "comparison.csv").set_index("run")["change"]
    assert list(changes.index) == ["base", "doubled", "held_1", "held_2", "held_3", "held_4"]
    assert changes["doubled"] == pytest.approx(1)


def test_a_scenario_that_moves_a_start_begins_there(line, tmp_path):
    base = ispm.fit(line, overrides={"quantities.trend": "a + b ^ 2 * (year - 2001)"})
    study = ispm.sensitivity(base, scenarios(tmp_path, "scenarios.low.parameters.b.start = -1"))
    assert_allclose(parameter(study.fits["low"], "b"), -parameter(base, "b"), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "scenarios.x.parameters.b.strat = 1",
            "run 'x', key 'parameters.b.strat.*Did you mean 'start'",
        ),
        ("scenarios.x.parameter.b.start = 1", "Did you mean 'parameters'"),
        ("scenarios.x.quantities.trned = 3", "quantities.trned: .*no effect"),
        (
            "scenarios.x = { quantities.trned = 3, parameters.b.fixed = true }",
            "trned: .*no effect",
        ),
        ("scenarios.x.observations.points.weight = 'year > 1990'", "no effect"),
        ("[scenarios.x]", "changes nothing"),
        ("grids.x.parameters.b.start = 1", "give a list"),
        ("scenario.x.parameters.b.start = 1", "Did you mean 'scenarios'"),
        ("scenarios.'../x'.parameters.b.start = 1", "cannot be called"),
        ("scenarios.base.parameters.b.start = 1", "cannot be called"),
        ("scenarios.Nul.parameters.b.start = 1", "Windows keeps the name NUL"),
        ("scenarios.com1.parameters.b.start = 1", "Windows keeps the name COM1"),
        ("scenarios.'x.'.parameters.b.start = 1", "drops a dot"),
        ("scenarios.'M>0'.parameters.b.start = 1", "allows no '>'"),
        ("scenarios.X_1.parameters.b.start = 1\ngrids.x.parameters.b.start = [2]", "from 'X_1'"),
        (f"scenarios.{'x' * 256}.parameters.b.start = 1", "too long"),
        ("", "give from 1"),
    ],
)
def test_refused_before_any_run(line_fit, tmp_path, text, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.sensitivity(line_fit, scenarios(tmp_path, text), out=tmp_path / "out")
    assert not list(tmp_path.glob("*out*"))


def test_compare_lists_how_inputs_differ_and_uses_the_last_shared_year(line, tmp_path):
    first = ispm.fit(line, out=tmp_path / "a" / "fit")
    write_tables(line, points=pd.read_csv(line / "points.csv").iloc[1:])
    second = ispm.fit(line, overrides={"axes.year.last": 2005}, out=tmp_path / "b" / "fit")
    done = command(
        "compare", tmp_path / "a" / "fit", tmp_path / "b" / "fit", "--out", tmp_path / "c"
    )
    assert done.exit_code == 0
    assert pd.read_csv(tmp_path / "c" / "differences.csv").to_numpy().tolist() == [
        ["fit (2)", "axes.year.last", "2006", "2005"],
        [
            "fit (2)",
            "observations.points.data",
            "12 rows, 1 of them gone or changed",
            "11 rows, 0 of them new or changed",
        ],
    ]
    rows = ispm.compare({"one": first, "two": second}).tables["comparison"]
    assert list(rows["year"]) == [2005, 2005]
    assert_allclose(rows["estimate"], [x.parameters["estimate"] @ [1, 4] for x in (first, second)])


def test_the_bundled_run_counts_each_distinct_puerulus_series_once(shared):

    changes = read_scenarios(bundled_specs()["wrl_8area"] / "scenarios.toml")[
        "puerulus_once"
    ].changes
    model = build_model(load_document(find_spec("wrl_8area"), shared / "wrl_8area", changes))
    rows = pd.read_csv(shared / "wrl_8area" / "data" / "puerulus.csv")
    rows["weight"] = model.inputs.arrays[term_input("puerulus", "weight values")]
    rows["series"] = rows.groupby("area")["value"].transform(lambda x: str(list(x)))
    assert rows["series"].nunique() == 3
    assert_allclose(rows.groupby(["series", "year"])["weight"].sum(), 1)


def test_a_grid_may_hold_a_key_at_the_bases_value(line_fit, tmp_path):
    text = "[grids.g]\nobservations.points.weight = [1, 2]\nparameters.b.fixed = [false, true]"
    study = ispm.sensitivity(line_fit, scenarios(tmp_path, text))
    assert list(study.fits) == ["g_2", "g_3", "g_4"]
    assert study.fits["g_3"].objective == pytest.approx(2 * line_fit.objective)
    with pytest.raises(ispm.InputError, match=r"run 'g': key quantities\.spare"):
        ispm.sensitivity(line_fit, scenarios(tmp_path, f"{text}\nquantities.spare = [1, 2]"))


def test_comparing_runs_that_all_failed(line, tmp_path):
    failed = ispm.fit(line, overrides={"observations.points.predicted": "trend * sqrt(-a)"})
    study = ispm.compare(failed, failed, out=tmp_path / "out")
    assert study.summary["runs"]["failed"] == 2
    assert study.tables["comparison"].empty


@pytest.mark.parametrize(
    "keys",
    [
        "parameters.b.start = 0.5",
        "parameters.b.scale = 'linear'",
        "observations.points.data = 'line/points.csv'",
    ],
)
def test_a_scenario_may_repeat_the_base(line_fit, tmp_path, keys):
    study = ispm.sensitivity(line_fit, scenarios(tmp_path, f"scenarios.x.{keys}"))
    assert study.fits["x"].summary["objective"] == pytest.approx(line_fit.summary["objective"])


def test_a_scenario_may_repeat_a_value_that_the_base_only_implies(tmp_path):
    """The example's M has no start, and so begins at its prior's median of 0.15."""
    base = build_model(load_document(find_spec("example")))
    changes = [(("parameters", "M", "start"), 0.15), (("quantities", "spare"), 1.0)]
    effect = _effect(base, tmp_path / "scenarios.toml", {}, ("x", changes, True))
    assert effect.keys == [("parameters", "M", "start")]


def test_a_table_does_not_differ_because_another_in_its_file_does(line):
    points = pd.read_csv(line / "points.csv").rename(columns={"value": "rate"}).assign(days=1)
    shared = {
        "tables.effort": {"file": "points.csv", "value": "days"},
        "observations.points.data.value": "rate",
        "observations.points.weight": "effort",
    }
    runs = {}
    for name, changes in (("base", {}), ("rate", {"rate": 3}), ("days", {"days": 2})):
        write_tables(line, points=points.assign(**changes))
        runs[name] = ispm.evaluate(line, overrides=shared)
    keys = ispm.compare(runs).tables["differences"][["run", "key"]].to_numpy().tolist()
    assert keys == [["rate", "observations.points.data"], ["days", "tables.effort"]]


def test_a_run_is_warned_of_a_slip_in_its_own_table(line, line_fit, tmp_path):
    points = pd.read_csv(line / "points.csv")
    write_tables(tmp_path, coded=points.assign(value=[9999, *points["value"][1:]]))
    text = 'scenarios.coded.observations.points.data = "coded.csv"'
    run = ispm.sensitivity(line_fit, scenarios(tmp_path, text)).fits["coded"]
    assert any("9999 looks like a code" in warning for warning in run.summary["warnings"])
