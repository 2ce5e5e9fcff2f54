import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ispm
from ispm.advice.simulation.runner import Runner
from ispm.numerics.compilation import make_room
from ispm.observations.one_program import predict
from tests.advice.stock import AREAS, CATCH, DEVIATIONS, STEPS, YEARS, projected, write_stock
from tests.support import command, select, table, write_tables

pytestmark = pytest.mark.slow

STICK = {"kind": "hockey_stick", "indicator": "index", "relative_to": [2008, 2012], "limit": 0.3}
STICK |= {"trigger": 1.2, "catch": {"N": 13000, "S": 24000}}
MINE = {"kind": "function", "name": "mine"}
PLAN = {"years": 8, "worms": 1000, "errors": {"implementation": 0.1}}


def worms(study, **labels):
    return select(study.tables["worms"], **labels)["value"].to_numpy()


def watching(seen, catch=(11000, 22000)):
    def rule(evidence):
        seen.append(evidence)
        return dict(zip("NS", catch, strict=True))

    return {"mine": rule}


def test_strategies_that_agree_until_a_year_are_identical_until_then(stock_fit):
    same = [30000] * 5
    procedures = {"a": {"catch": [*same, 30000]}, "b": {"catch": [*same, 15000]}}
    study = ispm.mse(stock_fit, {**PLAN, "procedures": procedures}, replicates=20)
    early, late = list(range(2013, 2018)), 2020
    assert_array_equal(
        worms(study, procedure="a", year=early), worms(study, procedure="b", year=early)
    )
    eggs = [worms(study, procedure=x, year=late, quantity="egg_production") for x in "ab"]
    assert (eggs[1] > eggs[0]).all()


def test_order_replicates_and_years_change_no_earlier_replicate(stock_fit):
    procedures = {"stick": {"rule": STICK}, "level": {"catch": 30000}}
    few = ispm.mse(stock_fit, {**PLAN, "procedures": procedures}, replicates=5, years=4)
    many = ispm.mse(
        stock_fit, {**PLAN, "procedures": dict(reversed(procedures.items()))}, replicates=150
    )
    for name in procedures:
        later = worms(
            many, procedure=name, replicate=[1, 2, 3, 4, 5], year=[2013, 2014, 2015, 2016]
        )
        assert_allclose(worms(few, procedure=name), later, rtol=1e-12)
    other = ispm.mse(stock_fit, {**PLAN, "procedures": procedures}, replicates=5, years=4, seed=2)
    assert (worms(other, quantity="recruits") != worms(few, quantity="recruits")).all()


def test_no_procedure_sees_its_future(stock_fit):
    seen = []
    plan = {**PLAN, "procedures": {"a": {"rule": MINE, "lag": 2}}}
    ispm.mse(stock_fit, plan, replicates=1, years=4, rules=watching(seen))
    for evidence in [*seen[:1], *seen[-64 * 4 :: 64]]:  # Read only now that the future exists.
        assert evidence.observations["year"].max() == evidence.year - 2
        assert evidence.catch["year"].max() == evidence.year - 1
        assert evidence.series.empty
    assert seen[-1].year == 2016


def test_a_collapse_alters_no_decision_before_its_data(stock_fit):
    collapse = {"changes": {"recruits": "0.2 * recruits", "M": "3 * M"}, "from_year": 2016}
    plan = {
        **PLAN,
        "operating_models": {"base": {}, "collapse": collapse},
        "procedures": {"a": {"rule": STICK}},
    }
    study = ispm.mse(stock_fit, plan, replicates=10)
    base, collapsed = (
        worms(study, operating_model=x, quantity="catch_limit", area="all").reshape(10, 8)
        for x in ("base", "collapse")
    )
    assert_allclose(collapsed[:, :4], base[:, :4], rtol=1e-12)
    assert (collapsed[:, 4] < base[:, 4]).all()


def test_data_and_catches_have_the_stated_errors(stock_fit):
    def run(**errors):
        seen = []
        plan = {
            **PLAN,
            "uncertainty": "none",
            "errors": errors,
            "procedures": {"a": {"rule": MINE}},
        }
        study = ispm.mse(stock_fit, plan, replicates=256, years=2, rules=watching(seen))
        rows = (x.observations for x in seen if x.year == 2014)
        return study, np.sort(
            [select(x, observation="index", year=2013, area="south")["value"].item() for x in rows]
        )

    # In the first year, the stock is the same in every replicate but for its recruits.
    exact, noisy = run(observation=0)[1], run(observation=2)[1]
    assert np.log(noisy).var() - np.log(exact).var() == pytest.approx(0.1**2, rel=0.25)
    assert np.log(noisy).mean() == pytest.approx(np.log(exact).mean(), abs=0.02)
    study = run(implementation=0.2, overrun=0.1)[0]
    over = (
        worms(study, quantity="catch_requested", area="N") - CATCH[-5:, :, 1, 0].sum() / 5
    ) / 11000
    assert [over.mean(), np.log(over).std()] == pytest.approx([1.1, 0.2], abs=0.025)


