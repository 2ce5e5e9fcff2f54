"""Specs that could run, but would give an answer that nobody meant."""

import pytest

import ispm
from tests.support import edit, write_spec, write_tables

EFFORT = {"fleets.pots.driven_by": "effort", "fleets.pots.driver": "catch"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"format": 2}, "reads format 1"),
        ({"axes.area": ["north", "north"]}, "all different"),
        ({"axes.zone": {"of": "area", "groups": {"north": ["north", "south"]}}}, "Rename one"),
        ({"axes.age": [1, 2]}, "nothing ages"),
        ({"axes.estimate": [1, 2]}, "cannot be called 'estimate'"),
        ({"axes.unit": {"of": "area", "groups": {"a": "north"}}}, "cannot be called 'unit'"),
        ({"axes.year.total": "all"}, "axes.year"),
        ({"axes.length.width": -10}, "should increase"),
        ({"tables.x": {"by": "area", "values": {"north": 1}, "only": {"a": 1}}}, "only to a file"),
        ({"parameters.M.bounds": [1, 0.05]}, "Put the lower first"),
        ({"parameters.M.prior.normal": [0.2, 0]}, "sd above 0"),
        ({"parameters.M.phase": 0}, "whole number from 1"),
        ({"parameters.M.start": "l50"}, "is a parameter"),
        ({"parameters.M.start": "weight"}, "varies by length"),
        ({"parameters.M.elsewhere": 0.2, "parameters.M.cells": "0"}, "covers no cell"),
        ({"parameters.R.start": 0}, "the log scale needs"),
        ({"parameters.R.cells": "area == 'north'"}, "'elsewhere'"),
        ({"quantities.year": 1}, "has that name"),
        ({"events.migration.share": "6 * move"}, "between 0 and 1"),
        ({"events.deaths.natural": "-M"}, "cannot be negative"),
        ({"events.settling.length_share": 0.3}, "the sum over length is 1.5"),
        ({"fleets.pots.retention": 1.2}, "between 0 and 1"),
        ({"fleets.pots.catchability": 0.1}, "applies only to"),
        ({"fleets.pots.driver": "catch[area == 'north']"}, "taken in every area"),
        ({"fleets.nets.driven_by": "catch"}, "count it twice"),
        (EFFORT, "'catchability' is not defined"),
        ({"initial.numbers": "R"}, "every length would get all of it"),
        ({"observations.cpue.predicted": "R", "observations.cpue.timing": 0}, "has no effect"),
        ({"remove": ["observations.cpue.catchability"]}, "it is missing"),
        ({"outputs.rate": "deaths.Z"}, "may make no sense"),
        ({"outputs.biomas": {}}, "Did you mean 'biomass'"),
    ],
)
def test_refused(small, overrides, message):
    with pytest.raises(ispm.InputError) as fault:
        ispm.check(small, overrides=overrides)
    assert message in str(fault.value)


def test_a_catch_that_no_fleet_takes(small):
    write_tables(small, catch="year,area,fleet,value\n2001,north,pots,5\n2001,north,divers,5\n")
    overrides = {
        "tables.catch.default": 0,
        "fleets.divers": {},
        "remove": ["observations.sizes"],
        "observations.cpue.data.at.fleet": "pots",
    }
    with pytest.raises(ispm.InputError, match=r"catch\.csv, row 3: no fleet takes this"):
        ispm.check(small, overrides=overrides)


def test_a_zero_catch_in_a_closed_step_draws_no_warning(tmp_path):
    spec = """
        format = 1
        tables = { catch = "catch.csv" }
        events = [{ name = "deaths", kind = "mortality", natural = 0.1, duration = 0.5 }]
        initial = { numbers = 100 }
        fleets.pots = { driven_by = "catch", catch_in = "numbers", selectivity = 1, steps = [1] }
        outputs = { deaths = {} }

        [axes]
        year = { first = 2001, last = 2001 }
        step = [1, 2]
        length = { edges = [60, 70] }
    """
    folder = write_spec(tmp_path, spec, catch="year,step,catch\n2001,1,5\n2001,2,0\n")
    assert ispm.evaluate(folder).summary["warnings"] == []
    write_tables(tmp_path, catch="year,step,catch\n2001,1,5\n2001,2,1\n")
    with pytest.raises(ispm.InputError, match="row 3: no fleet takes this"):
        ispm.check(folder)


def test_an_observation_that_spans_years_outside_the_model(line):
    write_tables(line, points="first_year,last_year,value,sd\n2001,2003,5,1\n2004,2008,5,1\n")
    with pytest.raises(ispm.InputError, match=r"points\.csv, row 3: only some of its years"):
        ispm.check(line)


def test_data_outside_the_years_are_listed_and_warned_of(small):
    edit(small / "cpue.csv", "2001,north", "1999,north")
    outline = ispm.check(small)
    assert outline.rows.set_index("name").loc["cpue", ["used", "unused"]].tolist() == [11, 1]
    assert any("cpue.csv: 1 unused row" in text for text in outline.warnings)


def test_a_sigma_solved_from_few_rows_is_warned_of(small):
    outline = ispm.check(small, overrides={"observations.cpue.sigma.solved_by": ["year"]})
    assert any("no floor" in text for text in outline.warnings)


def test_nothing_to_estimate(line):
    with pytest.raises(ispm.InputError, match="nothing to estimate"):
        ispm.fit(line, overrides=["parameters.a.fixed=true", "parameters.b.fixed=true"])


def test_a_penalty_that_counts_a_shared_parameter_again_is_warned_of(small):
    shared = {
        "axes.zone": {"of": "area", "groups": {"whole": ["north", "south"]}},
        "parameters.M.by": ["zone"],
        "penalties.steady.value": "M",
    }
    assert any("once for each area" in x for x in ispm.check(small, overrides=shared).warnings)
