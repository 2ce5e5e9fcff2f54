"""Likely mistakes get a warning, and the bundled specs get none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ispm
from ispm.api.inputs import model_of, opened
from tests.crab import write_crab
from tests.support import AREAS, LENGTHS, YEARS, table


def warnings(small, name, change, **overrides):
    rows = change(pd.read_csv(small / f"{name}.csv"))
    return ispm.check(small, data={name: rows}, overrides=overrides).warnings


def scaled(factor, chosen=lambda x: x["year"] > 0):
    return lambda x: x.assign(value=x["value"] * np.where(chosen(x), factor, 1))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("catch", scaled(1000), "is about 5.1e+07 a year, but at the starting values"),
        ("catch", scaled(0.001), "is about 51 a year"),
        ("weight", lambda x: x.assign(value=x["value"] * 1000), "in the same unit (kg or tonnes)"),
        ("catch", scaled(0.001, lambda x: x["year"] > 2004), "from 50000 in 2004 to 53 in 2005"),
        ("catch", scaled(1000, lambda x: x.index == 1), "a value of 5e+06 in 2001"),
        ("catch", scaled(0, lambda x: x["year"] == 2003), "'pots' is nil in 2003, between years"),
        ("cpue", lambda x: x.assign(cv=20), "a cv of 20 is 2000%"),
        ("sizes", lambda x: x.assign(value=20), "every sample adds up to about 100"),
    ],
)
def test_a_warning(small, name, change, message):
    (warning,) = warnings(small, name, change)
    assert message in warning


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("catch", scaled(0, lambda x: x["year"].isin([2001]))),
        ("catch", scaled(0, lambda x: x.index == 4)),
        ("catch", scaled(0.05)),
        ("sizes", lambda x: x.assign(value=20, sample_size=100)),
    ],
)
def test_no_warning(small, name, change):
    assert warnings(small, name, change) == []


@pytest.mark.parametrize(
    ("key", "formula", "message"),
    [
        ("fleets.pots.retention", "legal_share(7.6)", "'minimum' of legal_share() is 7.6"),
        (
            "quantities.growth",
            "growth_matrix(von_bertalanffy(length.mid, 1200, 0.01), 5, within_bin = uniform)",
            "'l_inf' of von_bertalanffy() is 1200",
        ),
    ],
)
def test_a_length_in_a_formula_that_is_far_from_the_bins(tmp_path, key, formula, message):
    messages = ispm.check(write_crab(tmp_path), overrides={key: formula}).warnings
    assert [x.code for x in messages if message in x] == ["input_spike"]


def test_samples_of_animals_that_cannot_be_landed(small):
    legal = {"fleets.pots.retention": "legal_share(80)"}
    assert "40% of the animals" in " ".join(
        ispm.evaluate(small, overrides=legal).summary["warnings"]
    )
    whole = ispm.evaluate(small, overrides={**legal, "observations.sizes.part": "total"})
    assert "of the animals" not in " ".join(whole.summary["warnings"])


@pytest.mark.parametrize(
    ("name", "column"), [("catch", "year"), ("cpue", "year"), ("sizes", "length")]
)
def test_a_column_under_another_name(small, name, column):
    with pytest.raises(ispm.InputError, match=f"Its columns are .*Season.* = .{column}. }}"):
        warnings(
            small,
            name,
            lambda x: x.rename(columns={column: "Season"}).drop(
                columns=["area"] * (name == "catch")
            ),
        )


def test_a_gap_in_catches_that_are_observed(small):
    rows = pd.read_csv(small / "catch.csv").query("year != 2002").assign(cv=0.1)
    overrides = {"observations.landed": {"kind": "catch", "data": rows}}
    assert "the catch is nil in 2002" in ispm.check(small, overrides=overrides).warnings[0]


@pytest.mark.parametrize("factor", [1, 1000, 0.001])
@pytest.mark.parametrize("case", ["observed", "curve"])
def test_the_scale_of_any_catch_is_checked(small, case, factor):
    rows = scaled(factor)(pd.read_csv(small / "catch.csv"))
    overrides = {
        "observed": {
            "fleets.pots": {"driven_by": "F", "driver": 0.3},
            "remove": "tables.catch",
            "observations.landed": {"kind": "catch", "data": rows.assign(cv=0.1)},
        },
        "curve": {
            "tables.catch": rows,
            "quantities.spawn": "sum(before(deaths), over = length)",
            "quantities.recruits": "R * beverton_holt(lag(spawn) / unfished(spawn), 0.8)",
            "equilibria.unfished.quantities.recruits": "R",
        },
    }[case]
    found = ispm.check(small, overrides=overrides).warnings
    assert ["kg or tonnes" in x for x in found] == [True] * (factor != 1)


def test_a_table_that_was_exported_empty(small):
    found = warnings(small, "catch", lambda x: x.iloc[:0], **{"tables.catch.default": 0})
    assert found == ["the data frame of catch has no rows, so is all default."]


def test_a_curve_in_percentages(small):
    curve = {
        "tables.selectivity": table([5, 40, 90, 100, 100], length=LENGTHS),
        "remove": "parameters.l50",
    }
    assert "it rises to 100" in ispm.check(small, overrides=curve).warnings[0]
    with pytest.raises(ispm.InputError, match="divide them by 100"):
        ispm.check(small, overrides={"fleets.pots.discard_mortality": 15})


@pytest.mark.parametrize("is_wide", [False, True])
def test_lengths_outside_the_bins(small, is_wide):
    rows = table(np.arange(1, 9), year=YEARS, area=AREAS, length=[50, *LENGTHS, 110, 135])
    if is_wide:
        rows = rows.pivot(index=["year", "area"], columns="length", values="value")
    model = model_of(opened(small), {"sizes": rows}, (), None)
    assert_array_equal(model.data[1].values, np.tile([2, 3, 4, 5, 6 + 7 + 8], (12, 1)))
    below, above = model.warnings
    assert "below the first bin" in below
    assert "above the last bin" in above
    # Simulated samples keep their size, with no real animal left over.
    drawn = model_of(ispm.simulate(small, data={"sizes": rows}, seed=1), None, (), None)
    assert (drawn.data[1].values.sum(axis=1) == 35).all()


def test_lengths_in_another_unit_are_refused(small):
    with pytest.raises(ispm.InputError, match="'6' is not among the model's labels for length"):
        warnings(small, "sizes", lambda x: x.assign(length=x["length"] // 10))


@pytest.mark.parametrize("name", ["example", "lenmod", "wrl_2012"])
def test_bundled_specs(name):
    assert ispm.check(name).warnings == []


@pytest.mark.parametrize("name", ["wrl_8area", "golden_king_crab"])
def test_real_data(shared, name):
    assert ispm.check(name, data=shared / name).warnings == []


def test_a_second_fleet_in_tonnes(small):
    def found(factor):
        fleet = {"driven_by": "catch", "driver": f"catch * {factor}"}
        data = {
            f"observations.{x}.data": {"file": f"{x}.csv", "at": {"fleet": "pots"}}
            for x in ("cpue", "sizes")
        }
        return ispm.check(small, overrides={"fleets.nets": fleet, **data}).warnings

    assert not found(0.02)
    assert "'nets' is about 10.2 a year, where another is 5.1e+04" in found(0.0002)[0]


def test_one_observed_catch_in_another_unit(small):
    rows = scaled(1000, lambda x: x.index == 1)(pd.read_csv(small / "catch.csv")).assign(cv=0.1)
    overrides = {"observations.landed": {"kind": "catch", "data": rows}}
    assert "a value of 5e+06 in 2001" in ispm.check(small, overrides=overrides).warnings[0]


def test_a_data_set_that_the_fit_misses_altogether(simulation, small_fit):
    assert not small_fit.summary["warnings"]
    missed = {"observations.cpue.catchability": 1000, "observations.cpue.weight": 1e-6}
    warnings = ispm.fit(simulation, overrides=missed).summary["warnings"]
    assert any("'cpue' lie" in x and "below the fit on average" in x for x in warnings)


def test_a_column_of_notes_beside_lengths_above_the_bins(small):
    rows = table(np.arange(1, 7), "count", year=YEARS, area=AREAS, length=[*LENGTHS, 135])
    model = model_of(opened(small), {"sizes": rows.assign(notes="checked")}, (), None)
    assert_array_equal(model.data[1].values, np.tile([1, 2, 3, 4, 5 + 6], (12, 1)))


@pytest.mark.parametrize("blank", ["", "NA", "0"])
def test_a_closed_year_in_a_table_of_both_catch_and_catch_rates(small, blank):
    rows = pd.read_csv(small / "catch.csv").assign(cpue="1.5", cv="0.1")
    rows.loc[rows["year"] == 2003, ["value", "cpue", "cv"]] = [0, blank, ""]
    rows.rename(columns={"value": "catch"}).to_csv(small / "catch.csv", index=False)
    overrides = {
        "observations.cpue.data": {"file": "catch.csv", "value": "cpue"},
        "fleets.pots.closed": [2003],
    }
    model = model_of(opened(small), None, overrides, None)
    assert {labels["year"] for labels in model.data[0].labels} == set(YEARS) - {2003}
    assert model.warnings == []
    drawn = model_of(ispm.simulate(small, overrides=overrides, seed=1), None, (), None)
    assert drawn.data[0].labels == model.data[0].labels
    assert drawn.rows["tables.catch"].used == 12


def test_a_blank_catch_rate_beside_a_catch_is_left_out_with_a_warning(small):
    rows = pd.read_csv(small / "catch.csv").assign(cpue=[np.nan, *[1.5] * 11], cv=0.1)
    data = {"observations.cpue.data": {"file": rows, "value": "cpue"}}
    (warning,) = ispm.check(small, overrides=data).warnings
    assert "1 unused row, because its cpue is blank" in warning
    with pytest.raises(ispm.InputError, match="the value is missing"):
        warnings(small, "cpue", lambda x: x.assign(value=rows["cpue"]))
