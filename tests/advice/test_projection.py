"""A projection against the same model run through those years by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.advice.stock import (
    AREAS,
    CATCH,
    CURVE,
    DEVIATIONS,
    EXACT,
    FLEETS,
    assert_same_series,
    projected,
    write_stock,
)
from tests.support import command, edit, output, select, table, write_tables

RECENT = CATCH[-5:].mean(axis=0)
OWN_CATCH = {"fleets": {name: {"driven_by": "catch"} for name in FLEETS}}


def exact(fit, years=3, **scenarios):
    return ispm.project(fit, {**EXACT, "years": years, "scenarios": scenarios})


def by_hand(folder, catch, **changes):
    """The spec itself, extended by three years."""
    future = np.broadcast_to(catch, (3, *RECENT.shape))
    deviations = np.append(DEVIATIONS, [DEVIATIONS[-1]] * 3)
    changes.setdefault("later_rules", "2013,2015,76,54\n")
    return write_stock(folder, np.concatenate([CATCH, future]), deviations, **changes)


def cells(study, quantity, scenario):
    """By year, step, fleet and area."""
    return projected(study, quantity, scenario=scenario, area=AREAS).reshape(-1, 2, 2, 2)


def test_the_last_five_years_are_given_back_at_every_step(stock):
    plan = {**EXACT, "first_year": 2008, "years": 5, "scenarios": {"replay": OWN_CATCH}}
    assert_same_series(ispm.project(stock, plan), stock)


def test_what_is_remembered_and_what_spans_the_years_go_on_as_in_the_spec(tmp_path):
    """A lagged stock-recruit curve; a trend centred on the fitted years; and depletion."""
    extras = {
        "quantities.spawn": "sum(before(deaths)[step == 'summer'] * eggs, over = [area, length])",
        "quantities.recruits": f"R * exp(deviation) * {CURVE}",
        "outputs.depletion": {"value": "spawn / spawn[year == 2001]"},
    }
    trend = {"events.deaths.natural": "M * (1 + (year - mean(year, over = year)) / 100)"}
    fit = ispm.evaluate(write_stock(tmp_path / "a"), overrides={**extras, **trend})
    fixed = {"events.deaths.natural": "M * (1 + (year - 2006.5) / 100)"}
    longer = ispm.evaluate(by_hand(tmp_path / "b", RECENT), overrides={**extras, **fixed})
    assert_same_series(exact(fit), longer)


def test_a_total_catch_is_split_as_in_the_recent_years(stock, tmp_path):
    study = ispm.project(stock, EXACT, years=3, catch=30000)
    assert_same_series(study, ispm.evaluate(by_hand(tmp_path, RECENT * 30000 / RECENT.sum())))
    assert_allclose(projected(study, "catch_taken", area="all"), 30000, rtol=1e-9)
    assert study.tables["decision"]["p_shortfall"].eq(0).all()


def test_measures_are_the_same_as_rules_in_the_spec(stock, tmp_path):
    spec = by_hand(tmp_path, RECENT, later_rules="2013,2013,76,54\n2014,2015,83,57\n")
    legal = "legal_share(rules.size, where(year >= 2014, 104, 999))"
    kept = f"{legal} * (1 - 0.3 * (year >= 2014) * (step == 'winter'))"
    changes = {"quantities.legal": legal, **{f"fleets.{x}.retention": kept for x in FLEETS}}
    changes["events.deaths.natural"] = "M * where(year >= 2014, 1.5, 1)"
    scenario = {"minimum_size": 83, "maximum_size": 104, "escape_gap": 57, "from_year": 2014}
    scenario |= {"protected": "0.3 * (step == 'winter')", "changes": {"M": "1.5 * M"}}
    assert_same_series(exact(stock, new=scenario), ispm.evaluate(spec, overrides=changes))


def test_an_impossible_catch_reports_its_shortfall_and_leaves_no_negative_numbers(stock):
    study = ispm.project(stock, EXACT, years=3, catch=1e9)
    taken = projected(study, "catch_taken", area="all")
    assert_allclose(projected(study, "catch_requested", area="all"), 1e9)
    assert (taken > 0).all()
    assert taken[0] < 1.2 * output(stock, "legal_biomass", area="all")[-1]
    assert (projected(study, "numbers") >= 0).all()
    assert "catch_shortfall" in [x.code for x in study.summary["warnings"]]
    assert study.tables["decision"]["p_shortfall"].eq(1).all()


def test_catches_by_zone_fleet_and_year(stock):
    commercial = {"catch": {"N": [9000, 6000], "S": 20000}}
    landed = cells(exact(stock, a={"fleets": {"commercial": commercial}}), "landed", "a")
    assert_allclose(landed[:, :, 0].sum(axis=1), [[9000, 20000], [6000, 20000], [6000, 20000]])
    assert_allclose(landed[:, :, 1], np.broadcast_to(RECENT[:, 1], (3, 2, 2)), atol=1e-6)


def test_a_harvest_rate_is_that_of_the_models_own_output(stock):
    study = exact(stock, a={"harvest_rate": {"N": 0.35, "S": 0.1}})
    assert_allclose(projected(study, "harvest_rate", area=["N", "S"]), [0.35, 0.1] * 3, rtol=1e-6)


def test_catch_that_is_shut_out_stays_in_its_zone(stock):
    study = exact(
        stock,
        season={
            "catch": 30000,
            "closed": "step == 'summer' and fleet == 'commercial' and zone == 'N'",
        },
        zone={"catch": {"N": 5000, "S": 20000}, "closed": "zone == 'N'"},
        total={"catch": 30000, "closed": "zone == 'N'"},
    )
    landed = cells(study, "landed", "season")
    assert (landed[:, 0, 0, 0] == 0).all()
    assert_allclose(landed[0].sum(axis=(0, 1)), 30000 * RECENT.sum(axis=(0, 1)) / RECENT.sum())
    assert_allclose(
        projected(study, "catch_taken", scenario="zone", area=["N", "S"]), [0, 20000] * 3
    )
    assert_allclose(projected(study, "catch_requested", scenario="zone", area="N"), 5000)
    south = 30000 * RECENT[..., 1].sum() / RECENT.sum()
    assert_allclose(projected(study, "catch_taken", scenario="total", area="all"), south)
    assert_allclose(projected(study, "catch_requested", scenario="total", area="all"), 30000)


def test_effort_rates_and_quotas(stock):
    recent = output(stock, "rate")[-5:].mean(axis=0)
    study = exact(
        stock,
        half={"relative_effort": 0.5, "closed": "step == 'winter'"},
        rate={"F": {"N": 0.6, "S": 0.2}},
        free={"relative_effort": 2},
        quota={"relative_effort": 2, "quota": {"N": 5000, "S": 35000}},
    )
    assert_allclose(cells(study, "rate", "half")[0], recent * [[[0.5]], [[0]]])
    assert_allclose(cells(study, "rate", "rate").sum(axis=(1, 2)), [[0.6, 0.2]] * 3)
    free, capped = (cells(study, "landed", x)[0].sum(axis=1) for x in ("free", "quota"))
    assert free[0, 0] > 5000
    assert free[0, 1] < 35000 < free[:, 1].sum()
    assert_allclose(capped, [[5000, free[0, 1]], [0, 35000 - free[0, 1]]], rtol=1e-7, atol=1e-4)


def test_effort_follows_catch_rates_within_a_zone(tmp_path):
    one_zone = {
        "axes.zone": {"groups": {"N": ["north", "south"]}},
        "remove": ["axes.zone.groups.S"],
    }
    fit = ispm.evaluate(write_stock(tmp_path), overrides=one_zone)
    study = exact(fit, a={"relative_effort": 1, "follow_catch_rates": 2})
    rate, landed = (output(fit, x, area=AREAS) for x in ("rate", "landed"))
    future_rate, future_landed = cells(study, "rate", "a"), cells(study, "landed", "a")
    usual = landed[-5:].sum(axis=(0, 1)) / rate[-5:].sum(axis=(0, 1))
    drawn = rate[-5:].mean(axis=0) * (future_landed[0].sum(0) / future_rate[0].sum(0) / usual) ** 2
    assert_allclose(future_rate[1], drawn * rate[-5:].mean(axis=0).sum() / drawn.sum())


def test_a_fleet_that_is_driven_by_effort_keeps_its_creep(tmp_path):
    spec = write_stock(tmp_path)
    edit(
        spec / "model.toml",
        'driven_by = "catch"',
        'driven_by = "effort"\ndriver = "catch"\ncatchability = "1e-5 * 1.02 ^ (year - 2001)"',
    )
    study = exact(ispm.evaluate(spec), a={"fleets": {"commercial": {"effort": 40000}}})
    rates = cells(study, "rate", "a")[:, :, 0].sum(axis=(1, 2))
    assert_allclose(rates, 0.4 * 1.02 ** np.arange(12, 15))


def test_tables_and_blocks_hold_their_last_year_and_each_rule_is_printed(tmp_path):
    spec = write_stock(tmp_path)
    write_tables(spec, warm="year,value\n2012,0.5\n2013,9\n")
    fit = ispm.evaluate(
        spec,
        overrides={
            "tables.warm": {"file": "warm.csv", "default": 0},
            "axes.era": {
                "of": "year",
                "groups": {"early": list(range(2001, 2007)), "late": list(range(2007, 2013))},
            },
            "parameters.creep": {"by": ["era"], "start": "where(era == 'late', 0.1, 0)"},
            "quantities.efficiency": "cumprod(1 + creep, over = year)",
            "outputs.shown": {"value": "efficiency * (1 + warm)"},
        },
    )
    study = exact(fit)
    assert_allclose(projected(study, "shown"), 1.5 * 1.1 ** np.arange(7, 10))
    printed = str(study)
    for rule in (
        "warm: held at its values for 2012",
        "creep: the block that holds 2012 goes on",
        "efficiency: follows its formula, with a mean of 1.772 in 2012 and 2.358 in 2015",
    ):
        assert rule in printed


def test_money_is_price_by_grade_and_step_less_the_cost_of_lifts_from_the_index(stock_fit):
    grades = "where(length.lower >= 90, 40, 60) * where(step == 'winter', 1.5, 1)"
    economics = {"price": grades, "cost_per_lift": 7, "catch_rate": "index", "discount_rate": 0.1}
    mid_step = "before(deaths) * exp(-deaths.Z / 2) * fleet.selectivity * legal * weight"
    outputs = {
        "worth": {"value": f"(deaths.landed * weight * {grades})[fleet == 'commercial']"},
        "exposed": {
            "value": f"({mid_step})[fleet == 'commercial']",
            "by": ["step"],
            "totals": False,
        },
    }
    study = ispm.project(
        stock_fit, {**EXACT, "years": 3, "economics": economics, "outputs": outputs}
    )
    q = select(stock_fit.observations, observation="index", year=2012)["catchability"].to_numpy()
    landed = cells(study, "landed", "recent_catch")[:, :, 0]
    lifts = (landed / (q * projected(study, "exposed").reshape(3, 2, 2))).sum(axis=(1, 2))
    profit = projected(study, "worth", area="all") - 7 * lifts
    assert_allclose(projected(study, "pot_lifts", area="all"), lifts)
    assert_allclose(projected(study, "profit", area="all"), profit)
    value = select(study.tables["decision"], area="all")["net_present_value"]
    assert_allclose(value, profit @ 1.1 ** -np.arange(3.0))


def test_the_command_writes_its_table_with_the_fits_uncertainty(stock_data, tmp_path):
    fit = ispm.fit(stock_data, out=tmp_path / "fit")
    ran = command(
        "project", tmp_path / "fit", "--years", 4, "--catch", 25000, "--catch", 0, "--draws", 2000
    )
    assert ran.exit_code == 0, ran.output
    rows = pd.read_csv(tmp_path / "fit" / "projection" / "projection.csv")
    assert list(rows.columns[:4]) == ["scenario", "quantity", "year", "area"]
    taken = select(rows, scenario="catch_25000", quantity="catch_taken", area="all")
    assert list(taken["year"]) == [2013, 2014, 2015, 2016]
    assert_allclose(taken[["mean", "q05", "q95"]], 25000, rtol=1e-6)
    past = select(
        pd.read_csv(tmp_path / "fit" / "projection" / "history.csv"),
        quantity="legal_biomass",
        area="all",
    )
    estimate, se = (output(fit, "legal_biomass", x, area="all") for x in ("estimate", "se"))
    assert_allclose((past["q50"] - estimate) / se, 0, atol=0.1)  # A median's own error is 0.03.
    assert_allclose((past["q95"] - past["q05"]) / 3.29, se, rtol=0.1)
    assert "Decision table" in (tmp_path / "fit" / "report.html").read_text()


def test_variation_in_mortality_has_a_mean_of_one_and_one_factor_for_several_names(stock):
    shown = {name: {"value": f"{name} + 0 * year"} for name in ("M", "l50")}
    plan = {**EXACT, "draws": 2000, "worms": 2000, "years": 2, "outputs": shown}
    worms = ispm.project(
        stock, {**plan, "variation": {"both": {"sd": 0.1, "of": ["M", "l50"]}}}
    ).tables["worms"]
    mortality, length = (select(worms, quantity=x)["value"].to_numpy() for x in shown)
    assert_allclose(mortality / 0.25, length / 72)
    assert_allclose([mortality.mean() / 0.25, np.log(mortality).std()], [1, 0.1], atol=0.004)


def test_replacement_curves_stand_in_for_a_size_limit_that_is_built_in(tmp_path):
    spec = write_stock(tmp_path)
    lengths = [60, 70, 80, 90, 100]
    write_tables(
        spec,
        old=table([0, 0.4, 1, 1, 1], length=lengths),
        new=table([0, 0, 0.7, 1, 1], length=lengths),
    )
    fit = ispm.evaluate(spec, overrides={"tables.legal": "old.csv"})
    with pytest.raises(ispm.InputError, match=r"scenarios.a.minimum_size.*replacement curves"):
        exact(fit, a={"minimum_size": 83})
    plan = {
        **EXACT,
        "tables": {"new": str(spec / "new.csv")},
        "scenarios": {"a": {"changes": {"legal": "new"}}},
    }
    plan["outputs"] = {"sizes": {"value": "deaths.landed", "by": ["length"]}}
    landed = projected(ispm.project(fit, plan, years=1), "sizes", area="all")
    assert list(landed > 0) == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"catch": {"N": 1}}, "says nothing of south"),
        ({"catch": {"N": 1, "north": 1}}, "overlap"),
        ({"catch": {"west": 1}}, "'west' is not an area or a zone"),
        ({"catch": -1}, "greater than or equal to 0"),
        ({"catch": 1, "F": 1}, "catch is given too"),
        ({"effort": 1}, "relative_effort"),
        ({"catch": 1, "quota": 1}, "it ends a season"),
        ({"fleets": {"pots": {"catch": 1}}}, "not a fleet that fishes"),
        ({"fleets": {"commercial": {}}}, "give one of"),
        ({"changes": {"mortality": 1}}, "not a name of the model"),
        ({"changes": {"catch": 1}}, "would have no effect"),
        ({"changes": {"legal": 2}}, "between 0 and 1"),
        ({"changes": {"M": "nonsense"}}, "scenarios.a.changes.M.*not defined"),
        ({"minimum_size": 80, "from_year": 2030}, "from 2013 to 2015"),
        ({"recruitment": {"method": "curve"}}, "no stock-recruit curve"),
        ({"recruitment": {"years": [1990, 2000]}}, "from 2001 to 2012"),
        ({"catch": 1, "from_year": 2014}, "there are none"),
        ({"F": 0.1, "split": "1"}, "shares out a catch or an effort"),
        ({"recruitment": {"method": "low", "autocorrelation": 0.5}}, "held recruits have none"),
        ({"closed": "length.mid > 80"}, "only tables and labels"),
    ],
)
def test_a_bad_scenario_is_refused(stock, scenario, message):
    with pytest.raises(ispm.InputError, match=message):
        exact(stock, a=scenario)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("minimum_size", "as scenarios.NAME.minimum_size"),
        ("replicates", "for a plan of ispm mse"),
        ("draw", "Did you mean 'draws'"),
    ],
)
def test_a_key_in_the_wrong_place_is_shown_its_own(stock, key, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.project(stock, overrides={key: 80})


def test_the_standard_output_of_f_adds_up_steps_and_fleets(stock):
    fit = ispm.evaluate(stock, overrides={"outputs.F": {}})
    assert_allclose(output(fit, "F"), output(fit, "rate").sum(axis=(1, 2)))


def test_a_failed_fit_is_refused(stock_data):
    with pytest.raises(ispm.InputError, match="cannot be a basis for advice"):
        ispm.project(ispm.fit(stock_data, overrides={"fit.max_iterations": 1}))
