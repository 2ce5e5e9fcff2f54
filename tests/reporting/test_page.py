"""The report, from one real run and from altered copies of its results."""

import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.reporting import page as pages
from ispm.reporting.data_fits import data_sections
from ispm.reporting.display import Displays
from ispm.reporting.outputs import output_sections
from ispm.reporting.run import run_page, write_report
from tests.support import parameter


def render(run):
    return pages.render(run_page(run))[0]


SPEC = """
format = 1
title = "<script>alert(1)</script>"
axes.year = { first = 2001, last = 2004 }
axes.area = ["<script>", '$x^$ 龍蝦']
axes.zone = { of = "area", groups = { coast = ["<script>", '$x^$ 龍蝦'] } }
axes.length = { first = 60, width = 10, bins = 3, unit = "mm" }
parameters.M = { by = "area", start = 0.2 }
quantities = { recruits = 1000, selectivity = 1, weight = 0.5, spare = 1 }
events = [{ name = "birth", kind = "recruitment" }, { name = "deaths", kind = "mortality" }]
fleets.survey = {}
observations.index = { kind = "index", data = "index.csv", catchability = 1 }
observations.lengths = { kind = "lengths", data = "lengths.csv" }

[outputs]
recruits = {}
biomass = { unit = "$ & kg" }
mortality = { value = "M", totals = false }
at_length = { value = "before(deaths)", by = "length" }
last_lengths = { value = "before(deaths)[year == 2004]", by = "length" }
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spec")
    (folder / "model.toml").write_text(SPEC, encoding="utf-8")
    (folder / "index.csv").write_text("year,value,cv\n2001,5000,0.2\n2002,4000,0.2\n1990,1,0.2\n")
    (folder / "lengths.csv").write_text("year,60,70,80\n2001,8,1,1\n2003,5,0,0\n")
    return ispm.evaluate(folder)


@pytest.fixture(scope="module")
def html(run):
    return render(run)


def drawn_text(html):
    """Every piece of text in the figures, each of which must be well-formed SVG."""
    images = [base64.b64decode(x) for x in re.findall(r'base64,([^"]+)', html)]
    found = (ElementTree.fromstring(x).iterfind(".//{*}text") for x in images)
    return {element.text for elements in found for element in elements}


def dots(panel):
    return next((trace.x, trace.y) for trace in panel.traces if trace.style == "dots")


def altered(run, **summary):
    return replace(run, summary={**run.summary, **summary})


def test_labels_stay_text(html):
    assert "<script" not in html
    assert "&lt;script&gt;alert(1)" in html
    assert {"<script>", "$x^$ 龍蝦", "Biomass ($ & kg)", "Length (mm)"} <= drawn_text(html)


def test_page_needs_no_other_file(html):
    links = re.findall(r'(?:src|href)="([^"]*)', html)
    assert links
    assert all(link.startswith(("data:", "#")) for link in links)


def test_verdict_and_every_warning_come_first(run, html):
    top = html[: html.index("<h2")]
    assert "not fitted" in top
    assert len(run.summary["warnings"]) == 3
    assert "where the model predicts none" in top, "nothing grows out of the first bin"
    assert "Nothing uses spare" in top
    assert "1 unused row" in top
    assert "simulated data" not in top.lower()


def test_simulated_data_are_labelled(run):
    page = render(altered(run, simulated=True))
    assert "Simulated data" in page[: page.index("<h2")]


def test_outputs_are_all_shown_with_biomass_first(html):
    assert [title.split()[0] for title in re.findall("<h3>(.*)</h3>", html)] == [
        *("Coverage", "Selectivity", "Legal"),
        *("Biomass", "Recruits", "Mortality", "At", "Last", "Stock"),
        *("All", "Index", "Lengths", "Estimates"),
    ]


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e308, 0.0])
def test_failed_fit_says_so(run, value):
    failed = replace(
        altered(
            run,
            command="fit",
            converged=False,
            failures=["the gradient is NaN"],
            objective=None,
            components={"index": None},
        ),
        series=run.series.assign(estimate=value),
        observations=run.observations.assign(predicted=value, residual=value),
    )
    page = render(failed)
    assert "Not converged: the gradient is NaN." in page
    assert "Do not use the numbers" in page
    assert ("not finite" in drawn_text(page)) or np.isfinite(value)


def test_run_with_no_data_parameters_or_outputs(run):
    empty = {name: getattr(run, name).iloc[:0] for name in ("series", "observations", "parameters")}
    page = render(replace(run, **empty))
    assert re.findall("<h2.*>(.*)</h2>", page) == ["Data", "Biology and gear", "Fit to the data"]


def test_intervals_and_order_of_regions(run):
    series = (
        run.series.assign(se=10.0).eval("lower_95 = estimate - 15").eval("upper_95 = estimate + 25")
    )
    biomass = output_sections(series, ["coast"], {}, Displays())[0]
    (total,), regions = (chart.panels for chart in biomass.charts)
    assert [panel.title for panel in regions] == ["zone coast", "<script>", "$x^$ 龍蝦"]
    (whole,), (first,), (second,) = (panel.traces for panel in (total, *regions[1:]))
    np.testing.assert_allclose(whole.y, first.y + second.y)
    np.testing.assert_allclose(whole.interval, [whole.y - 15, whole.y + 25], atol=1e-3)


def test_samples_are_pooled_by_their_size(run):
    shares, means, *_ = data_sections(run.observations, {}, {})[1].charts
    np.testing.assert_allclose(dots(shares.panels[0]), [[65, 75, 85], np.array([13, 1, 1]) / 15])
    np.testing.assert_allclose(dots(means.panels[0]), [[2001, 2003], [68, 65]])


def test_composition_binned_by_destination(run):
    rows = pd.DataFrame(
        {
            "observation": "tags",
            "row": [2, 3, 4, 5],
            "area": "north",
            "to_area": ["north", "south"] * 2,
            "length": [60, 60, 70, 70],
            "observed": [0.9, 0.1, 0.6, 0.4],
            "predicted": 0.5,
            "residual": 1.0,
            "sd": np.nan,
            "sample_size": 10.0,
            "sample": [1, 1, 2, 2],
            "quantile_residual": [0.3, np.nan, -1.0, np.nan],
        }
    )
    ((chart,),) = (section.charts for section in data_sections(rows, {}, {}))
    assert [panel.title for panel in chart.panels] == ["north, length 60", "north, length 70"]
    np.testing.assert_allclose(dots(chart.panels[1])[1], [0.6, 0.4])
    assert {"north", "south", "to_area"} <= drawn_text(render(replace(run, observations=rows)))


def test_areas_may_be_numbers(run):
    series = run.series[run.series["area"] == "all"].assign(area=1).astype({"area": "Int64"})
    assert "area 1" in drawn_text(render(replace(run, series=series)))


def test_every_figure_is_saved_with_its_numbers(run, tmp_path):
    write_report(run, tmp_path)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    names = re.findall(r"figures/(\w+)\.svg", html)
    assert len(names) == html.count("<img") == html.count("<figcaption>")
    assert {x.name for x in (tmp_path / "figures").iterdir()} == {
        f"{name}.{kind}" for name in names for kind in ("svg", "csv")
    }
    numbers = pd.read_csv(tmp_path / "figures" / f"{next(x for x in names if 'biomass' in x)}.csv")
    total = run.series.query("quantity == 'biomass' and area == 'all'")
    np.testing.assert_allclose(numbers["y: biomass ($ & kg)"], total["estimate"])
    assert list(numbers["x: year"]) == [2001, 2002, 2003, 2004]


def test_curves_are_those_of_the_estimates(small_fit):
    (l50,), (move,) = (parameter(small_fit, name) for name in ("l50", "move"))
    curve = 1 / (1 + 19 ** ((l50 - np.arange(65, 110, 10)) / 15))
    found = {kind: rows["mean"] for kind, rows in small_fit.curves.groupby("curve")}
    np.testing.assert_allclose(found["selectivity"], curve / curve[-1])
    np.testing.assert_allclose(found["growth"], [10, 8, 5, 3, 0])
    np.testing.assert_allclose(found["movement"], [move, move])
