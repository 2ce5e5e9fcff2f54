"""GMACS's files are read as GMACS read them, which its own output shows."""

import re
import shutil

import numpy as np
import pytest
from scipy import stats

from ispm.importers.gmacs.files import read_run
from ispm.importers.gmacs.files.published import parameters_in
from tests.importers.gmacs_runs import (
    RESULTS,
    STOCKS,
    copy_run,
    line_of,
    set_token,
    token_lines,
    write_lines,
)
from tests.support import edit

MATTHEW = "st_matthew_blue_king"
# From the README of the shared runs: layout, estimated parameters, objective and last biomass.
PUBLISHED = {
    "aleutian_golden_east": ("A", 161, 3061.504914, 9045.996),
    MATTHEW: ("A", 159, -410.266839, 1405.664),
    "norton_sound_red_king": ("A", 226, 4182.608506, 6026.660),
    "snow": ("A", 405, -26505.427749, 142.6428),
    "tanner": ("B", 127, 20309.021500, 96.2661),
    "bristol_bay_red_king": ("C", 391, -27754.692550, 19737.615),
}


@pytest.fixture(scope="module")
def runs(shared):
    return {stock: read_run(shared / "gmacs" / stock) for stock in STOCKS}


@pytest.fixture
def matthew(shared, tmp_path):
    return copy_run(shared, MATTHEW, tmp_path / "run")


def values(run, name="published"):
    return [getattr(parameter, name) for parameter in parameters_in(run.control)]


def codes(run):
    return [(warning.code, warning.place) for warning in run.warnings]


@pytest.mark.parametrize("stock", STOCKS)
def test_each_run_has_its_published_size_and_results(runs, stock):
    run = runs[stock]
    layout, estimated, objective, biomass = PUBLISHED[stock]
    assert (run.layout, sum(values(run, "is_estimated"))) == (layout, estimated)
    assert run.published_objective == pytest.approx(objective, abs=1e-6)
    assert sum(run.output.totals.values()) == pytest.approx(objective, abs=1e-5)
    assert run.output.biomass[run.dimensions.last_year] == pytest.approx(biomass, rel=1e-6)


@pytest.mark.parametrize("stock", STOCKS)
def test_the_priors_at_the_published_values_add_up_to_the_published_term(runs, stock):
    """They do only if each row has its own value, in its own units."""
    total = 0
    for x in parameters_in(runs[stock].control):
        if x.is_estimated and x.prior:
            distribution = {
                "uniform": (stats.uniform, x.lower - 1e-9, x.upper - x.lower + 2e-9),
                "normal": (stats.norm, x.prior.a, x.prior.b),
                "lognormal": (stats.lognorm, x.prior.b, 0, x.prior.a),
            }[x.prior.kind]
            total -= distribution[0].logpdf(x.published, *distribution[1:])
    assert total == pytest.approx(runs[stock].output.totals["Priors"], abs=1e-4)


def test_deviations_of_f_are_labelled_by_fleet_year_and_season(runs, shared):
    text = (shared / "gmacs" / "bristol_bay_red_king" / "Gmacsall.out").read_text()
    printed = re.findall(r"Log_(fd[eo]v)_(\w+)_year_(\d+)_season_(\d+): (\S+)", text)
    fishing = runs["bristol_bay_red_king"].control.fishing
    assert len(printed) == sum(len(x.log_fdev) + len(x.log_fdov) for x in fishing.values())
    for kind, fleet, year, season, value in printed:
        deviations = getattr(fishing[fleet], f"log_{kind}")
        assert deviations[int(year), int(season)].published == float(value)


def test_the_rules_that_differ_by_version(runs):
    assert [stock for stock, run in runs.items() if run.shifts_recruitment] == ["tanner"]
    assert (runs["snow"].scores_increments, runs["tanner"].scores_increments) == (False, True)
    assert runs["norton_sound_red_king"].splicing == "values"  # Although it says 2.20.18.
    for stock, fleet in {"snow": "Trawl_Bycatch", "tanner": "GFA"}.items():
        assert runs[stock].control.retention[fleet, "male"].kind == "zero"


def test_a_splicing_rule_that_matters_is_not_assumed_in_silence(shared, tmp_path):
    run = read_run(copy_run(shared, "norton_sound_red_king", tmp_path, RESULTS))
    assert (run.splicing, codes(run)) == ("shares", [("assumed", "nsrkc24.dat")])


def test_a_pin_is_used_only_if_it_has_the_right_length(runs):
    tanner, norton = runs["tanner"], runs["norton_sound_red_king"]
    np.testing.assert_allclose(values(tanner, "pin"), values(tanner), rtol=1e-2, atol=1e-3)
    assert set(values(norton, "pin")) == {None}
    assert codes(norton) == [("unused_file", "gmacs.pin")]


