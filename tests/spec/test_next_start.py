"""Observations and outputs at the start of the year after the last catch."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document
from tests import surveyed
from tests.support import observed, output, parameter, problem_of, table, write_tables
from tests.surveyed import SELECTIVITY, SURVEY, SURVEY_YEARS, WEIGHT, YEARS


@pytest.fixture
def spec(tmp_path):
    return surveyed.write_surveyed(tmp_path / "surveyed")


def built(spec, overrides=None):
    return build_model(load_document(find_spec(spec), None, list((overrides or {}).items())))


def last_years(model):
    """The last year of each data set and output."""
    data = {x.name: max(labels["year"] for labels in x.labels) for x in model.data}
    return data | {x.name: x.labels["year"][-1] for x in model.outputs}


def unused(model):
    return [x for x in model.warnings if x.code == "unused_rows"]


def test_the_last_survey_and_biomass_are_those_of_plain_numpy(spec):
    fit = ispm.fit(spec)
    assert fit.converged
    assert len(parameter(fit, "deviation")) == len(YEARS)

    def numbers(x):
        return surveyed.numbers_at_start(x[0], x[1:])

    estimates = np.append(parameter(fit, "mean_recruits"), parameter(fit, "deviation"))
    seen = numbers(estimates) * SELECTIVITY
    q = np.where(SURVEY_YEARS < 2019, 0.8, 1.2)
    assert_allclose(observed(fit, "survey"), q * (seen * WEIGHT).sum(1), rtol=1e-9)
    assert_allclose(observed(fit, "sizes"), (seen / seen.sum(1)[:, None]).ravel(), rtol=1e-6)
    assert_allclose(output(fit, "biomass"), (numbers(estimates) * WEIGHT).sum(1), rtol=1e-9)
    slope = np.array(
        [(numbers(estimates + h)[-1] * WEIGHT[-1]).sum().imag for h in 1e-20j * np.eye(9)]
    )
    se = 1e20 * np.sqrt(slope @ fit.covariance.values @ slope)
    assert output(fit, "biomass", "se")[-1] == pytest.approx(se, rel=1e-4)
    ends = fit.series.groupby("quantity")["year"].max().to_dict()
    assert ends == {"biomass": 2019, "late_biomass": 2018, "recruits": 2018, "catch": 2018}
    assert ispm.check(spec).axes["labels"][0].endswith("2018, and the start of 2019")


def test_it_is_the_same_model_run_a_year_longer_with_no_fishing(spec):
    """With an sd by blocks, a lag, and a catchability that is solved for."""
    both = {
        "parameters.extra": {"by": "gear", "ahead": 1, "start": 0.2, "cells": "year == 2019"}
        | {"elsewhere": 0},
        "observations.survey.sd": "0.1 + extra",
        "observations.survey.predicted": "before(deaths) * weight + lag(deaths.natural_deaths)",
        "observations.survey.catchability": {"solved_by": []},
        "remove": ["parameters.q"],
    }
    longer = {
        "axes.year": {"first": 2011, "last": 2019},
        "axes.year.next_start": False,
        "tables.catch.default": 0,
        "tables.weight.ahead": 0,
        "parameters.deviation.cells": "year < 2019",
        "parameters.deviation.elsewhere": 0,
    }
    ours, theirs = (problem_of(spec, both | x) for x in ({}, longer))
    assert ours.names == theirs.names
    x = ours.start + np.random.default_rng(0).normal(0, 0.05, len(ours.start))
    for mine, other in zip(ours.value_and_gradient(x), theirs.value_and_gradient(x), strict=True):
        assert_allclose(mine, other, rtol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"predicted": "after(deaths) * weight"},
        {"predicted": "before(moult) * weight"},
        {"predicted": "before(deaths) * exp(-deaths.Z / 2)"},
        {"predicted": "before(deaths) + fishing.landed"},
        {"predicted": "before(deaths) / (1 + catch[step == 2])"},
        {"sd": "0.1 + deaths.F"},
    ],
)
def test_a_row_that_needs_more_of_the_year_is_listed(spec, changes):
    model = built(spec, {f"observations.survey.{key}": x for key, x in changes.items()})
    assert [last_years(model)[x] for x in ("survey", "sizes")] == [2018, 2019]
    (warning,) = unused(model)
    assert "survey.csv: 1 unused row, because the model ends as 2019 starts" in warning


def test_only_the_first_step_of_that_year_is_used(spec):
    rows = table(np.repeat(SURVEY, 2).reshape(-1, 2), year=[*SURVEY_YEARS], step=[1, 2])
    write_tables(spec, survey=rows, landings=table(30, year=SURVEY_YEARS))
    landings = {"kind": "catch", "data": {"file": "landings.csv", "at": {"fleet": "pots"}}, "sd": 1}
    model = built(spec, {"observations.landings": landings})
    assert [x["step"] for x in model.data[0].labels if x["year"] == 2019] == [1]
    assert last_years(model)["landings"] == 2018
    assert len(unused(model)) == 2


@pytest.mark.parametrize(
    ("before", "then", "last"), [(0.5, 0, 2019), (0, 0.5, 2018), (0.5, 0.5, 2018)]
)
def test_a_timing_by_year_decides_by_its_value_in_that_year(spec, before, then, last):
    write_tables(spec, timing=table([*[before] * 8, then], year=SURVEY_YEARS))
    timed = {"tables.timing": {"file": "timing.csv", "ahead": 1}}
    model = built(spec, timed | {"observations.sizes.timing": "timing"})
    assert last_years(model)["sizes"] == last
    assert len(unused(model)) == (last == 2018)


def test_an_output_gets_the_year_only_if_it_is_of_that_moment(spec):
    stock = "sum(before(deaths), over = length)[step == 1]"
    formulas = {
        "numbers": stock,
        "depletion": f"{stock} / unfished({stock})",
        "relative": f"{stock} / mean({stock}, over = year)",
        "survivors": "sum(after(deaths), over = length)[step == 1]",
        "exploitation": f"catch[step == 2] / {stock}",
        "strength": "exp(deviation)",
        "mean_weight": "mean(weight, over = length)",
    }
    outputs = {f"outputs.{name}": x for name, x in formulas.items()}
    by_step = {"outputs.steps": {"value": "before(deaths)", "by": ["step"]}}
    ends = last_years(built(spec, outputs | by_step))
    longer = [name for name in (*formulas, "steps") if ends[name] == 2019]
    assert longer == ["numbers", "depletion", "relative"]


def test_what_has_no_ahead_holds_its_last_year_and_gains_no_element(spec):
    held = {"tables.weight.ahead": 0, "parameters.q.ahead": 0}
    run = ispm.evaluate(spec, overrides=held)
    yearly = {"penalties.trend": {"value": "mean_recruits + year", "sd": 1}}
    assert built(spec, held | yearly).yearly_penalties == {"trend": len(YEARS)}
    numbers = surveyed.numbers_at_start(100, np.zeros(8))[-1]
    assert observed(run, "survey")[-1] == pytest.approx(0.8 * numbers @ (SELECTIVITY * WEIGHT[-2]))
    assert len(parameter(run, "q")) == 1
    (warning,) = [x for x in run.summary["warnings"] if x.code == "held_at_next_start"]
    assert "'weight' has values for 2019" in warning


def test_without_the_key_the_warning_names_it(spec):
    model = built(spec, {"axes.year.next_start": False})
    assert set(last_years(model).values()) == {2018}
    assert ["axes.year.next_start = true" in x for x in unused(model)] == [True, True]


def test_a_peel_keeps_the_start_of_its_own_next_year(spec):
    model = built(spec, {"axes.year.through": 2015, "observations.sizes.timing": 0.5})
    ends = last_years(model)
    assert [ends[x] for x in ("survey", "biomass", "sizes", "catch")] == [2016, 2016, 2015, 2015]
    assert unused(model) == []
    assert last_years(built(spec, {"observations.survey.data.through": 2018}))["survey"] == 2018


def test_groupings_hold_their_last_group(spec):
    write_tables(spec, years=pd.DataFrame({"year": YEARS, "era": [*"aaaabbbb"]}))
    changes = {
        "remove": ["axes.year.first", "axes.year.last"],
        "axes.year.file": "years.csv",
        "axes.crew": {"of": "year", "groups": {"new": [2017, 2018]}},
        "observations.survey.sd": "0.1 + 0.2 * (era == 'b') + 0.4 * (crew == 'new')",
    }
    model = built(spec, changes)
    assert model.arguments.data[model.structure.terms[0].sd.digest].values[-1] == pytest.approx(0.7)
