import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import ispm
from tests.support import YEARS, edit, observed, table, write_tables

ROWS = 3000


def test_the_seed_decides_the_data(line):
    first, again, other = (ispm.simulate(line, seed=n).tables["points.csv"] for n in (1, 1, 2))
    assert_frame_equal(first, again)
    assert (first["value"] != other["value"]).all()
    real = pd.read_csv(line / "points.csv")
    assert_frame_equal(first.drop(columns="value"), real.drop(columns="value"))


@pytest.mark.parametrize(
    ("distribution", "scale"),
    [("normal", np.array), ("lognormal", np.log), ("sqrt_normal", np.sqrt)],
)
def test_values_are_drawn_as_they_are_scored_at_weight_one(line, distribution, scale):
    write_tables(line, points=pd.DataFrame({"year": [2003] * ROWS, "value": 1}))
    edit(line / "model.toml", '"normal"', f'"{distribution}"')
    keys = {"data.repeats": True, "sd": 0.1, "sigma": 2, "weight": 0.01, "catchability": 3}
    overrides = {f"observations.points.{key}": value for key, value in keys.items()}
    drawn = ispm.simulate(line, seed=1, overrides=overrides).tables["points.csv"]["value"]
    assert stats.kstest((scale(drawn) - scale(3 * 2)) / 0.2, "norm").pvalue > 0.01


def test_a_standard_error_that_stands_for_a_cv_keeps_its_cv(line):
    real = pd.read_csv(line / "points.csv")
    lognormal = ["observations.points.distribution=lognormal"]
    drawn = ispm.simulate(line, seed=1, overrides=lognormal).tables["points.csv"]
    assert_allclose(drawn["sd"] / drawn["value"], real["sd"] / real["value"], rtol=1e-8)


def test_lengths_are_multinomial(small, simulation):
    counts = simulation.tables["sizes.csv"]["value"].to_numpy()
    assert (counts.reshape(12, 5).sum(1) == 5000).all()
    expected = 5000 * observed(ispm.evaluate(small), "sizes")
    assert 0.005 < stats.chisquare(counts, expected, ddof=11).pvalue < 0.995


def test_a_fit_is_simulated_from_its_estimates(small_fit):
    simulation = ispm.simulate(small_fit, seed=2)
    assert_allclose(simulation.parameters["estimate"], small_fit.parameters["estimate"])
    assert_allclose(simulation.truth["estimate"], small_fit.series["estimate"], rtol=1e-9)
    assert_allclose(simulation.tables["cpue.csv"]["value"], observed(small_fit, "cpue"), rtol=0.1)
    assert simulation.warnings == []


def test_simulating_from_a_failed_fit_says_so(line):
    fit = ispm.fit(line, overrides=["fit.max_iterations=1", "parameters.a.start=500"])
    (warning,) = ispm.simulate(fit, seed=1).warnings
    assert "limit of 1 iterations" in warning


def test_the_folder_is_both_a_spec_and_data_and_is_labelled(line, tmp_path):
    out = tmp_path / "drawn"
    simulation = ispm.simulate(line, seed=1, out=out)
    for result in (ispm.evaluate(out), ispm.evaluate(line, data=out), ispm.evaluate(simulation)):
        assert result.summary["simulated"] is True
        drawn = simulation.tables["points.csv"]["value"]
        assert_allclose(observed(result, "points", "observed"), drawn)
    assert ispm.evaluate(line).summary["simulated"] is False
    assert_allclose(pd.read_csv(out / "truth.csv")["estimate"], simulation.truth["estimate"])


@pytest.mark.parametrize("path", ["./points.csv", "../line/points.csv"])
def test_real_data_are_never_fitted_in_place_of_simulated_ones(line, tmp_path, path):
    edit(line / "model.toml", '"points.csv"', f'"{path}"')
    simulation = ispm.simulate(line, seed=1, out=tmp_path / "drawn")
    (drawn,) = simulation.tables.values()
    assert_allclose(ispm.evaluate(tmp_path / "drawn").observations["observed"], drawn["value"])
    with pytest.raises(ispm.InputError, match="not among the simulated"):
        ispm.check(line, data=tmp_path / "drawn")


def test_real_rows_that_were_not_used_are_dropped(line):
    write_tables(line, points=table(5, year=[1999, *YEARS]).assign(sd=1))
    assert ispm.simulate(line, seed=1).tables["points.csv"]["year"].tolist() == YEARS


def test_a_stock_that_cannot_supply_its_catch_is_refused(small):
    with pytest.raises(ispm.InputError, match="cannot supply the catch"):
        ispm.simulate(small, seed=1, overrides=["parameters.R.start=1000"])


@pytest.mark.parametrize("seed", [-1, 1.5])
def test_bad_seeds(line, seed):
    with pytest.raises(ispm.InputError, match="whole number"):
        ispm.simulate(line, seed=seed)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {
            "observations.cpue.student_t": 4,
            "observations.sizes.distribution": "dirichlet_multinomial",
            "observations.sizes.theta": 0.5,
        },
    ],
)
def test_drawing_again_compiles_nothing(small, compiling, overrides):
    """Else the thousands of draws of an MCMC use up the process's memory."""
    ispm.simulate(small, seed=1, overrides=overrides)
    compiling.clear()
    ispm.simulate(small, seed=2, overrides=overrides)
    assert not compiling


@pytest.mark.parametrize(
    ("name", "reason"), [("aux.csv", "keeps the name AUX"), ("Truth.csv", "from 'truth.csv'")]
)
def test_a_table_that_windows_could_not_keep_is_refused(line, tmp_path, name, reason):
    (line / "points.csv").rename(line / name)
    with pytest.raises(ispm.InputError, match=reason):
        ispm.simulate(
            line, seed=1, overrides={"observations.points.data": name}, out=tmp_path / "x"
        )
