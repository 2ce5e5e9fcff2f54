"""The units in gmacs.dat are kept only if the weights at length bear them out."""

import tomllib
from dataclasses import replace

import pytest

from ispm.importers.gmacs.files import read_run
from ispm.importers.gmacs.spec import translate
from ispm.importers.gmacs.spec.units import units_of


@pytest.mark.parametrize(
    ("stock", "weight", "numbers"),
    [
        ("aleutian_golden_east", "t", "thousands"),
        ("tanner", "thousand t", "millions"),
        ("norton_sound_red_king", "thousand lb", None),
    ],
)
def test_units_are_those_of_the_assessments(shared, stock, weight, numbers):
    units = units_of(read_run(shared / "gmacs" / stock))
    assert (units.weight, units.numbers, units.warning) == (weight, numbers, None)


def test_st_matthews_unit_of_weight_is_not_believed_until_it_is_corrected(shared):
    run = read_run(shared / "gmacs" / "st_matthew_blue_king")
    translation = translate(run)
    assert [x.code for x in translation.warnings] == ["doubtful_units"]
    assert (
        "unit"
        not in tomllib.loads(translation.texts["model.toml"])["outputs"]["mature_male_biomass"]
    )

    translation = translate(replace(run, weight_unit="t"))
    spec = tomllib.loads(translation.texts["model.toml"])
    assert translation.warnings == []
    assert spec["outputs"]["mature_male_biomass"]["unit"] == spec["roles"]["catch_unit"] == "t"
    assert spec["fleets"]["nmfs_trawl"]["label"] == "NMFS Trawl"
