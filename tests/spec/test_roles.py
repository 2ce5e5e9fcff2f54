"""Each declared role, in a simulated fishery for which the guess is wrong."""

import numpy as np
import pytest

import ispm
from ispm.errors import InputError
from tests.advice.stock import DEVIATIONS, EXACT, projected, write_stock

MMB = {
    "remove": ["outputs.legal_biomass", "outputs.egg_production", "outputs.harvest_rate"],
    "outputs.mmb": {"value": "before(deaths) * weight * eggs", "step": "summer", "unit": "kg"},
}
# The same recruits, but reached through an axis of length.
THROUGH_LENGTH = {
    "quantities.recruits": "sum(R * exp(deviation) * normalise(eggs, over = length), over = length)"
}
# The same model, with an output that adds up its recruits over the years.
RUNNING_TOTAL = {"outputs.to_date": {"value": "cumsum(recruits, over = year)", "totals": True}}


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return write_stock(tmp_path_factory.mktemp("roles") / "stock")


def roles(spec, overrides):
    rows = ispm.check(spec, overrides=overrides).roles.to_dict("records")
    return {x["role"]: (x["value"], x["source"]) for x in rows}


def future_recruits(spec, overrides, recruitment):
    fit = ispm.evaluate(spec, overrides=overrides)
    study = ispm.project(fit, {**EXACT, "years": 2, "recruitment": recruitment})
    return projected(study, "recruits", area="north")


def test_check_prints_the_guesses(spec):
    assert roles(spec, {}) == {
        "status": ("legal_biomass; in advice, egg_production", "guessed"),
        "recruitment_deviations": ("deviation", "guessed"),
        "random_walk_steps": ("none", "guessed"),
        "catch_unit": ("kg", "guessed"),
    }
    lines = [x.split() for x in repr(ispm.check(spec)).splitlines()]
    assert ["recruitment_deviations", "deviation", "guessed"] in lines


@pytest.mark.parametrize(
    ("model", "role", "guess", "value", "shown"),
    [
        (MMB, "status", "recruits", "mmb", "mmb"),
        (MMB, "catch_unit", "unknown", "kg", "kg"),
        (THROUGH_LENGTH, "recruitment_deviations", "none", "deviation", "deviation"),
        (RUNNING_TOTAL, "random_walk_steps", "deviation", [], "none"),
        (
            {"quantities.recruits": "R * exp(autoregress(deviation, 0.99))"},
            *("random_walk_steps", "none", ["deviation"], "deviation"),
        ),
    ],
)
def test_a_declared_role_replaces_the_guess(spec, model, role, guess, value, shown):
    assert roles(spec, model)[role] == (guess, "guessed")
    assert roles(spec, {**model, f"roles.{role}": value})[role] == (shown, "declared")


@pytest.mark.parametrize(
    ("role", "value", "message"),
    [
        ("status", "recruit", "'recruit' is not an output.*recruits"),
        ("status", "", "'' is not an output"),
        ("status", "landed", "'landed' does not have one value a year"),
        ("recruitment_deviations", "deviations", "'deviations' is not a parameter.*deviation"),
        ("recruitment_deviations", "R", "'R' is not by year. Name one that is: deviation"),
        ("recruitment_deviations", "M_change", "no recruitment event reads 'M_change'"),
        ("random_walk_steps", "recruits", "'recruits' is not a parameter"),
        ("random_walk_steps", "M_change", "nothing carries 'M_change' into later years"),
        ("catch_unit", " ", "it is empty"),
    ],
)
def test_an_unsuitable_role_is_refused(spec, role, value, message):
    model = {
        "parameters.M_change": {"by": ["year"], "start": 0},
        "events.deaths.natural": "M * exp(M_change)",
    }
    with pytest.raises(InputError, match=f"roles.{role}.*{message}"):
        ispm.check(spec, overrides={**model, f"roles.{role}": value})


def test_declared_recruitment_deviations_are_held(spec):
    held = {"method": "hold", "years": 2009}
    with pytest.raises(InputError, match="no deviations of it by year"):
        future_recruits(spec, THROUGH_LENGTH, held)
    declared = {**THROUGH_LENGTH, "roles.recruitment_deviations": "deviation"}
    expected = 2e5 * np.exp(DEVIATIONS[2009 - 2001])
    np.testing.assert_allclose(future_recruits(spec, declared, held), expected, rtol=1e-9)


def test_a_running_total_need_not_make_a_random_walk(spec):
    held = {"method": "hold"}
    # Steps have no drift, so they go to zero, where deviations would go to their mean.
    np.testing.assert_allclose(future_recruits(spec, RUNNING_TOTAL, held), 2e5, rtol=1e-9)
    declared = {**RUNNING_TOTAL, "roles.random_walk_steps": []}
    expected = 2e5 * np.exp(DEVIATIONS).mean()
    np.testing.assert_allclose(future_recruits(spec, declared, held), expected, rtol=1e-9)