def test_an_exact_index_is_what_the_spec_would_predict(stock, tmp_path):
    seen = []
    plan = {
        "recruitment": {"method": "hold", "years": 2012},
        "errors": {"observation": 0},
        "procedures": {"a": {"rule": MINE}},
    }
    ispm.mse(stock, plan, replicates=1, years=3, rules=watching(seen))
    evidence = seen[-1]
    spec = as_spec(evidence, tmp_path)
    rows = select(ispm.evaluate(spec).observations, observation="index", year=[2013, 2014])
    assert_allclose(rows["observed"], rows["predicted"], rtol=1e-9)


def as_spec(evidence, folder):
    """The spec through the last year that a procedure has seen, with its data as tables."""
    years = evidence.year - 2001
    landed = evidence.catch["value"].to_numpy().reshape(years, 1, 2, 2)
    catch = landed * (CATCH[-1] / CATCH[-1].sum(axis=0))
    deviations = np.append(DEVIATIONS, [DEVIATIONS[-1]] * (years - len(YEARS)))
    write_stock(folder, catch, deviations, "2013,2030,76,54\n")
    index, sizes = (
        select(evidence.observations, observation=x).drop(columns="observation").dropna(axis=1)
        for x in ("index", "sizes")
    )
    write_tables(folder, index=index.assign(cv=0.05), sizes=sizes)
    return folder


def test_a_refit_in_the_loop_is_the_fit_of_the_data_so_far_and_compiles_once(stock_fit, tmp_path):
    """The assessment differs from the truth, and has a penalty that links the years."""
    smooth = {"value": "deviation - lag(deviation, start = 0)", "sd": 0.5}
    other = {"parameters.M": {"fixed": True, "start": 0.3}, "penalties.smooth": smooth}
    make_room(0.2)
    seen, compiled = [], predict.compiled._cache_size()
    plan = {
        **PLAN,
        "procedures": {"a": {"rule": {**MINE, "every": 2}, "lag": 2, "assessment": {"set": other}}},
    }
    study = ispm.mse(stock_fit, plan, replicates=2, years=8, rules=watching(seen))
    assert study.summary["refits"] == {"total": 8, "failed": 0}
    assert predict.compiled._cache_size() == compiled + 1
    evidence = next(x for x in seen if x.year == 2017)
    fresh = ispm.fit(as_spec(evidence, tmp_path), overrides=other)
    for name in ("legal_biomass", "recruits"):
        ours, theirs = (select(x.series, quantity=name)["estimate"] for x in (evidence, fresh))
        assert_allclose(ours, theirs, rtol=1e-5)


def test_a_failed_refit_falls_back_and_is_counted(stock_fit):
    rule = {"kind": "constant_rate", "rate": 0.1, "fallback": 0.9}
    assessment = {"set": {"fit.max_iterations": 1, "parameters.M": {"fixed": True, "start": 0.4}}}
    study = ispm.mse(
        stock_fit,
        {"procedures": {"a": {"rule": rule, "assessment": assessment}}},
        replicates=2,
        years=3,
    )
    assert study.summary["refits"] == {"total": 6, "failed": 6}
    assert_allclose(
        projected(study, "catch_limit", area="all"), CATCH[-1, :, 0].sum() * 0.9 ** np.arange(1, 4)
    )
    (failure,) = study.summary["failures"]
    assert "6 of 6 refits failed" in failure
    assert "the limit of 1 iterations" in failure


@pytest.mark.parametrize("is_estimated", [False, True])
def test_an_assessment_knows_of_a_closed_season(stock_spec, is_estimated):
    """Some observed catches are then nil, which a lognormal cannot score."""
    landed = table(CATCH[:, :, 0], year=YEARS, step=STEPS, area=AREAS)
    overrides = {
        "observations.landed": {"kind": "catch", "data": landed.assign(fleet="commercial", cv=0.05)}
    }
    if is_estimated:
        overrides |= {
            "parameters.f": {"by": ["year", "area"], "start": 0.2, "scale": "log"},
            "fleets.commercial.driven_by": "F",
            "fleets.commercial.driver": "f",
            "tables.catch": {"file": "catch.csv", "only": {"fleet": "recreational"}, "default": 0},
        }
    fit = ispm.fit(ispm.simulate(stock_spec, seed=3, overrides=overrides))
    procedure, seen = {"rule": MINE, "assessment": {}, "closed": "step == 'winter'"}, []
    plan = {"uncertainty": "none", "errors": {"observation": 0}, "procedures": {"a": procedure}}
    study = ispm.mse(fit, plan, replicates=1, years=3, rules=watching(seen))
    assert study.summary["refits"] == {"total": 3, "failed": 0}
    rows = select(seen[-1].series, quantity="landed", year=2014, fleet="commercial", area=AREAS)
    assert_allclose(rows["estimate"], [11000, 22000, 0, 0], rtol=0.02)


