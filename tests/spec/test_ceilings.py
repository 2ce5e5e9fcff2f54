"""Inputs past a limit are refused before anything large is made, and none of them runs code."""

import ast
import os
import random
import shutil
import tracemalloc
from contextlib import suppress

import h5py
import pytest

import ispm
from ispm import input_limits
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from ispm.spec.document.sources import Sources
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.parameters import lay_out_parameters
from ispm.spec.resolve.axes import build_axes
from ispm.spec.resolve.functions import LIBRARY
from ispm.spec.resolve.scope import BuildContext
from tests.support import ROOT, edit, write_spec

BIG = {"first": 1, "last": 4000}
CHAIN = {f"quantities.q{i}": f"q{i + 1}" for i in range(50)}

PAST = {
    "LABELS": {"axes.extra": list(range(5001))},
    "STOCK_CELLS": {"axes.age": BIG, "axes.step": BIG},
    "PARAMETERS": {"axes.u": BIG, "parameters.p": {"by": ["u", "year"], "start": 1}},
    "PARAMETER_ARRAY": {"axes.u": BIG, "axes.v": BIG, "parameters.a.by": ["u", "v"]},
    "TABLE_ARRAY": {f"axes.{x}": BIG for x in "uvw"} | {"tables.t": {"file": "t.csv"}},
    "FORMULA_CELLS": {f"axes.{x}": BIG for x in "uvw"} | {"outputs.x": "u * v * w"},
    "FORMULA_LENGTH": {"outputs.x": "a" + " " * 4000},
    "FORMULA_DEPTH": {"outputs.x": "-" * 101 + "a"},
    "NAME_DEPTH": {**CHAIN, "quantities.q50": 1, "outputs.x": "q0"},
    "OPERATION_DEPTH": {"outputs.x": " | ".join("a" * 900)},
    "TOML_DEPTH": {".".join("a" * 2000): 1},
}


def assert_refused(ceiling, function, *arguments, **keywords):
    tracemalloc.start()
    try:
        with pytest.raises(ispm.InputError) as fault:
            function(*arguments, **keywords)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert " ".join(ceiling.violation()) in str(fault.value)


@pytest.mark.parametrize("name", PAST)
def test_a_model_past_a_limit(line, name):
    (line / "t.csv").write_text("u,v,w,value\n1,1,1,1\n")
    assert_refused(getattr(input_limits, name), ispm.check, line, overrides=PAST[name])


@pytest.mark.parametrize("formula", ["lag(after(deaths), 1000, start = 0)", "q0"])
def test_depth_that_builds_up_is_refused_too(line, formula):
    chain = {f"quantities.q{i}": "-" * 90 + f"q{i + 1}" for i in range(30)}
    overrides = {**chain, "quantities.q30": "a", "outputs.x": formula}
    with pytest.raises(ispm.InputError, match="over the limit"):
        ispm.check(line, overrides=overrides)


@pytest.mark.parametrize(
    ("name", "file", "content"),
    [
        ("TABLE_BYTES", "points.csv", None),
        ("TOML_BYTES", "model.toml", None),
        ("TABLE_ROWS", "points.csv", lambda: "1\n" * 2_000_001),
        ("TABLE_CELLS", "points.csv", lambda: "," * 20_000_001),
        ("TOML_DEPTH", "model.toml", lambda: "a = " + "[" * 5000),
        ("TOML_DEPTH", "model.toml", lambda: "a." * 400_000 + "a = 1"),
    ],
)
def test_a_file_past_a_limit(line, name, file, content):
    ceiling = getattr(input_limits, name)
    if content:
        (line / file).write_text(content())
    else:
        os.truncate(line / file, ceiling.most + 1)
    assert_refused(ceiling, ispm.check, line)


def test_a_long_chain_of_specs(line):
    for i in range(input_limits.EXTENDS.most):
        write_spec(line / f"s{i}", f'extends = "{f"../s{i - 1}" if i else ".."}"\ntitle = "{i}"')
    assert ispm.check(line / f"s{i - 1}").title == str(i - 1)
    assert_refused(input_limits.EXTENDS, ispm.check, line / f"s{i}")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="a folder on Windows cannot hold a pipe")
def test_a_spec_cannot_read_a_pipe_that_never_ends(line):
    os.mkfifo(line / "pipe")
    edit(line / "model.toml", "points.csv", "pipe")
    with pytest.raises(ispm.InputError, match="not a file"):
        ispm.check(line)


def test_each_limit_is_stated():
    page = (ROOT / "docs" / "limits.md").read_text()
    for ceiling in vars(input_limits).values():
        if isinstance(ceiling, input_limits.Ceiling):
            assert f"| {ceiling.most:,} | {ceiling.of} |" in page


