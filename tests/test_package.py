"""What comes with the package: its schema, citation, completion and quick help."""

import ast
import json
import os
import subprocess
import sys
import tomllib

import jsonschema
import pytest

import ispm
from ispm.spec.json_schema import FILE, json_schema
from tests.support import ROOT, SMALL

SPECS = [
    x
    for x in ROOT.glob("model_specs/*/*.toml")
    if x.name == "model.toml" or "extends" in tomllib.loads(x.read_text())
]


@pytest.fixture(scope="module")
def validator():
    jsonschema.Draft202012Validator.check_schema(schema := json_schema())
    return jsonschema.Draft202012Validator(schema)


def test_the_committed_schema_is_current():
    is_current = json.loads(FILE.read_text()) == json_schema()
    assert is_current, "The spec's keys have changed. Run: python -m ispm.spec.json_schema"


@pytest.mark.parametrize("file", sorted(SPECS), ids=lambda x: f"{x.parent.name}/{x.stem}")
def test_the_schema_accepts_each_bundled_spec(validator, file):
    validator.validate(tomllib.loads(file.read_text()))


@pytest.mark.parametrize(
    ("old", "new"),
    [("bounds", "bonds"), ('"log"', '"ln"'), ('"growth"\n', '"grow"\n'), ("format = 1", "")],
)
def test_the_schema_refuses_mistakes(validator, old, new):
    assert validator.is_valid(tomllib.loads(SMALL))
    assert not validator.is_valid(tomllib.loads(SMALL.replace(old, new)))


def test_a_new_spec_points_editors_to_the_schema(tmp_path):
    folder = ispm.init(out=tmp_path / "new")
    directive, path = (folder / "model.toml").read_text().splitlines()[0].split()
    assert (directive, (folder / path).read_text()) == ("#:schema", FILE.read_text())


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ispm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_no_text_file_is_read_or_written_in_the_systems_encoding():
    """On Windows that is not UTF-8, so labels would be garbled there and nowhere else."""
    unstated = [
        f"{file.relative_to(ROOT)}, line {node.lineno}"
        for file in (ROOT / "ispm").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", None) in ("read_text", "write_text")
        and len(node.args) == (1 if node.func.attr == "write_text" else 0)
        and "encoding" not in [keyword.arg for keyword in node.keywords]
    ]
    assert unstated == []


def run(*arguments, folder, **variables):
    """What the command prints, and then which slow libraries it imported."""
    script = (
        "import atexit, sys; from ispm.cli import app;"
        "slow = {'jax', 'numpy', 'pandas', 'xarray'};"
        "atexit.register(lambda: print(sorted(slow & set(sys.modules)))); app(prog_name='ispm')"
    )
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.check_output(command, env=environment, cwd=folder, text=True).splitlines()


def test_help_imports_nothing_slow(tmp_path):
    *lines, slow = run("--help", folder=tmp_path)
    assert slow == "[]"
    assert any("--install-completion" in line for line in lines)


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("ev", "evaluate"),
        ("fit exa", "example"),
        ("fit x --da", "--data"),
        ("analyse lesl", "leslie"),
    ],
)
def test_completion(tmp_path, words, offered):
    asked = {"COMP_WORDS": f"ispm {words}", "COMP_CWORD": str(len(words.split()))}
    assert run(folder=tmp_path, _ISPM_COMPLETE="complete_bash", **asked) == [offered, "[]"]


def test_the_library_needs_no_import_of_its_own():
    script = "import ispm; print(ispm.library.logistic(90.0, 90.0, 100.0))"
    assert float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) == 0.5
