"""A spec and a saved fit of format 1, which every later version must open.

Never write them again: a change that they fail would break users' files too.
"""

import shutil

import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import ROOT, output

HOME = ROOT / "tests" / "format_1"


@pytest.fixture(scope="module")
def saved():
    return ispm.load(HOME / "run")


def test_the_fit_opens(saved):
    assert saved.converged
    assert saved.summary["simulated"]
    assert saved.summary["warnings"] == []
    assert saved.objective == pytest.approx(27.170859, abs=1e-5)
    assert_allclose(saved.covariance.values.diagonal() ** 0.5, saved.parameters["se"])


@pytest.mark.parametrize("source", ["spec", "run"])
def test_each_is_fitted_to_the_same_answer(saved, source):
    again = ispm.fit(HOME / source, start=saved if source == "run" else None)
    assert again.objective == pytest.approx(saved.objective, abs=1e-6)
    for column in ("estimate", "se"):
        assert_allclose(*(output(x, "biomass", column) for x in (again, saved)), rtol=1e-4)


def test_a_study_of_the_fit_reports_on_it(tmp_path):
    run = shutil.copytree(HOME / "run", tmp_path / "run")
    assert ispm.residuals(run, out=tmp_path / "residuals").converged
    assert "A small fishery" in (tmp_path / "residuals" / "report.html").read_text()
