"""Every method has an example that runs, and a section of the manual."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from ispm.analyses.catalogue import find_method, method_names
from ispm.analyses.framework.method import Settings
from tests.support import ROOT, command

HEAVY = ("double_logistic", "qr_1997", "tag_ibm", "tag_loss")
BAR_CHARTS = {"moult_timing": 1, "release_effects": 1, "tag_distance": 2, "tag_reporting": 1}


def marks(figure, chosen):
    """The pixels of the points of each of a figure's paths that is chosen by its attributes."""
    paths = ElementTree.parse(figure).iterfind("{*}path")
    outlines = "".join(path.get("d") for path in paths if chosen(path.attrib))
    return np.array(re.findall(r"[ML](\S+) ([\d.]+)", outlines), float).reshape(-1, 2)


def assert_to_scale(pixels, values, sign):
    """The pixels are a linear function of the values, which rises or falls."""
    if np.ptp(values) > 0:
        line = np.polynomial.Polynomial.fit(values, pixels, 1)
        assert np.abs(line(values) - pixels).max() < 0.15
        assert sign * (line(values.max()) - line(values.min())) > 1


def assert_drawn(figure):
    """A figure's dots and bars are where its numbers say. It gives whether there are bars."""
    assert "not finite" not in figure.read_text(encoding="utf-8")
    numbers = pd.read_csv(figure.with_suffix(".csv"))
    x, y = (next(c for c in numbers if c.startswith(axis)) for axis in ("x:", "y:"))
    numbers = numbers[np.isfinite(numbers[y])]
    assert len(numbers)
    dots = numbers[numbers["series"] == "dots"]
    if len(dots):
        drawn = marks(figure, lambda x: x.get("stroke") == "#b4460f" and "stroke-linecap" in x)
        assert len(drawn) == len(dots)
        if dots["panel"].nunique() <= 1:
            assert_to_scale(drawn[:, 1], dots[y].to_numpy(), -1)
            if pd.api.types.is_numeric_dtype(dots[x]):
                assert_to_scale(drawn[:, 0], dots[x].to_numpy(), 1)
    heights = numbers[y][numbers["series"].str.endswith("bars")].to_numpy()
    if heights.size:
        ends = marks(figure, lambda x: float(x.get("stroke-width", 0)) > 10 and "fill" in x)
        feet, tops = ends[::2], ends[1::2]
        assert (feet[:, 0] == tops[:, 0]).all()
        assert np.ptp(feet[:, 1]) == 0
        assert_to_scale(feet[:, 0], np.arange(len(heights)), 1)
        assert_to_scale(np.r_[feet[0, 1], tops[:, 1]], np.r_[0, heights], -1)
    return heights.size > 0


@pytest.mark.parametrize(
    "method", [pytest.param(x, marks=[pytest.mark.slow] * (x in HEAVY)) for x in method_names()]
)
def test_the_example_runs(method, tmp_path):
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
    n_bar_charts = sum(assert_drawn(figure) for figure in figures)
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
