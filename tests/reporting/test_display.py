"""Labels and display units: their conversions, their refusals, and that they alter no model."""

import re

import pytest

import ispm
from ispm.charts import Display
from ispm.diagnostics.differences import differences, is_same_model
from ispm.reporting.display import Displays, displays_of
from ispm.runs.study import summarise
from ispm.spec.build import build_model
from ispm.spec.document.display_keys import display_settings
from ispm.spec.document.document import load_document
from ispm.spec.document.units import conversion
from tests.support import ROOT

LABELS = {
    "outputs.biomass": {"label": "Stock", "display_unit": "thousand lb"},
    "outputs.recruits": {"display_unit": "dozens", "display_factor": 1 / 12},
    "fleets.pots": {"label": "Pot fishery", "display_unit": "t", "display_factor": 0.001},
    "observations.cpue": {"label": "CPUE", "unit": "kg per pot", "display_unit": "g per pot"},
    "observations.sizes.label": "Lengths",
    "axes.area.longitude": {"north": 114, "south": 115.5},
    "axes.area.latitude": {"north": -28, "south": -32},
    "roles.recruitment_lag": 3,
}


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("kg", "t", 1e-3),
        ("t", "million lb", 2204.62262 / 1e6),
        ("1000 t", "tonnes", 1000),
        ("animals", "millions", 1e-6),
        ("thousands", "millions", 1e-3),
        ("thousands", "animals", 1000),
        ("eggs", "billions of eggs", 1e-9),
        ("kg per pot lift", "g per pot lift", 1000),
        ("kg per pot lift", "kg per day", None),
        ("kg per pot lift", "t", None),
        ("kg", "tons", None),
        ("kg", "Mt", None),
        ("kg", "millions", None),
        ("thousands", "t", None),
        ("animals", "million eggs", None),
        ("", "t", None),
    ],
)
def test_conversions(unit, to, factor):
    assert conversion(unit, to) == (factor and pytest.approx(factor))


@pytest.mark.parametrize(
    ("name", "unit", "largest", "text", "shown"),
    [
        ("legal_biomass", "kg", 2e6, "Legal biomass (t)", 2000),
        ("mean_weight", "kg", 0.6, "Mean weight (kg)", 0.6),
        ("recruits", "animals", 3e7, "Recruits (millions)", 30),
        ("recruits", "thousands", 3e6, "Recruits (billions)", 3),
        ("recruits", "", 250_000, "Recruits", 250_000),
        ("egg_production", "eggs", 4e12, "Egg production (trillion eggs)", 4),
        ("cpue", "kg per pot lift", 2, "CPUE (kg per pot lift)", 2),
        ("q", "", float("inf"), "q", float("inf")),
    ],
)
def test_defaults(name, unit, largest, text, shown):
    display = Displays().output(name, unit, [0, largest, float("nan")])
    assert (display.text, largest * display.factor) == (text, pytest.approx(shown))


def test_labels_alter_neither_the_model_nor_its_hash(small):
    plain, labelled = (load_document(small / "model.toml", None, x.items()) for x in ({}, LABELS))
    assert plain.digest == labelled.digest
    assert plain.says_the_same_as(labelled)
    assert list(differences(plain, labelled)) == []
    assert is_same_model(build_model(plain), build_model(labelled))
    other = load_document(small / "model.toml", None, [("outputs.biomass.unit", "t")])
    assert other.digest != plain.digest, "a model's own unit is part of its results"


def test_a_fit_of_the_first_release_keeps_its_hash():
    fit = ispm.load(ROOT / "tests/release/0.1.0/saved")
    assert fit.document.digest == fit.summary["input_hash"]


def test_declared_displays_reach_a_fit_and_its_studies(small, small_fit):
    document = load_document(small / "model.toml", None, LABELS.items())
    fit = ispm.Fit(**{**vars(small_fit), "document": document})
    study = ispm.Study(summarise("jitter", fit, fit.series.iloc[:0], []), {})
    for displays in (displays_of(fit), displays_of(study)):
        biomass = displays.output("biomass", "kg")
        assert biomass.text == "Stock (thousand lb)"
        assert biomass.factor == pytest.approx(1 / 453.59237)
        assert displays.output("recruits", "animals").factor == 1 / 12
        assert displays.data_set("cpue") == Display("CPUE", "g per pot", 1000, "kg per pot")
        assert displays.fleet("pots").label == "Pot fishery"
        assert displays.output("catch_taken", "kg").text == "Catch (t)"
    # Another model's output of that name, in another unit, is not given this one's factor.
    assert displays_of(fit).output("recruits", "thousands").factor == 1


def test_catch_data_follow_their_fleet():
    tree = {
        "roles": {"catch_unit": "kg"},
        "fleets": {"pots": {"display_unit": "lb"}, "trawl": {"display_unit": "t"}},
        "observations": {"landings": {"kind": "catch", "unit": "kg"}},
    }
    displays = Displays(display_settings(tree))
    assert displays.data_set("landings", fleet="pots").text == "Landings (lb)"
    assert displays.catch("kg", [50]).text == "Catch (kg)", "the fleets disagree"


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"outputs.biomass.display_unit": "tons"}, "cannot convert 'kg' to 'tons'.*display_factor"),
        ({"outputs.recruits.display_unit": "t"}, "cannot convert 'animals' to 't'"),
        ({"outputs.biomass.display_factor": 2}, "no display_unit"),
        ({"outputs.biomass": {"display_unit": "t", "display_factor": 1000}}, "is 0.001"),
        ({"outputs.biomass": {"display_unit": "x", "display_factor": 0}}, "display_factor"),
        ({"observations.cpue.display_unit": "t"}, "Give observations.cpue.unit"),
        ({"observations.sizes.display_unit": "t"}, "not a key here"),
        ({"fleets.pots.display_unit": "t"}, "Give roles.catch_unit"),
        ({"axes.area.longitude": {"north": 1, "south": 2}}, "latitude.*lacks north"),
        ({"axes.area.longitude": {"nroth": 1}}, "Did you mean 'north'"),
        ({"axes.area.latitude": {"north": 114, "south": 115}}, "latitude.north"),
        ({"axes.year.latitude": {"2001": 1}}, "only areas"),
    ],
)
def test_refusals(small, overrides, words):
    with pytest.raises(ispm.InputError, match=words):
        ispm.check(small, overrides=overrides)


def test_the_manuals_spec_is_accepted(tmp_path):
    page = (ROOT / "docs" / "figures.md").read_text("utf-8")
    (tmp_path / "model.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[0])
    assert ispm.check(tmp_path).warnings == []
