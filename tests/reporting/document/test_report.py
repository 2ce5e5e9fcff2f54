"""An assessment document gives the right numbers, in the right years, of the right fit."""

import io
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.charts import Display, PageTable
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.catches import fitted_catches
from ispm.reporting.document.exhibits import tables_of
from ispm.reporting.document.limit_check import limit_warnings
from ispm.reporting.document.management import management_of
from ispm.reporting.document.model_description import _setting, formula
from ispm.reporting.document.past_limits import read_past_limits
from ispm.reporting.document.sources import Sources
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.advice import stock
from tests.reporting.document.documents import lines
from tests.support import ROOT, command, output, select, table, write_spec

# One bin, so that the catch equation can be worked by hand. One fleet's catch is in numbers.
TWO_UNITS = """
format = 1

[axes]
year = { first = 2001, last = 2003 }
length = { edges = [60, 70] }

[tables]
catch = "catch.csv"

[quantities]
weight = 2

[[events]]
name = "fishing"
kind = "harvest"

[fleets.pots]
driven_by = "catch"
selectivity = 1
retention = 0.8
discard_mortality = 0.5

[fleets.divers]
driven_by = "catch"
catch_in = "numbers"
selectivity = 1

[initial]
numbers = 1e6

[outputs]
biomass = { unit = "kg" }
"""
TIER_4 = """
reference.quantity = "legal_biomass"
overfishing_limit = { tier = 4, biomass_years = [2001, 2012] }
acceptable_catch.buffer = 0.25
"""
POTS, DIVERS = np.array([40e3, 0, 80e3]), np.array([5e3, 6e3, 7e3])


def column(report, quantity, unit):
    rows = select(report.management, quantity=quantity)
    assert set(rows["unit"]) == {unit}
    return rows.set_index("year")["value"]


@pytest.fixture(scope="module")
def two_units(tmp_path_factory):
    catch = table(np.array([POTS, DIVERS]), fleet=["pots", "divers"], year=[2001, 2002, 2003])
    return ispm.evaluate(write_spec(tmp_path_factory.mktemp("units"), TWO_UNITS, catch=catch))


@pytest.fixture(scope="module")
def sources(two_units):
    model = build_model(two_units.document, {})
    return Sources(two_units, model, fitted_catches(two_units, model, {}), {}, [])


def with_past(sources, text):
    return management_of(sources, read_past_limits(pd.read_csv(io.StringIO(text)), 2003))


def test_a_fleets_setting_that_names_a_table_is_given_with_its_value(tmp_path):
    spec = TWO_UNITS.replace("discard_mortality = 0.5", 'discard_mortality = "handling"')
    spec = spec.replace("[tables]", '[tables]\nhandling = "handling.csv"')
    catch = table(np.array([POTS, DIVERS]), fleet=["pots", "divers"], year=[2001, 2002, 2003])
    handling = table(np.array([0.8, 0.2]), fleet=["divers", "pots"])
    folder = write_spec(tmp_path, spec, catch=catch, handling=handling)
    model = build_model(load_document(folder / "model.toml", None, ()), {})
    assert _setting(model, "pots", "handling") == "handling (0.2)"


def test_catches_are_added_up_in_one_unit_and_the_dead_catch_has_the_discards(two_units):
    report = ispm.report(two_units)
    retained = POTS + 2 * DIVERS
    dead = retained + POTS * 0.2 / 0.8 * 0.5
    assert_allclose(column(report, "retained_catch", "t"), retained / 1000)
    assert_allclose(column(report, "dead_catch", "t"), dead / 1000)
    assert_allclose(column(report, "biomass", "t"), 2000 - np.cumsum([0, *dead[:-1]]) / 1000)
    assert (report.citations["dead_catch"], report.citations["dead_catch_year"]) == (
        "104.0",
        "2003",
    )
    assert "ofl" not in report.citations
    assert report.path is None


