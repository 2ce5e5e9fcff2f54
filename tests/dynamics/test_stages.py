"""Further axes of the stock, a sex's last bin, F by sex, and steps of no duration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.fields.graph import Evaluator, walk
from ispm.observations.parameters import VALUES
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests import staged
from tests.support import differences, observed, output, problem_of, select, write_spec


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return staged.write_staged(tmp_path_factory.mktemp("staged"))


@pytest.fixture(scope="module")
def run(folder):
    return ispm.evaluate(folder)


def model_of(folder, overrides):
    return build_model(load_document(folder / "model.toml", None, list(overrides.items())))


def at_start(model, node):
    """A node that does not read the stock, worked out without compiling."""
    values = {**model.inputs.arrays, VALUES: model.arguments.parameters.start}
    return Evaluator.of(values).array(node)


def test_the_stock_is_its_twins_from_the_equilibrium_on(run):
    stocks, rates = staged.twin_history()
    assert run.summary["failures"] == []
    assert_allclose(output(run, "stock"), stocks[:-1], rtol=1e-9, atol=1e-9)
    assert_allclose(output(run, "F"), rates, rtol=1e-9, atol=1e-14)
    assert_allclose(output(run, "catch"), staged.CATCH, rtol=1e-10)


def test_animals_are_conserved(run):
    start, end, born, died, caught = (
        output(run, x)
        for x in ("numbers_start", "numbers_end", "recruits", "deaths", "catch_numbers")
    )
    assert_allclose(born, 1e4, rtol=1e-12)
    assert_allclose(end, start + born - died - caught, rtol=1e-12)


def test_a_catch_rate_is_of_what_the_fleet_catches(run):
    natural = np.array([0.2, 0.01]).reshape(2, 1, 1, 1)
    numbers = output(run, "stock")[2] * np.exp(-natural * staged.SUMMER[2])  # A closed year.
    landable = numbers * staged.capture() * staged.KEPT * staged.WEIGHT
    assert observed(run, "cpue")[2] == pytest.approx(1e-3 * landable.sum(), rel=1e-10)


def test_the_curves_are_by_state(run):
    growth = select(run.curves, curve="growth", year=2001, sex="male")
    increments = (staged.growth(12)[1] * (staged.MID - staged.MID[:, None])).sum(1)
    assert_allclose(select(growth, maturity="immature")["mean"], 0.8 * increments, atol=1e-12)
    assert not select(growth, maturity="mature")["mean"].any()
    maturing = select(run.curves, of="immature to mature on moulting, step winter")
    assert_allclose(maturing["mean"], staged.logistic(90, 120))


@pytest.mark.slow
def test_the_gradient_is_exact_where_z_is_zero_and_growth_is_by_block(folder):
    # Blocks that start alike must still have their own derivatives.
    problem = problem_of(folder, {"parameters.increment.start": 14})
    gradient = problem.value_and_gradient(problem.start)[1]
    expected = differences(lambda x: problem.value_and_gradient(x)[0], problem.start)
    assert np.abs(gradient).min() > 1e-3
    assert_allclose(gradient, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("increment", "most_matrices"),
    [("increment", 2), ("increment + (year > 2006)", 3), ("increment + catch / 1e3", 8)],
)
def test_a_matrix_is_worked_out_once_for_each_block(folder, increment, most_matrices):
    model = model_of(folder, {"quantities.growth": f"growth_matrix({increment} + 0 * M_, sd = 6)"}
                     | {"quantities.M_": "sex == 'male'"})  # fmt: skip
    (event,) = [x.event for x in model.structure.dynamics.schedule if x.name == "moult" and x.event]
    (call,) = [x for x in walk([event.matrix]) if "growth_matrix" in str(vars(x).get("operation"))]
    assert np.prod(list(call.shape.values())) == most_matrices * 2 * 12 * 12
    whole = next(x.node for x in model.limits if x.key == "events.moult.matrix")
    assert_allclose(at_start(model, event.matrix), at_start(model, whole), atol=1e-15)


def test_initial_numbers_beyond_a_last_bin_go_into_it(folder):
    model = model_of(
        folder, {"initial.numbers": 1, "initial.fleets": {}, "remove": ["initial.fleets"]}
    )
    start = at_start(model, model.structure.dynamics.start)
    assert start.tolist() == [[1] * 7 + [5, 0, 0, 0, 0], [1] * 12]


def test_growth_is_judged_only_where_animals_moult(folder):
    def codes(moult):
        rounded = (
            "growth_matrix(where(length.mid < 90, increment, 3), where(length.mid < 90, 6, 1))"
        )
        model = model_of(folder, {"quantities.growth": rounded, "events.moult.moult": moult})
        return [warning.code for warning in model.warnings]

    assert codes("0.8") == ["growth_bias"]
    assert codes("0.8 * (length.mid < 90)") == []


def test_idle_states_and_eggs_of_the_immature_draw_warnings(folder):
    overrides = {"events.moult.not_moulted": [], "quantities.eggs": "weight"}
    model = model_of(folder, {**overrides, "outputs.egg_production": {}})
    assert [x.code for x in model.warnings] == ["immature_eggs", "state_not_entered"]


def change(axis, source, to, share=1):
    return {"axis": axis, "from": source, "to": to, "share": share}


REFUSALS = [
    ("events.settling.state.shell", "soft", "'soft' is not a label of 'shell'"),
    ("events.settling.state.sex", "male", "sex_share"),
    ("axes.notch", {"labels": ["no", "yes"], "stock": True}, "which notch recruits have"),
    ("axes.era.stock", True, "a grouping cannot"),
    ("axes.many", {"first": 1, "last": 11, "stock": True}, "limit of 64"),
    ("axes.length.last_bin.female", 105, "'105' is not a label of 'length'"),
    ("events.sex_change.axis", "length", "kind 'growth'"),
    ("events.sex_change.to", "male", "same as 'from'"),
    ("events.sex_change.share", 5, "between 0 and 1"),
    ("events.moult.moult", 1.2, "between 0 and 1"),
    ("events.moult.moulted", [{"axis": "shell", "form": "old", "to": "new"}], "mean 'from'"),
    (
        "events.moult.not_moulted",
        [change("shell", "new", "old", 0.6), change("shell", "new", "very_old", 0.6)],
        "the share that leaves is 1.2",
    ),
    ("quantities.growth", "growth_matrix(increment, 6, 0.5)", "has a 'moult' too"),
    ("events.deaths.mixture", {"axis": "shell", "shares": 0.5}, "not one of the stock"),
    ("fleets.pots.driver", "catch * (sex == 'male')", "fleets.pots.relative_F"),
    ("fleets.pots.relative_F", "female_F * length.mid", "it varies by length"),
    ("fleets.pots.relative_F", "-female_F", "cannot be negative"),
]


@pytest.mark.parametrize(("key", "value", "said"), REFUSALS)
def test_a_mistake_is_refused(folder, key, value, said):
    with pytest.raises(ispm.InputError) as raised:
        model_of(folder, {key: value})
    assert said in str(raised.value)


TAGGED = """
format = 1
events = [{ name = "moult", kind = "growth", moult = 0.6 }]
initial.numbers = 1
outputs.numbers_end = {}
quantities.growth = "growth_matrix(12 * where(sex == 'male', 1, 0.8), sd = 6)"
observations.tags = { kind = "tag_growth", data = "tags.csv" }