def test_published_values_come_from_a_par_of_any_name_or_else_the_output(runs, matthew):
    (matthew / "gmacs.par").rename(matthew / "v17.PAR")
    assert read_run(matthew).published_from == "v17.PAR"
    (matthew / "v17.PAR").unlink()
    run = read_run(matthew)
    assert (run.published_from, run.warnings) == ("Gmacsall.out", ())
    np.testing.assert_allclose(values(run), values(runs[MATTHEW]), rtol=1e-7, atol=1e-8)


def test_results_of_another_run_are_reported_and_not_mixed_in(shared, matthew):
    edit(matthew / "gmacs.par", "-410.", "-400.")
    run = read_run(matthew)
    assert (run.published_from, run.output) == ("gmacs.par", None)
    assert codes(run) == [("mismatched_files", "Gmacsall.out")]

    (matthew / "gmacs.par").rename(matthew / "old.par")
    run = read_run(matthew)
    assert (run.published_from, codes(run)) == ("Gmacsall.out", [("unused_file", "old.par")])

    (matthew / "old.par").unlink()
    shutil.copyfile(shared / "gmacs" / STOCKS[0] / "Gmacsall.out", matthew / "Gmacsall.out")
    run = read_run(matthew)
    assert (run.published_from, codes(run)) == (None, [("mismatched_files", "Gmacsall.out")])


def test_output_that_was_cut_short_is_reported(matthew):
    output = matthew / "Gmacsall.out"
    output.write_bytes(output.read_bytes()[:3000])
    run = read_run(matthew)
    assert (run.published_from, codes(run)) == ("gmacs.par", [("unused_file", "Gmacsall.out")])


def test_derived_values_that_were_printed_a_row_too_low_are_put_back(runs, matthew):
    before = runs[MATTHEW]
    assert before.output.derived["OFL(tot)"] == pytest.approx((129.4555, 32.08), abs=0.01)
    fleet = next(iter(before.control.fishing.values()))
    set_token(matthew / "sm24.ctl", line_of(fleet.log_foff.place), 6, "1")
    derived = read_run(matthew).output.derived
    assert derived["Bcurr/BMSY"] == before.output.derived["OFL(tot)"]


def test_the_last_phase_fixes_later_parameters(matthew):
    words = [word for line in token_lines(matthew / "gmacs.dat") for word in line]
    words[14] = "3"
    write_lines(matthew / "gmacs.dat", [words])
    phases = {x.phase: x.is_estimated for x in parameters_in(read_run(matthew).control)}
    assert {phase for phase, is_estimated in phases.items() if is_estimated} == {1, 3}
    assert max(phases) > 3


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_encodings_cases_and_line_breaks_do_not_matter(runs, matthew, encoding):
    for file in list(matthew.glob("sm24.*")):
        words = "\t".join(word for line in token_lines(file) for word in line)
        file.unlink()
        text = f"# Größe in mm, ± 1\r\n{words}#end\r\n"
        file.with_name(file.name.upper()).write_bytes(text.encode(encoding))
    run = read_run(matthew)
    assert values(run, "start") == values(runs[MATTHEW], "start")
    assert run.data.catches["value"].equals(runs[MATTHEW].data.catches["value"])


def test_labelled_tables_are_read_in_layout_a(runs, matthew):
    coded = runs[MATTHEW].data
    lines = token_lines(matthew / "sm24.dat")
    words = {"numbers": "Abundance", "biomass": "BIOMASS", "all": "undetermined"}
    tables = [f"1 {len(coded.index_kinds)}"]
    for _, rows in coded.indices.replace(words).groupby("series"):
        first = rows.iloc[0]
        tables.append(f"{first['unit']} sel {first['fleet']} males {first['maturity']}")
        tables.append(f"undetermined {len(rows)}")
        rows["unit"] = 1 + (rows["unit"] == "Abundance")
        cells = rows[["series", "year", "season", "value", "cv", "unit", "timing"]]
        tables += [" ".join(map(str, row)) for row in cells.itertuples(index=False)]
    start, end = coded.catches["line"].max(), coded.indices["line"].max()
    write_lines(matthew / "sm24.dat", [*lines[:start], tables, *lines[end:]])
    labelled = read_run(matthew).data.indices
    assert labelled.drop(columns="line").equals(coded.indices.drop(columns="line"))


def test_rows_after_the_start_of_the_next_year_are_dropped_with_a_warning(runs, matthew):
    indices = runs[MATTHEW].data.indices
    line = indices["line"].iloc[-1]
    set_token(matthew / "sm24.dat", line, 2, "2025")
    run = read_run(matthew)
    assert len(run.data.indices) == len(indices) - 1
    assert f"line {line}" in run.warnings[0]


def test_the_projection_file_has_real_years_and_may_be_missing(runs, matthew):
    projection = runs[MATTHEW].projection
    assert (projection.growth_year, projection.selectivity_years) == (2023, (2019, 2023))
    assert (projection.tier, projection.held_fleets) == (4, runs[MATTHEW].dimensions.fleets[1:])
    (matthew / "sm24.prj").unlink()
    run = read_run(matthew)
    assert (run.projection, codes(run)) == (None, [("missing", "")])