def test_past_limits_are_shown_as_they_were_given(two_units, tmp_path):
    (past := tmp_path / "past.csv").write_text("Year;OFL;TAC (t)\n1999/00;60,5;\n2003;70;50\n")
    report = ispm.report(two_units, past_limits=past)
    assert column(report, "ofl", "t").to_dict() == pytest.approx({1999: 60.5, 2003: 70})
    assert column(report, "TAC (t)", "").to_dict() == {2003: 50}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ofl,abc\n1,2\n", "no column 'year'"),
        ("year,ofl\n2001,1\n2001,2\n", "row 3, column 'year': that year is given twice"),
        ("year,ofl\n2001,closed\n", "row 2, column 'ofl': 'closed' is not a number"),
        ("year\n2001\n", "columns beside 'year'"),
        ("year,ofl\n22,50\n", "row 2, column 'year': 22 is far from"),
        ("year,ofl\n2001,-50\n", "row 2, column 'ofl': a limit cannot be negative"),
        ("year,ofl,OFL (t)\n2001,50,50\n", "another column has 'ofl' too"),
        ("year,ofl,abc\n2001,50,66\n", "the ABC is above the OFL in 2001"),
        ("year,OFL (tons)\n2001,50\n", "'tons', cannot be converted"),
    ],
)
def test_a_bad_table_of_past_limits_is_refused(sources, text, message):
    with pytest.raises(ispm.InputError, match=message):
        with_past(sources, text)


@pytest.mark.parametrize(
    ("rows", "doubted"),
    [
        ("2001,60\n2002,0\n2003,110", ""),
        ("2001,60000\n2003,110000", "60,000 in 2001, 110,000 in 2003."),
        ("2001,60\n2002,0.07\n2003,110", ": 0.07 in 2002."),
    ],
)
def test_each_past_limit_is_checked_against_the_catches(sources, rows, doubted):
    warnings = with_past(sources, f"year,ofl\n{rows}\n").warnings
    assert [doubted in x for x in warnings] == [True] * bool(doubted)


def test_past_limits_are_converted_and_are_kept_when_a_later_run_omits_them(two_units, tmp_path):
    past = tmp_path / "past.csv"
    past.write_text("Season,OFL (kg),ABC (t),TAC\n2001/02,60000,50,Closed\n2002/03,70000,55,40\n")
    first = ispm.report(two_units, past_limits=past, out=tmp_path, format="qmd")
    assert first.warnings == []
    assert column(first, "ofl", "t").to_dict() == pytest.approx({2001: 60, 2002: 70})
    past.unlink()
    again = ispm.report(two_units, out=tmp_path, format="qmd")
    assert [x.code for x in again.warnings] == ["past_limits_kept"]
    pd.testing.assert_frame_equal(again.management, first.management)
    assert "| Closed |" in (tmp_path / "generated/qmd/_summary.qmd").read_text("utf-8")


def test_a_fit_of_the_first_release_is_reported_without_the_studies_of_other_fits(tmp_path):
    run = shutil.copytree(ROOT / "tests/format_1/run", tmp_path / "run")
    shutil.copytree(ROOT / "tests/release/0.1.0/saved/mcmc", run / "mcmc")
    (run / "retro").mkdir()
    (run / "retro" / "study.nc").write_text("damaged")
    ran = command("report", run)
    assert ran.exit_code == 0, ran.output
    texts = lines(run / "report" / "assessment.docx")
    for problem in ("The study 'mcmc' is of another fit", "The study 'retro' cannot be read"):
        assert problem in ran.output
        assert any(x.startswith(problem) for x in texts)
    assert any(x.startswith("Not in this document") and "MCMC (ispm mcmc)" in x for x in texts)
    assert texts[0] == "A small fishery (simulated data)"
    assert any("by area and length, from 2001 to 2006" in x for x in texts)
    assert texts[texts.index("M") :][:4][3] == "[0.05, 1]"
    shown = select(
        pd.read_csv(run / "report/generated/docx/management.csv"), quantity="retained_catch"
    )
    given = pd.read_csv(ROOT / "tests/format_1/spec/catch.csv").groupby("year")["value"].sum()
    assert_allclose(shown["value"], given / 1000)


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    """A fit that was written to a folder, with an OFL there; and its folder."""
    home = tmp_path_factory.mktemp("advised")
    fit = ispm.evaluate(stock.write_stock(home / "stock"), out=home / "fit")
    (home / "plan.toml").write_text(TIER_4)
    ispm.refpoints(fit, home / "plan.toml", out=home / "fit/refpoints")
    return fit, home


def test_a_fit_in_memory_brings_the_studies_of_its_folder(advised):
    fit, home = advised
    limit = ispm.report(fit).citations["ofl"]
    assert ispm.report(ispm.load(home / "fit")).citations["ofl"] == limit


def test_a_plan_that_was_edited_after_its_study_is_flagged(advised, tmp_path):
    home = shutil.copytree(advised[1], tmp_path / "moved")
    (home / "plan.toml").write_text(f"# A comment changes nothing.{TIER_4}")
    assert "stale_plan" not in [
        x.code for x in ispm.load(home / "fit/refpoints").summary["warnings"]
    ]
    (home / "plan.toml").write_text(TIER_4.replace("0.25", "0.3"))
    assert [x.code for x in ispm.report(home / "fit").warnings] == ["stale_plan"]


