"""Every method has an example that runs, and a section of the manual."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from ispm.analyses.catalogue import find_method, method_names
from ispm.analyses.framework.method import Settings
from tests.support import ROOT, command

HEAVY = ("double_logistic", "qr_1997", "tag_ibm", "tag_loss")


@pytest.mark.parametrize(
    "method", [pytest.param(x, marks=[pytest.mark.slow] * (x in HEAVY)) for x in method_names()]
)
def test_the_example_runs(method, tmp_path):
    result = command("analyse", method, "--example", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    rows = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert [rows.columns[0], *rows.columns[-4:]] == ["name", "estimate", "se", "lower", "upper"]
    assert np.isfinite(rows["estimate"]).all()
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["converged"]
    assert "<figure>" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("method", method_names())
def test_the_manual_has_the_method_and_its_settings(method):
    pages = [page.read_text() for page in (ROOT / "docs" / "analyses").glob("*.md")]
    [page] = [text for text in pages if re.search(f"^#+ .*`{method}`", text, re.M)]
    settings = find_method(method).settings.model_fields
    assert all(about.description for about in settings.values())
    assert settings.keys() - Settings.model_fields.keys() - set(re.findall(r"\w+", page)) == set()


def test_the_manuals_table_has_every_method():
    page = (ROOT / "docs" / "analyses" / "README.md").read_text()
    assert sorted(re.findall(r"\| \[`(\w+)`\]", page)) == sorted(method_names())