[axes]
year = { first = 2001, last = 2002 }
sex = ["female", "male"]
length = { first = 30, width = 10, bins = 12, last_bin = { female = 100 } }
"""


def test_tags_moult_as_the_stock_does(tmp_path):
    tags = pd.DataFrame({"sex": ["female"], "length": 80, "to_length": 100, "moults": 2, "n": 9})
    run = ispm.evaluate(write_spec(tmp_path, TAGGED, tags=tags))
    each_event = 0.6 * staged.growth(12)[0] + 0.4 * np.eye(12)
    assert_allclose(observed(run, "tags"), (each_event @ each_event)[5], atol=1e-12)
    terminal = {
        "axes.maturity": {"labels": ["immature", "mature"], "stock": True},
        "events.moult.moult": "maturity == 'immature'",
        "events.moult.moulted": [change("maturity", "immature", "mature", 0.3)],
    }
    with pytest.raises(ispm.InputError, match="maturity, which can change at liberty"):
        ispm.check(tmp_path, overrides=terminal)


NOTCHED = """
format = 1
parameters.notching = { start = 0.5 }
fleets.pots = { driven_by = "harvest_rate", driver = 0.4, selectivity = 1, retention = "legal" }
initial.fleets.pots = { driven_by = "harvest_rate", driver = 0.4 }
quantities.legal = "0.75 * (notch == 'none')"
outputs.stock = { value = "before(fishing)", by = ["notch"] }

[axes]
year = { first = 2001, last = 2002 }
notch = { labels = ["none", "notched"], stock = true }
length = { edges = [80, 90] }

[[events]]
name = "fishing"
kind = "harvest"

[[events]]
name = "v_notching"
kind = "transition"
axis = "notch"
from = "none"
to = "notched"
share = "notching * sum(fishing.discarded, over = fleet) / max(numbers, 1e-9)"

[[events]]
name = "deaths"
kind = "mortality"
natural = 0.1

[[events]]
name = "settling"
kind = "recruitment"
recruits = 1000
state = { notch = "none" }
"""


@pytest.mark.slow
def test_v_notching_reads_the_discards_in_the_equilibrium_too(tmp_path):
    run = ispm.evaluate(write_spec(tmp_path, NOTCHED))
    survival, landed, notched = np.exp(-0.1), 0.4 * 0.75, 0.5 * 0.4 * 0.25
    plain = 1000 / (1 - survival * (1 - landed - notched))
    expected = [plain, plain * notched * survival / (1 - survival)]
    assert_allclose(output(run, "stock"), [expected] * 2, rtol=1e-10)