def test_the_minimum_stock_size_threshold_is_half_of_bmsy(advised):
    fit, _ = advised
    cited = ispm.report(fit).citations
    mean = output(fit, "legal_biomass", area="all").mean()
    assert float(cited["msst"]) == pytest.approx(mean / 2000, rel=1e-3)
    assert cited["msst_unit"] == "t"


@pytest.mark.parametrize(
    ("limit", "exceeded"),
    [(48, []), (50, ["at the ABC (48.00 t)"]), (61, ["at the OFL (60.00 t)", "at the ABC"])],
)
def test_a_catch_limit_is_compared_with_its_own_fleets_landings(sources, limit, exceeded):
    # The OFL is 100, and the ABC 85. Divers leave the pots 60, of which they land four fifths.
    catches = [("pots", "catch", 60), ("pots", "dead_catch", 75)]
    catches += [("divers", "catch", 25), ("divers", "dead_catch", 25)]
    by_fleet = pd.DataFrame(catches, columns=["fleet", "quantity", "estimate"])
    by_fleet["estimate"] *= 1000
    buffer = {"point": "abc", "quantity": "buffer", "area": "all", "estimate": 0.15}
    points = ispm.Study(
        {"command": "refpoints", "limit_quantity": "dead_catch"},
        {
            "by_fleet": by_fleet.assign(point="ofl", area="all"),
            "reference_points": pd.DataFrame([buffer]),
        },
    )
    advice = ispm.Study(
        {"command": "advise", "fleets": ["pots"]},
        {"advice": pd.DataFrame([{"area": "all", "catch_limit": 1000 * limit}])},
    )
    text = "".join(limit_warnings(replace(sources, studies={"points": points, "advice": advice})))
    assert text.count(" at the ") == len(exceeded)
    assert all(x in text for x in exceeded)


