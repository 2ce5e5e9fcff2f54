"""Errors and warnings keep their parts, and name options as their reader would type them."""

import ast
import json
import pickle
import re

import pytest

import ispm
from tests.support import ROOT, command


def test_a_message_and_an_error_keep_their_parts_between_processes():
    error = ispm.InputError("it is blank.", "Fill it.", code="missing", place="a.csv, row 2")
    copy = pickle.loads(pickle.dumps(error.at("run 'x'")))
    assert str(copy) == "run 'x': a.csv, row 2: it is blank. Fill it."
    assert (copy.code, copy.problem, copy.fix) == ("missing", "it is blank.", "Fill it.")
    assert copy.messages[0].place == "run 'x': a.csv, row 2"


def test_a_saved_run_gives_its_warnings_as_text_and_as_parts(line):
    fit = ispm.fit(line, overrides={"parameters.b.bounds": [0.45, 1]}, out=line / "run")
    saved = json.loads((line / "run" / "summary.json").read_text())
    (message,) = [x for x in saved["messages"] if x["code"] == "on_bound"]
    assert message["level"] == "warning"
    assert f"{message['problem']} {message['fix']}" in saved["warnings"]
    loaded = ispm.load(line / "run").summary["warnings"]
    assert [x.parts() for x in loaded] == [x.parts() for x in fit.summary["warnings"]]


def test_an_option_is_named_for_the_interface_in_use(line):
    ispm.fit(line, out=line / "run")
    with pytest.raises(ispm.InputError) as raised:
        ispm.retro(line / "run", peels=50)
    assert "peels" in str(raised.value)
    assert "--" not in str(raised.value)
    assert "--peels" in command("retro", line / "run", "--peels", 50).stderr


def test_no_flag_is_written_out_where_python_callers_could_read_it():
    written = []
    for file in (ROOT / "ispm").rglob("*.py"):
        if "cli" in file.parts or file.name == "option_names.py":
            continue
        tree = ast.parse(file.read_text(encoding="utf-8"))
        excused = set()
        for node in ast.walk(tree):
            is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
            if is_docstring or (isinstance(node, ast.keyword) and node.arg == "command"):
                excused.update(ast.walk(node))
        written += [
            (file.name, node.value)
            for node in set(ast.walk(tree)) - excused
            if isinstance(node, ast.Constant)
            and re.search(r"(?<![\w(-])--(?!xla)[a-z]", str(node.value))
        ]
    assert written == []


def test_a_fault_in_a_plan_is_placed_at_the_key_that_was_written(line):
    run = ispm.evaluate(line, overrides=None)
    rule = {"kind": "constant_rate", "rate": "high"}
    with pytest.raises(ispm.InputError) as raised:
        ispm.advise(run, {"rule": rule})
    assert raised.value.place == "The settings, key 'rule.rate'"
