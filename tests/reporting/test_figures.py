"""Where the marks of a fit's figures land, against numbers worked out here."""

import io
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

import ispm
from ispm.charts import Chart, Panel, Trace
from ispm.reporting import drawing
from ispm.reporting.layout import pages
from ispm.reporting.plots import charts_of
from ispm.reporting.run import write_report
from ispm.runs.study import read_whole_study
from tests.reporting import marks
from tests.support import ROOT, write_spec

YEARS = np.arange(2001, 2006)
# With no deaths, 1 million recruits in the first year, 2 million in the second, and so on.
RECRUITS = 1e6 * np.arange(1, 6)
SPEC = """
format = 1
axes.year = { first = 2001, last = 2005 }
axes.length = { first = 60, width = 10, bins = 2, unit = "mm" }
events = [
  { name = "birth", kind = "recruitment", length_share = "where(length == 60, 0.75, 0.25)" },
  { name = "deaths", kind = "mortality", natural = 0 },
  { name = "walk", kind = "movement", share = "moving", routes = "moving" },
]
tables.moving = { file = "moving.csv", default = 0 }
quantities = { recruits = "1e6 * (year - 2000) * (area == 'a')", selectivity = 1, weight = 0.5 }
initial.numbers = 0
fleets.survey = { label = "Trawl survey" }
roles.recruitment_lag = 2

[axes.area]
labels = ["a", "b", "c"]
longitude = { a = 179, b = -179, c = 178 }
latitude = { a = -61, b = -60, c = -59 }

[observations.index]
kind = "index"
data = "index.csv"
predicted = "3e4"
catchability = 1
sd = "data.spread"
label = "Catch"
unit = "kg"

[observations.lengths]
kind = "lengths"
data = "lengths.csv"

[outputs]
recruits = {}
mature_biomass = { value = "after(birth) * weight", unit = "kg" }
"""
TABLES = {
    "moving": "area,to_area,value\na,b,0.4\nb,c,0.1\n",
    "index": "year,fleet,value,spread\n2001,survey,20000,0.2\n2003,survey,50000,0.1\n",
    "lengths": "year,area,60,70\n2002,a,8,2\n2004,a,10,30\n",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return ispm.evaluate(write_spec(tmp_path_factory.mktemp("figures") / "spec", SPEC, **TABLES))


@pytest.fixture(scope="module")
def drawn(run):
    charts = charts_of(run)
    return lambda name: drawing.figure(charts[name])


def test_an_output_is_drawn_in_tonnes_with_its_interval(run):
    series = run.series.eval("lower_95 = 0.9 * estimate").eval("upper_95 = 1.2 * estimate")
    figure = replace(run, series=series).plot("mature_biomass")
    assert isinstance(figure, Figure)
    (axes,) = figure.axes
    tonnes = RECRUITS.cumsum() * 0.5 / 1000
    np.testing.assert_allclose(marks.line(axes), [YEARS, tonnes])
    np.testing.assert_allclose(marks.band(axes), [YEARS, 0.9 * tonnes, 1.2 * tonnes])
    marks.assert_in_view(axes, YEARS, 1.2 * tonnes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Year", "Mature biomass (t)")
    assert {"0", "2,000"} <= {x.get_text() for x in axes.get_yticklabels()}
    assert {"2001", "2005"} <= {x.get_text() for x in axes.get_xticklabels()}


def test_each_panel_of_the_summary_has_its_own_unit(drawn):
    biomass, recruits = drawn("stock/summary").axes
    assert [x.get_ylabel() for x in (biomass, recruits)] == [
        "Mature biomass (t)",
        "Recruits (millions)",
    ]
    np.testing.assert_allclose(marks.line(recruits)[1], [1, 2, 3, 4, 5])


def test_error_bars_stand_on_the_observations(drawn):
    (axes,) = drawn("fit/index").axes
    observed, reach = np.array([20, 50]), np.exp(1.959964 * np.array([0.2, 0.1]))
    np.testing.assert_allclose(marks.dots(axes), [[2001, 2003], observed])
    np.testing.assert_allclose(
        marks.error_bars(axes), [[2001, 2003], observed / reach, observed * reach], rtol=1e-6
    )
    np.testing.assert_allclose(marks.line(axes)[1], 30)
    assert (axes.get_title(), axes.get_ylabel()) == ("Trawl survey", "Catch (t)")


def test_compositions_are_drawn_year_by_year_on_one_scale(drawn):
    first, second = drawn("fit/lengths/years").axes
    assert [x.get_title() for x in (first, second)] == ["2002, N = 10", "2004, N = 40"]
    np.testing.assert_allclose(marks.columns(first), [[65, 75], [0.8, 0.2]])
    np.testing.assert_allclose(marks.columns(second), [[65, 75], [0.25, 0.75]])
    np.testing.assert_allclose(marks.line(second), [[65, 75], [0.75, 0.25]], atol=1e-4)
    assert first.get_ylim() == second.get_ylim()


def test_bubbles_show_the_sign_and_size_of_residuals(drawn):
    (axes,) = drawn("fit/lengths/residuals").axes
    found = {
        tuple(point): (x.get_color(), x.get_markersize())
        for x in axes.lines
        if x.get_label() == "bubbles"
        for point in x.get_xydata()
    }
    assert found[2002, 65][0] == found[2004, 75][0] != found[2002, 75][0] == found[2004, 65][0]
    # The residuals are 0.5 / sqrt(10 * 0.75 * 0.25), and one beyond the largest, of 4.
    ratio = found[2002, 65][1] / found[2004, 65][1]
    assert ratio == pytest.approx((0.365 / 4) ** 0.5, abs=0.05)


def test_recruits_are_paired_with_the_stock_that_spawned_them(drawn):
    (axes,) = drawn("stock/recruitment").axes
    np.testing.assert_allclose(marks.dots(axes), [[500, 1500, 3000], [3, 4, 5]])
    assert axes.get_xlabel() == "Mature biomass 2 years earlier (t)"
    assert {x.get_text(): x.xy for x in axes.texts} == {"2003": (500, 3), "2005": (3000, 5)}
    assert axes.get_xlim()[0] == axes.get_ylim()[0] == 0


def arrows(axes):
    """Each arrow's two ends, and the width of its shaft."""
    return [(x._posA_posB, x.get_linewidth()) for x in axes.patches]


def test_the_map_is_to_scale_across_the_date_line_with_arrows_along_the_routes(drawn):
    (axes,) = drawn("biology/map").axes
    a, b, c = (179, -61), (181, -60), (178, -59)
    assert {x.get_text(): x.xy for x in axes.texts} == {"a": a, "b": b, "c": c}
    marks.assert_in_view(axes, *marks.dots(axes, "points"))
    (first, wide), (second, narrow) = arrows(axes)
    assert (first, second) == ([a, b], [b, c])
    assert wide > 2 * narrow
    east, north = np.diff(axes.transData.transform([(179, -61), (180, -60)]), axis=0)[0]
    assert east / north == pytest.approx(0.5), "the cosine of 60 degrees"


def with_areas(run, **keys):
    tree = run.document.tree
    tree = {**tree, "axes": {**tree["axes"], "area": keys}}
    return replace(run, document=replace(run.document, tree=tree))


def test_areas_without_places_have_no_axes(run):
    (axes,) = with_areas(run, labels=["a", "b", "c"]).plot("biology/map").axes
    assert not axes.axison
    np.testing.assert_allclose(np.hypot(*marks.dots(axes, "points")), 1)
    assert len(arrows(axes)) == 2


def test_places_may_be_columns_of_the_file_of_areas(tmp_path):
    text = SPEC[: SPEC.index('labels = ["a"')] + 'file = "areas.csv"\n[outputs]\nrecruits = {}'
    areas = "area,latitude,longitude\na,-30.5,114\nb,-31,115\nc,-32,116\n"
    spec = write_spec(tmp_path / "spec", text, areas=areas, moving=TABLES["moving"])
    (axes,) = ispm.evaluate(spec).plot("biology/map").axes
    np.testing.assert_allclose(marks.dots(axes, "points"), [[114, 115, 116], [-30.5, -31, -32]])


def test_a_retrospective_at_full_size_ends_each_peel_with_a_dot(run):
    whole = run.series.query("area == 'all'")
    series = pd.concat(
        [
            whole.assign(run="base"),
            whole.query("year < 2005").eval("estimate = estimate * 1.1").assign(run="peel_1"),
        ]
    )
    empty = pd.DataFrame(columns=["observation"])
    summary = {"command": "retro", "peels": 1, "mohns_rho": {"recruits": 0.1}, "findings": []}
    tables = {"series": series, "mohns_rho": empty, "hindcast": empty, "runs": empty}
    study = ispm.Study({**run.summary, **summary}, tables)
    (axes,) = study.plot("recruits").axes
    np.testing.assert_allclose(
        marks.line(axes, "1 year removed"), [YEARS[:4], [1.1, 2.2, 3.3, 4.4]]
    )
    np.testing.assert_allclose(marks.dots(axes, "1 year removed"), [[2004], [4.4]])
    assert charts_of(study)["retro/recruits"].caption.endswith("Mohn's rho is +0.100.")


def test_a_study_that_the_first_release_saved_is_drawn():
    study = read_whole_study(ROOT / "tests/release/0.1.0/saved/sensitivity")
    (axes,) = study.plot("sensitivity/legal_biomass").axes
    rows = study.tables["series"].query("quantity == 'legal_biomass' and area == 'all'")
    assert axes.get_ylabel() == "Legal biomass (t)"
    np.testing.assert_allclose(
        marks.line(axes, "high_M")[1], rows.query("run == 'high_M'")["estimate"] / 1000
    )
    assert "simulated data" in [x.get_text() for x in axes.figure.texts]


def test_an_analysis_names_its_figures_for_their_axes():
    analysis = ispm.analyse("moult_increment", example=True)
    assert analysis.figures == ["increment"]
    (axes,) = analysis.plot("increment").axes
    assert len(marks.dots(axes)[0]) == analysis.summary["statistics"][0]["n"]


def test_a_wrong_name_is_refused_with_the_choices(run):
    assert {"recruits", "recruits/areas", "fit/index"} <= set(run.figures)
    with pytest.raises(ispm.InputError, match=r"Did you mean 'recruits'.*fit/lengths/years"):
        run.plot("recruit")


def chart_of(*titles, name=""):
    trace = Trace(YEARS.astype(float), RECRUITS, name=name)
    return Chart([Panel(title, [trace]) for title in titles], "year", "value", "", name="many")


def test_many_panels_are_shared_among_pages_that_fit():
    parts = pages(chart_of(*map(str, range(73))))
    assert [x.name for x in parts] == ["many", "many/2", "many/3", "many/4"]
    assert [panel.title for x in parts for panel in x.panels] == list(map(str, range(73)))
    width, height = drawing.figure(pages(chart_of(*"x" * 24))[0]).get_size_inches() * 2.54
    assert width == pytest.approx(16)
    assert 15 < height <= 21


@pytest.mark.parametrize("name", ["stock/summary", "data/coverage", "recruits/areas"])
def test_no_label_is_cut_off_or_lies_on_another(drawn, name):
    figure = drawn(name)
    figure.draw_without_rendering()
    labels = [
        *figure.texts,
        *(x for a in figure.axes for x in (a.title, a.xaxis.label, a.yaxis.label)),
    ]
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            labels += [x.label1 for x in axis.get_major_ticks() if low <= x.get_loc() <= high]
    boxes = [x.get_window_extent() for x in labels if x.get_text()]
    for box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert box.count_overlaps(boxes) == 1


def test_users_text_stays_text_in_each_format():
    odd = [r"$\frac{$ and $x^$", "龍蝦 \\$5", "<b>&\x00"]
    chart = chart_of(*odd, name="_hidden")
    svg = ElementTree.fromstring(drawing.image(chart, "svg"))
    assert {*odd[:2], "<b>& ", "_hidden"} <= {x.text for x in svg.iterfind(".//{*}text")}
    assert drawing.image(chart, "png").startswith(b"\x89PNG")
    assert drawing.image(chart, "pdf").startswith(b"%PDF")


def test_the_users_settings_neither_change_nor_are_changed():
    chart = chart_of("one")
    plain = drawing.image(chart, "svg")
    theirs = {"text.usetex": True, "savefig.bbox": "tight", "svg.fonttype": "path", "font.size": 30}
    with matplotlib.rc_context(theirs):
        assert drawing.image(chart, "svg") == plain
        assert {key: matplotlib.rcParams[key] for key in theirs} == theirs


@pytest.mark.parametrize("name", ["stock/summary", "recruits/areas", "fit/lengths/years"])
def test_a_file_has_the_same_picture_as_the_figure(run, name):
    chart = charts_of(run)[name]
    drawing.figure(chart).savefig(kept := io.BytesIO(), format="png", dpi=200)
    files = (kept.getvalue(), drawing.image(chart, "png"))
    np.testing.assert_array_equal(*(imread(io.BytesIO(x)) for x in files))


def test_a_figure_can_be_restyled():
    figure = drawing.figure(chart_of("one"))
    (axes,) = figure.axes
    axes.set(xlim=(1950, 2050), ylabel="$B_0$")
    figure.savefig(io.BytesIO(), format="png")
    assert {"1960", "2040", "$B_0$"} <= {x.get_text() for x in figure.findobj(Text)}


@pytest.mark.slow
def test_a_figure_shows_in_a_notebook_without_pyplot():
    script = (
        "import sys, ispm; assert 'matplotlib' not in sys.modules;"
        "png, _ = ispm.load(sys.argv[1]).plot('recruits')._repr_png_();"
        "print(png[1:4].decode(), 'matplotlib.pyplot' in sys.modules)"
    )
    saved = ROOT / "tests/release/0.1.0/saved"
    printed = subprocess.check_output([sys.executable, "-c", script, saved], text=True)
    assert printed.split() == ["PNG", "False"]


def test_results_show_in_a_notebook_with_their_warnings_first(run):
    summary = {**run.summary, "title": "<i>", "warnings": ["Mind <this>."]}
    html = replace(run, summary=summary)._repr_html_()
    assert html.index("not fitted") < html.index("Mind &lt;this&gt;.") < html.index("<td>7,500<")
    summary |= {"findings": ["Found <b>."], "failures": ["peel_1: failed."]}
    html += (study := ispm.Study(summary, {})._repr_html_())
    assert study.index("peel_1: failed") < study.index("Mind") < study.index("Found &lt;b&gt;.")
    assert "<i>" not in html


def test_a_page_is_refreshed_without_drawing_what_is_unchanged(run, tmp_path, monkeypatch):
    names = []
    monkeypatch.setattr(drawing, "image", lambda x, *_: names.append(x.name) or b"<svg/>\n")
    for folder in "ab":
        (tmp_path / folder).mkdir()
    write_report(run, tmp_path / "a")
    assert "fit/lengths" in names
    assert "fit/lengths/years" not in names
    names.clear()
    (edited,) = (tmp_path / "a" / "figures").glob("*_coverage.svg")
    edited.write_text(edited.read_text().replace("<svg/>", "<svg></svg>"))
    rows = run.observations
    revised = rows.assign(predicted=rows["predicted"].mask(rows["observation"] == "index", 4e4))
    write_report(replace(run, observations=revised), tmp_path / "b", earlier=tmp_path / "a")
    assert names == ["data/coverage", "fit/index"]

    numbers = pd.read_csv(min((tmp_path / "b" / "figures").glob("*_index.csv")))
    assert list(numbers["y: value (unit of the data)"]) == [4e4, 4e4, 2e4, 5e4]
    assert set(zip(numbers["panel"], numbers["y unit"], strict=True)) == {("survey", "kg")}
