"""extends, --set and remove."""

import tomllib

import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.spec.document.command_line import parse_setting
from tests.support import LINE_Y, observed, output, parameter, write_spec, write_tables


def child(parent, text, **tables):
    text = f'format = 1\nextends = "../{parent.name}"\n{text}'
    return write_spec(parent.with_name("child"), text, **tables)


def test_extends_changes_only_the_keys_it_gives(line):
    result = ispm.evaluate(child(line, "parameters.a.start = 3"))
    assert result.parameters["estimate"].tolist() == [3, 0.5]
    assert_allclose(observed(result, "points", "observed"), LINE_Y)


@pytest.mark.parametrize("overrides", [["parameters.a.start=3"], {"parameters.a": {"start": 3}}])
def test_set_is_the_same_as_extends(line, overrides):
    extended = ispm.evaluate(child(line, "parameters.a.start = 3")).summary
    changed = ispm.evaluate(line, overrides=overrides).summary
    assert changed["objective"] == extended["objective"]
    assert changed["input_hash"] == extended["input_hash"]
    assert changed["input_hash"] != ispm.evaluate(line).summary["input_hash"]


def test_each_spec_finds_tables_beside_itself(line):
    text = 'tables.b = "points.csv"'
    result = ispm.evaluate(child(line, text, points="value\n2\n"))
    assert result.parameters["parameter"].tolist() == ["a"]
    assert_allclose(output(result, "trend"), [1, 3, 5, 7, 9, 11])
    assert_allclose(observed(result, "points", "observed"), LINE_Y)


def test_data_replaces_the_folder_of_the_tables(line, tmp_path):
    write_tables(tmp_path, points="year,value,sd\n2003,5,2\n")
    result = ispm.evaluate(line, data=tmp_path)
    assert result.objective == pytest.approx(((5 - 2) / 2) ** 2 / 2)
    assert result.summary["input_hash"] != ispm.evaluate(line).summary["input_hash"]


def test_later_settings_win_and_formulas_need_no_quotes(line):
    settings = ["parameters.a.start=2", "parameters.a.start=4", "quantities.trend=a + b ^ 2"]
    result = ispm.evaluate(line, overrides=settings)
    assert parameter(result, "a") == 4
    assert output(result, "trend") == 4.25


def test_remove_and_insert(small):
    text = """
remove = ["events.migration", "parameters.move", "observations.sizes"]
events = [{ name = "early_moult", kind = "growth", before = "deaths" }]
"""
    outline = ispm.check(child(small, text))
    assert outline.events["events"].tolist() == ["settling, early_moult, deaths (pots), moult"]
    assert outline.parameters["parameter"].tolist() == ["R", "M", "l50"]
    assert "sizes" not in outline.rows["name"].tolist()


def test_a_prior_replaces_one_of_another_family(line):
    settings = ["parameters.a.prior.normal=[0, 1]", "parameters.a.prior.lognormal=[1, 1]"]
    assert ispm.check(line, overrides=settings).parameters["prior"][0] == "lognormal"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("parameters.m.start=0.2", "nothing uses it"),
        ("parameters.M.strat=0.2", "Did you mean 'start'"),
        ("parameters.M.bounds=[0.1,", "not valid TOML"),
        ("parameters.M=0.2", "a set of keys"),
        ("remove=parameters.mov", "Did you mean 'move'"),
        ("events.moult.before=death", "Did you mean 'deaths'"),
    ],
)
def test_bad_settings_are_blamed_on_the_setting(small, setting, message):
    with pytest.raises(
        ispm.InputError, match=rf"^overrides\['{setting.split('=')[0][:12]}"
    ) as fault:
        ispm.check(small, overrides=[setting])
    assert message in str(fault.value)


@pytest.mark.parametrize("setting", ["remove=parameters.mov", "events.moult.before=death"])
def test_an_error_names_its_key_once(small, setting):
    with pytest.raises(ispm.InputError) as fault:
        ispm.check(small, overrides=[setting])
    assert fault.value.place == f"overrides[{setting.split('=')[0]!r}]"


@pytest.mark.parametrize(
    "setting",
    ["parameters.M.start=0.3", "parameters.M.fixed=false", "tables.catch=catch.csv", "remove=[]"],
)
def test_a_setting_may_repeat_the_spec(small, setting):
    assert str(ispm.check(small, overrides=[setting])) == str(ispm.check(small))


@pytest.mark.parametrize(
    ("bare", "quoted"),
    [
        ("by=[area,sex]", 'by=["area", "sex"]'),
        ("'by=[area, sex,]'", 'by=["area", "sex"]'),
        (
            "x=[07-01,2,0.5,true,'a, b',north west]",
            'x=["07-01", 2, 0.5, true, "a, b", "north west"]',
        ),
        ("x=[log(105),max(a,b)]", 'x=["log(105)", "max(a,b)"]'),
        ("x={only={area=[a,b]},file=in\\c.csv}", "x={only={area=['a','b']}, file='in\\c.csv'}"),
        (
            "x={rule.kind=a,rule.if=year==1,5.1=b}",
            "x={rule.kind='a', rule.if='year==1', '5.1'='b'}",
        ),
    ],
)
def test_words_in_a_setting_need_no_quotes(bare, quoted):
    key, _, value = quoted.partition("=")
    assert parse_setting(bare) == (key, tomllib.loads(f"x = {value}")["x"])


@pytest.mark.parametrize(
    "value", ["[a,b", "[a,,b]", "[a],[b]", "{a}", "{a=b,a=c}", "[a)]", "[" * 999]
)
def test_a_setting_whose_brackets_are_wrong(value):
    with pytest.raises(ispm.InputError, match="not valid TOML"):
        parse_setting(f"x={value}")


def test_a_fault_is_blamed_on_the_file_that_set_the_key(small):
    with pytest.raises(ispm.InputError, match=r"child.model\.toml, key 'parameters\.M\.start'"):
        ispm.check(child(small, "parameters.M.start = 3"))


def test_specs_cannot_extend_each_other_in_a_circle(tmp_path):
    with pytest.raises(ispm.InputError, match="in a circle"):
        ispm.check(write_spec(tmp_path, 'format = 1\nextends = "model.toml"'))