def test_the_egg_rule_in_the_loop_begins_with_the_advice_and_cuts_after_a_collapse(stock_fit):
    common, rule = {"reference": {"years": [2008, 2010]}}, {"kind": "egg_production", "every": 4}

    def limits(years, draws):
        plan = {
            **common,
            "operating_models": {"a": {"changes": {"recruits": "0.5 * recruits"}}},
            "procedures": {"a": {"rule": rule, "assessment": {"draws": draws}}},
        }
        study = ispm.mse(stock_fit, plan, replicates=1, years=years)
        return projected(study, "catch_limit", area="all")

    # Each has its own draws, and with this many its Monte Carlo error is 1.6%.
    advice = ispm.advise(stock_fit, {**common, "rule": rule}, draws=8000).tables["advice"]
    assert_allclose(limits(1, 8000), select(advice, area="all")["catch_limit"], rtol=0.06)
    first, *_, last = limits(5, 200)
    assert last < 0.7 * first


def test_the_command_takes_a_spec_and_gives_the_same_on_a_cluster(stock_spec, tmp_path):
    (tmp_path / "plan.toml").write_text(
        "years = 3\nreplicates = 130\n[procedures.a]\ncatch = 3e4\n"
    )
    for name, options in (("here", []), ("cluster", ["--workers", 2])):
        ran = command("mse", stock_spec, tmp_path / "plan.toml", "--out", tmp_path / name, *options)
        assert ran.exit_code == 0, ran.output
    here, cluster = (pd.read_csv(tmp_path / x / "replicates.csv") for x in ("here", "cluster"))
    pd.testing.assert_frame_equal(here, cluster)
    assert here["replicate"].nunique() == 130
    assert "Performance in the closed loop" in (tmp_path / "here" / "report.html").read_text()


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        ({"rule": {"kind": "constant_rate", "rate": 0.1}}, "only an assessment can tell"),
        ({"rule": {"kind": "egg_production"}}, "needs an assessment's uncertainty"),
        ({"assessment": {}}, "nothing would use"),
        (
            {"rule": {**STICK, "indicator": {"name": "index", "only": {"area": "north"}}}},
            "no such rows within S",
        ),
        ({"rule": {"kind": "constant_catch", "catch": 1, "by": "all"}, "lag": 2}, "reads none"),
        ({"rule": MINE}, "returned 5 in 2013"),
        ({"rule": MINE, "assessment": {"set": {"axes.year.through": 2010}}}, "labels of year"),
    ],
)
def test_a_bad_procedure_is_refused(stock_fit, procedure, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.mse(
            stock_fit,
            {"procedures": {"a": procedure}},
            replicates=1,
            years=8,
            rules={"mine": lambda _: 5},
        )


def test_the_doubts_of_refits_are_counted_and_told(stock_fit):
    """The assessment's l50 cannot reach the truth, and it weighs animals in grams."""
    other = {"parameters.l50": {"start": 62, "bounds": [60, 64]}, "quantities.spare": 1}
    other["outputs.legal_biomass"] = {"value": "1000 * mean(before(deaths) * weight, over = step)"}
    rule = {"kind": "constant_rate", "rate": 1e-4}
    plan = {"procedures": {"a": {"rule": rule, "assessment": {"set": other}}}}
    study = ispm.mse(stock_fit, plan, replicates=2, years=2)
    counts = study.summary["refit_warnings"]
    assert counts["refits_on_bound"] == counts["refits_far_from_truth"] == 4
    warnings = {x.code: x for x in study.summary["warnings"]}
    assert "In 4 of 4 refits (base, a), a parameter ended on a bound" in warnings["refits_on_bound"]
    assert "l50" in warnings["refits_on_bound"]
    assert any("procedures.a.assessment" in x and "spare" in x for x in warnings.values())


def test_past_years_that_are_not_run_leave_thresholds_and_stocks_as_they_were(
    stock_fit, monkeypatch
):
    procedures = {"stick": {"rule": STICK}, "level": {"catch": 30000}}
    plan = {
        **PLAN,
        "recent_years": 2,
        "reference": {"years": [2004, 2005]},
        "procedures": procedures,
    }
    skipping = ispm.mse(stock_fit, plan, replicates=20)
    monkeypatch.setattr(Runner, "_years_relied_on", lambda *_: set(range(len(YEARS))))
    whole = ispm.mse(stock_fit, plan, replicates=20)
    # The index's catchability is solved from all years, and so agrees only to second order.
    for procedure, tolerance in (("level", 1e-9), ("stick", 0.01)):
        statuses = (worms(x, procedure=procedure, quantity="status") for x in (skipping, whole))
        assert_allclose(*statuses, rtol=tolerance)
