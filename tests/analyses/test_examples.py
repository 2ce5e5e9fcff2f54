"""Every method has an example that runs, and a section of the manual."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from ispm.analyses.catalogue import find_method, method_names
from ispm.analyses.framework.method import Settings
from ispm.reporting import drawing
from tests.reporting import marks
from tests.support import ROOT, command

HEAVY = ("double_logistic", "qr_1997", "tag_ibm", "tag_loss")
BAR_CHARTS = {
    "moult_timing": 1,
    "tag_loss_effects": 1,
    "release_effects": 1,
    "tag_distance": 2,
    "tag_reporting": 1,
}


def assert_drawn(chart, figure):
    """A figure's dots and bars are where its numbers say. It gives whether there are bars."""
    assert "not finite" not in figure.read_text(encoding="utf-8")
    numbers = pd.read_csv(figure.with_suffix(".csv"))
    x, y = (next(c for c in numbers if c.startswith(axis)) for axis in ("x:", "y:"))
    numbers = numbers[np.isfinite(numbers[y])]
    assert len(numbers)
    dots = numbers[numbers["series"] == "dots"]
    heights = numbers[y][numbers["series"].str.endswith("bars")].to_numpy()
    panels = drawing.figure(chart).axes if len(dots) or heights.size else []
    for axes in panels:
        marks.assert_in_view(axes, *marks.dots(axes))
    if len(dots):
        across, up = np.hstack([marks.dots(axes) for axes in panels])
        np.testing.assert_allclose(up, dots[y])
        if pd.api.types.is_numeric_dtype(dots[x]) and not chart.panels[0].x_names:
            np.testing.assert_allclose(across, dots[x])
    if heights.size:
        centres, tops = marks.columns(panels[0])
        assert (np.diff(centres) > 0).all()
        np.testing.assert_allclose(tops, heights)
    return heights.size > 0


@pytest.mark.parametrize(
    "method", [pytest.param(x, marks=[pytest.mark.slow] * (x in HEAVY)) for x in method_names()]
)
def test_the_example_runs(method, tmp_path, monkeypatch):
    charts = []
    image = drawing.image
    monkeypatch.setattr(drawing, "image", lambda x, *rest: charts.append(x) or image(x, *rest))
    result = command("analyse", method, "--example", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    rows = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert [rows.columns[0], *rows.columns[-4:]] == ["name", "estimate", "se", "lower", "upper"]
    assert np.isfinite(rows["estimate"]).all()
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["converged"]
    assert not re.search("may be a code|far from the column|not read", str(summary["warnings"]))
    assert "<figure>" in (tmp_path / "out" / "report.html").read_text()
    figures = sorted((tmp_path / "out" / "figures").glob("*.svg"))
    assert figures
    n_bar_charts = sum(assert_drawn(*x) for x in zip(charts, figures, strict=True))
    assert n_bar_charts == BAR_CHARTS.get(method, 0)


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
