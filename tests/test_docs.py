"""The manual's examples run, and it names every key and function."""

import inspect
import re
import shlex
import shutil
import tomllib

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
    return "".join((ROOT / "docs" / f"{page}.md").read_text("utf-8") for page in pages)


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
    for text in blocks(read("mse" if page == "advice" else page), "python")[:1]:
        exec(text, {})


def files_of(page):
    """The examples that follow a paragraph which starts with their file's name."""
    return dict(
        re.findall(r"^`(\w+\.toml)` (?:(?!```).)*```toml\n(.*?)```", read(page), re.S | re.M)
    )


def test_the_complete_plans_are_valid():
    kinds = {"projection": plans.Projection, "rule": plans.Advice, "mse": plans.MSEPlan}
    for name, kind in kinds.items():
        plan = kind.model_validate(tomllib.loads(files_of("plans")[f"{name}.toml"]))
        assert plan.reference.has_threshold


@pytest.mark.slow
def test_the_complete_plans_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in files_of("plans").items():
        (tmp_path / name).write_text(text, "utf-8")
    ispm.fit("example", out="fit")
    run_commands("plans")
    decision = pd.read_csv("fit/mse/decision.csv")
    assert set(decision["procedure"]) == {"constant_tac", "cpue_rule"}
    assert set(decision["operating_model"]) == {"base", "poor_recruitment"}


@pytest.fixture
def workbook_page(tmp_path, monkeypatch):
    """A folder with the files of the page that starts from Excel."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs" / "fishery.xlsx", tmp_path)
    for name, text in files_of("small_model").items():
        (tmp_path / name).write_text(text, "utf-8")


@pytest.mark.usefixtures("workbook_page")
def test_the_specs_of_the_workbook_draw_no_warning():
    assert [ispm.check(name).warnings for name in ("model.toml", "lengths.toml")] == [[], []]


@pytest.mark.slow
@pytest.mark.usefixtures("workbook_page")
def test_the_small_model_gives_what_its_page_says():
    run_commands("small_model")
    recruits = ispm.load("fit").parameters.iloc[0]
    assert list(recruits[["estimate", "se"]].astype(float).round(-3)) == [390_000, 40_000]
    limit = pd.read_csv("fit/advice/advice.csv")["catch_limit"].item()
    assert limit == pytest.approx(60_000 * (1.78 - 0.8) / (2 - 0.8))
    l50 = ispm.fit("lengths.toml").parameters.query("parameter == 'l50'")
    assert abs(l50["estimate"].item() - 100) < 3 * l50["se"].item()  # The simulated truth.


@pytest.mark.slow
def test_st_matthew_gives_what_its_page_says(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(shared / "gmacs" / "st_matthew_blue_king", "st_matthew_blue_king")
    run_commands("gmacs")
    points = pd.read_csv("smbkc_fit/refpoints/reference_points.csv")
    ofl = points.query("point == 'ofl' and quantity == 'gmacs_dead_catch'").iloc[0]
    assert f"{ofl['estimate']:.2f} (SE {ofl['se']:.2f})" in read("cases/st_matthew")
    assert len(list((tmp_path / "smbkc_report").glob("*.docx"))) == 1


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
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            if "://" in file:
                continue
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert anchor in anchors, (page.name, file)


def test_each_work_that_is_cited_is_in_the_references():
    entries = re.findall(r"^- (?:de )?(\w+), \D*(\d{4})\.", read("references"), re.M)
    citation = r"([A-Z]\w+)(?: et al\.| and [A-Z]\w+) \(?(\d{4})\b"
    for page in (ROOT / "docs").rglob("*.md"):
        cited = re.findall(citation, " ".join(page.read_text("utf-8").split()))
        assert set(cited) - set(entries) == set(), page.name


def test_every_key_and_function_is_documented():
    modules = [schema, *filter(inspect.ismodule, vars(schema).values())]
    sections = [x for module in modules for x in vars(module).values() if isinstance(x, type)]
    keys = {key for x in sections if issubclass(x, schema.SpecSection) for key in x.written_keys()}
    assert keys - names_in("spec", "observations", "figures") == set()
    assert set(LIBRARY) - names_in("formulas") == set()