def test_a_failed_fit_says_so_before_any_number(line, tmp_path):
    fit = ispm.fit(line, overrides={"quantities.trend": "a + b + 0 * year"})
    assert not fit.converged
    texts = lines(ispm.report(fit, out=tmp_path / "report").path)
    assert texts[texts.index("Summary") + 1].startswith("Not converged: ")
    assert any(x.startswith("Table 1. Not converged. Management table") for x in texts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "doc"}, "Did you mean 'docx'"),
        ({"figures": "jpg"}, "svg, png, pdf"),
        ({"studies": [ROOT / "docs"]}, "is not a study"),
        ({"out": ROOT / "README.md"}, "cannot write"),
    ],
)
def test_a_bad_option_is_refused(two_units, options, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.report(two_units, **options)


def test_a_small_amount_is_not_written_as_nothing():
    amounts = Amounts.of(Display("Catch", "t", 0.001), [140_600, 40, 0])
    assert [amounts.text(x) for x in (140_600, 40, 0, np.nan)] == ["140.6", "<0.1", "0", "\u2013"]
    eggs = Amounts.of(Display("Eggs"), [2.5e13])
    assert (eggs.heading, eggs.text(2.5e13)) == ("Eggs (\u00d7 10¹²)", "25.00")


def test_a_formula_loses_its_comments_and_nothing_else():
    assert formula("a  # why\n * (area == '#2')  # 'b'") == "a * (area == '#2')"


def test_a_wide_table_is_split_with_its_labels_in_each_part():
    names = [f"quantity{k}" for k in range(20)]
    wide = PageTable(["run", "year", *names], [["base", "2024", *map(str, range(20))]])
    parts = [x.content for x in tables_of(wide, "wide")]
    assert len(parts) > 1
    assert {x.rows[0][:2] for x in parts} == {("base", "2024")}
    assert [cell for x in parts for cell in x.rows[0][2:]] == list(map(str, range(20)))


@pytest.mark.slow
def test_limits_stand_in_the_year_of_advice_beside_the_catch_that_they_limit(tmp_path):
    fit = ispm.evaluate(stock.write_stock(tmp_path / "stock"))
    tier_4 = {
        "reference": {"quantity": "legal_biomass"},
        "overfishing_limit": {"tier": 4, "biomass_years": [2001, 2012]},
        "acceptable_catch": {"buffer": 0.25},
    }
    points = ispm.refpoints(fit, tier_4)
    rule = {"kind": "constant_catch", "catch": {"N": 11_000, "S": 19_000}}
    advice = ispm.advise(fit, {**stock.EXACT, "reference": {"years": [2001, 2003]}, "rule": rule})
    other = replace(points, summary={**points.summary, "base": {}})
    past = pd.DataFrame({"year": [2012], "catch_limit": [31_000]})
    report = ispm.report(fit, studies=[other, points, advice], past_limits=past, out=tmp_path)
    assert [x.code for x in report.warnings] == ["study_left_out", "unit_mismatch"]

    biomass, eggs = (output(fit, x, area="all") for x in ("legal_biomass", "egg_production"))
    status = column(report, "stock_over_target", "")
    assert_allclose(status.loc[2003:2012], biomass[2:] / biomass.mean())
    assert_allclose(column(report, "legal_biomass", "t")[2013], status[2013] * biomass.mean() / 1e3)
    assert set(report.management.query("projected")["year"]) == {2013}
    assert_allclose(column(report, "stock_over_threshold", ""), eggs[2:] / eggs[:3].mean())
    commercial = stock.CATCH[2:, :, 0].sum(axis=(1, 2)) / 1000
    assert_allclose(column(report, "retained_under_limit", "t"), commercial)
    assert_allclose(
        column(report, "retained_catch", "t"), commercial + stock.CATCH[2:, 0, 1].sum(1) / 1000
    )
    assert column(report, "catch_limit", "t")[2013] == pytest.approx(30)
    texts = lines(report.path)
    north = texts[texts.index("P(the limit can be taken every year)") + 1 :][:4]
    in_north = output(fit, "egg_production", area="N")
    assert north == ["N", "14.40", f"{in_north[-1] / in_north[:3].mean():.2f}", "11.00"]
    rows = select(points.tables["reference_points"], point="ofl", quantity="dead_catch")
    limit = rows["estimate"].item() / 1000
    assert column(report, "ofl", "t").to_dict() == pytest.approx({2013: limit})
    assert column(report, "abc", "t").to_dict() == pytest.approx({2013: 0.75 * limit})


@pytest.mark.slow
def test_st_matthews_management_table_is_what_gmacs_published(shared, tmp_path):
    folder = shared / "gmacs/st_matthew_blue_king"
    ispm.import_gmacs(folder, out=tmp_path)
    # GMACS's summary has the rate of capture in its catch equation, as this output of the plan has.
    plan = tomllib.loads((tmp_path / "refpoints.toml").read_text("utf-8"))
    quirk = {f"quantities.{name}": x for name, x in plan["quantities"].items()}
    quirk["outputs.as_in_gmacs"] = plan["outputs"]["gmacs_dead_catch"]
    as_in_gmacs = ispm.evaluate(tmp_path / "published.toml", overrides=quirk)
    fit = ispm.evaluate(tmp_path / "published.toml")
    report = ispm.report(fit, studies=[ispm.refpoints(fit, tmp_path / "refpoints.toml")])

    def published(name):
        text = (folder / "Gmacsall.out").read_text("latin-1")
        rows = text.split(f"\n{name}: dataframe\n")[1].split(">EOD<")[0]
        return pd.read_csv(io.StringIO(rows), sep=r"\s+", index_col=False).query("Year >= 2014")

    summary = published("Summary")
    biomass, retained, dead = (
        column(report, x, "").loc[:2023]
        for x in ("mature_male_biomass", "retained_catch", "dead_catch")
    )
    assert_allclose(biomass, summary["SSB"], rtol=1e-6)
    assert_allclose(output(as_in_gmacs, "as_in_gmacs")[-10:], summary["Total_mortality"], rtol=1e-6)
    # The two rates differ by under 0.0002 in the class that is landed, and its catch by half that.
    assert_allclose(retained, summary["Retained_mortality"], rtol=1e-4)
    # Its fitted discards have the right equation. Three are added up, each to four decimals.
    discards = published("Catch_fit_summary").query("Type == 'Discarded'")
    deaths = (discards["Predicted"] * discards["HM"]).groupby(discards["Year"]).sum()
    assert_allclose(dead - retained, deaths, atol=1.5e-4)
    # These are in the README of the pack of runs.
    assert column(report, "ofl", "").to_dict() == pytest.approx({2024: 129.4555}, rel=1e-6)
    assert column(report, "stock_over_target", "")[2024] == pytest.approx(0.521276, rel=1e-5)
    assert report.citations["stock_target"] == "2,935"


@pytest.mark.slow
def test_the_commands_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "report.md").read_text("utf-8")
    for line in page.split("```sh\n")[1].split("```")[0].splitlines():
        assert command(*line.split()[1:]).exit_code == 0, line
    assert "Reference points" in lines("assessment/assessment.docx")