ATOMS = [
    *("R", "M", "catch", "growth", "year", "area", "length.mid", "length", "to_length", "fleet"),
    *(
        "after(deaths)",
        "deaths.F",
        "deaths",
        "numbers",
        "'north'",
        "2001",
        "0",
        "-1",
        "1e308",
        "true",
    ),
]
JUNK = [*"()[],.=<'\"\\\0é²{}:@%", "lambda ", " if ", "__class__", "1j", "...", "*", "9" * 500]


def random_formula(chance, depth):
    if not depth or chance.random() < 0.2:
        return chance.choice(ATOMS)
    a, b, c = (random_formula(chance, depth - 1) for _ in range(3))
    function = chance.choice([*LIBRARY, "previous", "listed", "initial", "unfished", "before"])
    keyword = chance.choice(["over", "within", "by", "start", "sd", "minimum", "distribution"])
    operator = chance.choice([*"+-*/^<&|", "==", " in "])
    calls = [f"{a}", f"{a}, {b}", f"{a}, {b}, {c}", f"{a}, {keyword} = {b}"]
    return chance.choice(
        [f"({a} {operator} {b})", f"{a}[{b} == {c}]", *(f"{function}({x})" for x in calls)]
    )


def test_any_formula_is_read_or_refused(small):
    document = load_document(small / "model.toml")
    spec, sources = document.validated(), Sources(document)
    context = BuildContext.of(spec, sources, build_axes(spec, sources), {})
    lay_out_parameters(context)
    scope, chance, read = DynamicsBuilder(context).scope, random.Random(1), 0
    for k in range(6000):
        text = random_formula(chance, chance.randint(1, 3))
        if k % 3 == 0:
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(JUNK) + text[at + chance.randrange(2) :]
        with suppress(ispm.InputError):
            scope.resolve(text, "outputs.x")
            read += 1
    assert read > 500


def test_any_spec_is_read_or_refused(small):
    chance, text = random.Random(1), (small / "model.toml").read_text()
    values = [
        "0",
        "-1",
        "1e400",
        "nan",
        '""',
        "[]",
        "{}",
        "[[1]]",
        "true",
        "2001-01-01",
        "9" * 5000,
    ]
    lines = text.splitlines()
    for _ in range(250):
        changed, at = list(lines), chance.randrange(len(lines))
        keys = changed[at].split(" = ")
        kept = " = ".join(keys[: chance.randint(1, len(keys))])
        new = chance.choice([*values, f'"{random_formula(chance, 2)}"'])
        changed[at] = f"{kept} = {new}" + "}" * (kept.count("{") - kept.count("}"))
        (small / "model.toml").write_text("\n".join(changed))
        with suppress(ispm.InputError):
            build_model(load_document(small / "model.toml"))


def test_a_formula_cannot_reach_python(line):
    mark = line / "ran"
    for formula in (f"open('{mark}', 'w')", f"__import__('os').mkdir('{mark}')", "a.__class__"):
        with pytest.raises(ispm.InputError):
            ispm.check(line, overrides={"outputs.x": formula})
    assert not mark.exists()


def test_nothing_in_the_package_executes_or_unpickles():
    for file in (ROOT / "ispm").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Name | ast.Attribute):
                name = node.id if isinstance(node, ast.Name) else node.attr
                assert name not in ("eval", "exec", "pickle", "marshal", "read_pickle"), file


@pytest.mark.parametrize("trick", ["link", "storage", "bomb", "no spec"])
def test_a_run_that_was_tampered_with(tmp_path, trick):
    file = shutil.copyfile(ROOT / "tests/format_1/run/fit.nc", tmp_path / "fit.nc")
    (tmp_path / "other").write_text("private")
    with h5py.File(file, "a") as root:
        if trick == "link":
            root["more"] = h5py.ExternalLink(tmp_path / "other", "/")
        elif trick == "storage":
            root["inputs"].create_dataset("x", (7,), "u1", external=[(tmp_path / "other", 0, 7)])
        elif trick == "bomb":
            root["series"].create_dataset("x", (10**12,), "f8", chunks=(1000,))
        else:
            del root["inputs"].attrs["spec"]
    with pytest.raises(ispm.InputError, match="over the limit" if trick == "bomb" else "damaged"):
        ispm.load(file)


@pytest.mark.parametrize("filler", ["é", "\n", " "])
def test_a_long_file_that_is_not_toml_is_refused(line, filler):
    (line / "model.toml").write_text(filler * 400_000 + "x", encoding="utf-8")
    with pytest.raises(ispm.InputError, match="is not valid TOML"):
        ispm.check(line)
