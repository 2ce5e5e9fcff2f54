"""What `assess` profiles, and the forms in which `compare` takes its fits."""

import pytest

import ispm

ONLY_A_PROFILE = {"peels": 0, "jitters": 0, "points": 2}


@pytest.mark.parametrize(
    ("roles", "profiled", "said"),
    [
        ({"roles.status": "biomass"}, [], "so no output is profiled"),
        ({}, ["profile-trend"], "so trend is profiled instead"),
    ],
)
def test_a_headline_output_that_cannot_be_profiled_is_named(line, roles, profiled, said):
    overrides = {"outputs.biomass": "year - 2000", **roles}
    study = ispm.assess(line, overrides=overrides, **ONLY_A_PROFILE)
    [warning] = [x for x in study.summary["warnings"] if x.code == "not_profiled"]
    assert warning.place == "biomass"
    assert said in warning
    assert sorted({name.split("/")[0] for name in study.tables} - {"residuals"}) == profiled


def test_compare_takes_a_list_of_fits(line_fit):
    assert list(ispm.compare([line_fit, line_fit]).tables["runs"]["run"]) == ["line", "line (2)"]
    with pytest.raises(ispm.InputError, match="is not a fit"):
        ispm.compare([line_fit, line_fit.series])