def test_advice_takes_the_declared_status_and_unit(spec):
    plan = {
        **EXACT,
        "years": 2,
        "reference": {"years": [2001, 2003]},
        "rule": {"kind": "constant_catch", "catch": {"N": 9000, "S": 15000}},
    }
    guessed = ispm.advise(ispm.evaluate(spec, overrides=MMB), plan)
    assert [guessed.summary[x] for x in ("quantity", "unit")] == ["recruits", ""]

    declared = {"roles": {"status": "mmb", "catch_unit": "kg"}}
    fit = ispm.evaluate(spec, overrides={**MMB, **declared})
    study = ispm.advise(fit, plan)
    assert [study.summary[x] for x in ("quantity", "unit")] == ["mmb", "kg"]
    assert not any("no output of eggs" in x for x in study.summary["warnings"])
    threshold = fit.series.query("quantity == 'mmb' and area == 'all' and year <= 2003")
    np.testing.assert_allclose(
        projected(study, "status", scenario="advised", area="all"),
        projected(study, "mmb", scenario="advised", area="all") / threshold["estimate"].mean(),
    )

    own = ispm.advise(fit, plan, overrides={"reference.quantity": "recruits"})
    assert own.summary["quantity"] == "recruits"


def test_a_status_that_cannot_be_projected_is_not_replaced_by_a_guess(spec):
    fit = ispm.evaluate(
        spec,
        overrides={"outputs.past": {"value": "catch", "totals": True}, "roles.status": "past"},
    )
    with pytest.raises(InputError, match=r"reference\.quantity.*roles\.status, 'past'"):
        ispm.project(fit, EXACT)


def test_the_standard_catch_takes_the_declared_unit(spec):
    series = ispm.evaluate(spec, overrides={"outputs.catch": {}, "roles.catch_unit": "t"}).series
    assert set(series.query("quantity == 'catch'")["unit"]) == {"t"}


@pytest.mark.slow
def test_the_declared_status_is_profiled_summarised_and_shown_first(spec, tmp_path):
    scenarios = tmp_path / "scenarios.toml"
    doubled = 'outputs.mmb.value = "2 * before(deaths) * weight * eggs"'
    scenarios.write_text(f"format = 1\n[scenarios.heavier]\n{doubled}\n")
    study = ispm.assess(
        ispm.simulate(spec, seed=3),
        overrides={**MMB, "roles.status": "mmb"},
        peels=0,
        jitters=0,
        points=2,
        scenarios=scenarios,
        out=tmp_path / "run",
        workers=1,
    )
    assert study.summary["profile"]["profiled"].startswith("mmb")
    headline = study.summary["sensitivity"]["findings"][-1]
    assert headline.startswith("heavier: mmb in 2012")
    assert headline.endswith("(+100.0%).")
    first = sorted((tmp_path / "run" / "figures").glob("*.svg"))[0].read_text()
    assert first.index("MMB") < first.index("Recruits")

    saved = ispm.compare(tmp_path / "run", tmp_path / "run" / "sensitivity" / "heavier")
    assert "mmb in 2012" in saved.summary["findings"][0]


WALK = {"quantities.recruits": "R * exp(cumsum(deviation, over = year))"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"roles.recruitment_deviations": []}, "recruitment_deviations leaves out deviation"),
        ({**WALK, "roles.random_walk_steps": []}, "random_walk_steps leaves out deviation"),
        ({"roles.catch_unit": "t"}, "is labelled 'kg'"),
    ],
)
def test_a_role_that_the_model_speaks_against_is_warned_of(spec, overrides, message):
    fit = ispm.evaluate(spec, overrides=overrides)
    for result in (fit, ispm.project(fit, {"uncertainty": "none"}, years=1, draws=4)):
        assert any(message in text for text in result.summary["warnings"])


def test_roles_that_suit_the_model_are_not_warned_of(spec):
    roles = {"recruitment_deviations": ["deviation"], "random_walk_steps": [], "catch_unit": "kg"}
    outline = ispm.check(spec, overrides={**RUNNING_TOTAL, "roles": roles})
    assert not [text for text in outline.warnings if "roles." in text]


@pytest.mark.parametrize(("status", "is_warned"), [("harvest_rate", True), ("recruits", False)])
def test_a_rate_of_fishing_as_the_status_is_warned_of(spec, status, is_warned):
    study = ispm.project(ispm.evaluate(spec, overrides={"roles.status": status}), EXACT, years=1)
    assert any("wrong way round" in text for text in study.summary["warnings"]) == is_warned


def test_operating_models_are_judged_by_one_output(spec):
    plan = {
        "uncertainty": "none",
        "operating_models": {"a": {}, "b": {"set": {"roles.status": "recruits"}}},
        "procedures": {"recent": {}},
    }
    with pytest.raises(InputError, match=r"reference\.quantity.*'b' would be judged by recruits"):
        ispm.mse(spec, plan, years=1, replicates=1)
    named = {"reference.quantity": "legal_biomass"}
    study = ispm.mse(spec, plan, years=1, replicates=1, overrides=named)
    assert study.summary["quantity"] == "legal_biomass"
