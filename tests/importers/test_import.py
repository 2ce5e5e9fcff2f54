"""What every importer shares: the comparison and the folder. The model here is a straight line."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.api.importers import _import
from ispm.api.inputs import quiet
from ispm.importers.translation import Assessment, Component, PublishedRun, Translation
from tests import support

TREND = 2 + 0.25 * np.arange(6)
CONSTANT = 7.0
OBJECTIVE = CONSTANT + np.sum(((support.LINE_Y - np.repeat(TREND, 2)) / support.LINE_SD) ** 2) / 2
PUBLISHED = 'extends = "model.toml"\n[parameters]\na.start = 2\nb.start = 0.25\n'


@pytest.fixture
def assessment(line):
    texts = {"model.toml": support.LINE, "published.toml": PUBLISHED}
    components = [Component("Points", ("points",), CONSTANT, OBJECTIVE)]
    translation = Translation(
        texts, {"points.csv": pd.read_csv(line / "points.csv")}, components, []
    )
    biomass = dict(zip(support.YEARS, TREND, strict=True))
    published = PublishedRun("line.par", OBJECTIVE, "trend", biomass, pd.DataFrame())
    return Assessment("Other", "1.0", "<b>Line</b>", ("line.dat",), translation, published)


def imported(assessment, out=None):
    return _import(lambda _: assessment, "elsewhere", out, quiet)


def test_a_run_that_is_reproduced(assessment, tmp_path):
    result = imported(assessment, tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["reproduced"], summary["objective_offset"]) == (True, CONSTANT)
    evaluated = ispm.evaluate(tmp_path / "out/published.toml")
    assert evaluated.objective + CONSTANT == pytest.approx(OBJECTIVE)
    components = pd.read_csv(tmp_path / "out/comparison/components.csv")
    assert list(components["component"]) == ["Points", "Total"]
    np.testing.assert_allclose(components["ispm_with_offset"], OBJECTIVE)
    np.testing.assert_allclose(result.comparison["biomass"]["ispm"], TREND)
    page = (tmp_path / "out/report.html").read_text()
    assert "The published run is reproduced" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    "change",
    [{"objective": OBJECTIVE + 0.02}, {"biomass": {2001: 2.0001}}, {"biomass": {1999: 2.0}}],
)
def test_results_of_another_run_are_flagged_everywhere(assessment, tmp_path, change):
    stale = replace(assessment, published=replace(assessment.published, **change))
    result = imported(stale, tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["reproduced"], summary["objective_offset"]) == (False, CONSTANT)
    assert summary["messages"][0]["code"] == "mismatched_files"
    for text in (str(result), (tmp_path / "out/report.html").read_text()):
        assert "do not belong together" in text


def test_an_import_with_nothing_published_claims_nothing(assessment, tmp_path):
    result = imported(replace(assessment, published=None), tmp_path / "out")
    assert (result.summary["reproduced"], result.comparison) == (None, {})
    assert "no published results" in (tmp_path / "out/report.html").read_text()


def test_an_edited_spec_is_kept_and_other_folders_are_left_alone(assessment, line, tmp_path):
    assessment = replace(assessment, published=None)
    imported(assessment, tmp_path / "out")
    support.edit(tmp_path / "out/model.toml", "start = 1", "start = 3")
    assert "You had edited model.toml" in str(imported(assessment, tmp_path / "out"))
    assert "start = 3" in (tmp_path / "out/model.edited.toml").read_text()
    with pytest.raises(ispm.InputError, match="already holds other files"):
        imported(assessment, line)


def test_a_model_that_is_not_valid_is_refused_and_not_written(assessment, tmp_path):
    assessment.translation.texts["model.toml"] = support.LINE.replace("a + b", "a + c")
    with pytest.raises(ispm.InputError) as raised:
        imported(assessment, tmp_path / "out")
    assert "line.dat is not valid once imported: model.toml, key" in raised.value.place
    assert not (tmp_path / "out").exists()
