"""The manual's examples run, and it names every key and function."""

import inspect
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import ispm
from ispm.advice.plan import reference_schema
from ispm.advice.plan import schema as plans
from ispm.spec.document import schema
from ispm.spec.resolve.functions import LIBRARY
from tests.support import ROOT, command, run_r


def read(*pages):
    return "".join((ROOT / "docs" / f"{page}.md").read_text() for page in pages)


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def names_in(*pages):
    """The names that are set as code in a page's text and tables. Its examples do not count."""
    text = re.sub(r"```.*?```", "", read(*pages), flags=re.S)
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))


OPENING, *SECTIONS = read("recipes").split("\n## ")
SPECS = {
    **{x.split("\n")[0]: blocks(OPENING, "toml")[0] + blocks(x, "toml")[0] for x in SECTIONS},
    "Roles": blocks(OPENING, "toml")[0] + blocks(read("spec"), "toml")[0],
    "Changing a spec": blocks(read("spec"), "toml")[1],
}


@pytest.mark.parametrize("title", SPECS)
def test_a_recipe_runs(title, tmp_path):
    (tmp_path / "model.toml").write_text(SPECS[title])
    run = ispm.evaluate(tmp_path)
    assert run.summary["failures"] == []
    assert np.isfinite(run.series["estimate"]).all()


@pytest.mark.slow
def test_the_plan_for_an_overfishing_limit_runs(tmp_path):
    (tmp_path / "plan.toml").write_text(blocks(read("reference_points"), "toml")[0])
    study = ispm.refpoints(ispm.evaluate("example"), tmp_path / "plan.toml")
    assert set(study.tables["reference_points"]["point"]) == {"msy_proxy", "ofl", "abc"}


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(blocks(read("python", "running"), "python")), names)
    assert names["refit"].converged
    assert names["quick"].converged


def test_the_example_of_a_data_frame_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks(read("tables"), "python")[0], {})
    assert "the data frame of catch" in capsys.readouterr().out


def run_commands(page):
    for line in blocks(read(page), "sh")[0].splitlines():
        ran = command(*shlex.split(line, comments=True)[1:])
        assert ran.exit_code == 0, (line, ran.output)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["diagnostics", "advice", "update"])
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_commands(page)
    for text in blocks(read(page), "python")[:1]:
        exec(text, {})


@pytest.mark.slow
def test_the_small_model_gives_what_its_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = read("small_model")
    for name, text in re.findall(r"^`([\w.]+)` [^`]*```\w+\n(.*?)```", page, re.S | re.M):
        (tmp_path / name).write_text(text)
    run_commands("small_model")
    recruits = ispm.load("fit").parameters.iloc[0]
    assert list(recruits[["estimate", "se"]].astype(float).round(-3)) == [390_000, 40_000]
    limit = pd.read_csv("fit/advice/advice.csv")["catch_limit"].item()
    assert limit == pytest.approx(60_000 * (1.78 - 0.8) / (2 - 0.8))


@pytest.mark.slow
def test_the_examples_in_r_run(tmp_path):
    ispm.fit("example", out=tmp_path / "fit")
    run_r("".join(blocks(read("r"), "r")), tmp_path)


def test_every_key_of_a_plan_and_every_public_name_is_documented():
    for module, pages in (
        (plans, ["plans", "economics"]),
        (reference_schema, ["plans", "reference_points"]),
    ):
        classes = [x for x in vars(module).values() if isinstance(x, type)]
        keys = {key for x in classes if x.__module__ == module.__name__ for key in x.model_fields}
        assert keys - names_in(*pages) == set()
    assert set(ispm.__all__) - names_in("python", "jax_model") == set()


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall("^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_every_key_and_function_is_documented():
    modules = [schema, *filter(inspect.ismodule, vars(schema).values())]
    sections = [x for module in modules for x in vars(module).values() if isinstance(x, type)]
    keys = {key for x in sections if issubclass(x, schema.SpecSection) for key in x.written_keys()}
    assert keys - names_in("spec", "observations", "figures") == set()
    assert set(LIBRARY) - names_in("formulas") == set()
