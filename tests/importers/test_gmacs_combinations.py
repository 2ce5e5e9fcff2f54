"""GMACS's options in combinations that no published run has, against a NumPy twin of GMACS."""

import re
from collections import defaultdict
from dataclasses import replace

import pytest

import ispm
from ispm.importers.gmacs.files import read_run
from ispm.importers.gmacs.spec import translate
from ispm.importers.imported import write_specs
from tests.importers.gmacs_runs import STOCKS
from tests.importers.gmacs_twin import Twin
from tests.importers.gmacs_variations import controlled, one_sex_with_maturity, two_sexes_with_shell


def twins_key(label):
    word, number = label.split()[0].lower(), re.search(r"\d+", label)
    kind = {"tags": "growth", "moult": "growth", "sex": "recruitment"}.get(word, word)
    return kind, int(number[0]) if number else 0


@pytest.mark.parametrize("stock", STOCKS)
def test_the_twin_gives_the_published_results(shared, stock):
    run = read_run(shared / "gmacs" / stock)
    twin = Twin(run)
    # GMACS's approximate normal distribution function accounts for 1e-4.
    assert twin.objective == pytest.approx(run.output.objective, abs=2e-4)
    assert twin.biomass == pytest.approx(run.output.biomass, rel=1e-6, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "alter"),
    [
        ("st_matthew_blue_king", one_sex_with_maturity),
        ("bristol_bay_red_king", two_sexes_with_shell),
    ],
)
def test_other_combinations_give_what_the_twin_gives(shared, tmp_path, stock, alter):
    run = alter(read_run(shared / "gmacs" / stock))
    translation = translate(run)
    write_specs(translation, tmp_path)
    fit = ispm.evaluate(tmp_path / "published.toml")
    ours = defaultdict(float)
    for x in translation.components:
        ours[twins_key(x.label)] += x.offset + sum(fit.summary["components"][n] for n in x.ours)
    twin = Twin(run)
    keys = [*ours, *twin.components]
    expected = {key: twin.components[key] for key in keys}
    assert {key: ours[key] for key in keys} == pytest.approx(expected, abs=1e-4)
    offset = sum(x.offset for x in translation.components)
    assert fit.objective + offset == pytest.approx(twin.objective, abs=2e-4)
    biomass = fit.series.query("quantity == 'mature_male_biomass'").set_index("year")["estimate"]
    assert {year: biomass[year] for year in twin.biomass} == pytest.approx(twin.biomass, rel=1e-7)


@pytest.fixture(scope="module")
def bristol_bay(shared):
    return read_run(shared / "gmacs" / "bristol_bay_red_king")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {("initial", ("female", "mature", "new", 18), "published"): 0.0},
            "beyond their last class",
        ),
        (
            {"settings": lambda x: replace(x, initial_state="unfished", equilibrium_years=20)},
            "20 years",
        ),
    ],
)
def test_a_start_that_ispm_cannot_match_is_warned_of(bristol_bay, changes, words):
    assert "assumed" not in [x.code for x in translate(bristol_bay).warnings]
    warnings = translate(controlled(bristol_bay, changes)).warnings
    assert [words in x for x in warnings if x.code == "assumed"] == [True]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({("recruit_classes", "female"): 17}, "recruits beyond the last class"),
        ({("sizes", 0, "tail_threshold"): 0.0}, "tails that are compressed"),
    ],
)
def test_what_ispm_would_get_wrong_is_refused(bristol_bay, changes, words):
    with pytest.raises(ispm.InputError, match=words):
        translate(controlled(bristol_bay, changes))
