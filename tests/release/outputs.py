"""Run each command on small simulated inputs, and describe the files that it writes."""

import re
import shlex
import shutil
from pathlib import Path

import h5netcdf
import pandas as pd
from typer.testing import CliRunner

from ispm.cli import app
from tests.release.comparison import HOME, ROOT, read_json

# What a release saves, for later versions to open.
SAVING = [
    "fit inputs --out run",
    "sensitivity run inputs/scenarios.toml --out run/sensitivity",
    "mcmc run --chains 2 --warmup 50 --draws 50 --out run/mcmc",
]

# Each starts from inputs/ and the saved run/, and is judged by what its last command writes.
# A release's record holds the lines that it ran, so this list is only for the next release.
COMMANDS = [
    "init from_records --out records && prepare records --out out",
    "evaluate inputs/standard_outputs.toml --out out",
    "simulate inputs --seed 1 --out out",
    "fit inputs --out out",
    "fit inputs/last_year.toml --out old && update old --data inputs --out out",
    "fit inputs/last_year.toml --out old && bridge old run --out out",
    "compare run run/sensitivity/high_M --out out",
    "residuals run --out out",
    "retro run --peels 1 --out out",
    "jitter run --runs 2 --out out",
    "profile run M --points 3 --out out",
    "reweight run --out out",
    "selftest run --replicates 3 --out out",
    "sensitivity run inputs/scenarios.toml --out out",
    "sensitivity run inputs/grid.toml --out out",
    "mcmc run --chains 2 --warmup 50 --draws 50 --out out",
    "assess inputs --peels 1 --jitters 1 --points 2 --out out",
    "refpoints run inputs/refpoints.toml --out out",
    "project run inputs/projection.toml --years 3 --draws 16 --out out",
    "advise run inputs/rule.toml --draws 16 --out out",
    "mse run inputs/mse.toml --years 3 --replicates 2 --out out",
    *(f"init {x.parent.name} --out out" for x in sorted(ROOT.glob("model_specs/*/model.toml"))),
    *(f"analyse {x.name} --example --out out" for x in sorted(ROOT.glob("examples/*/"))),
]

# In a long table these columns say what a row holds, so their values are as good as column names.
NAMING_COLUMNS = ("name", "quantity", "measure", "point", "curve", "component", "uncertainty")

# The keys within these are sentences, or the stages that happened to be timed.
OPEN_ENDED = ("reasons", "seconds")


def copy_project(release, folder):
    """Lay out the inputs and a release's saved run, as they lay when it was made."""
    shutil.copytree(HOME / "inputs", folder / "inputs")
    shutil.copytree(release / "saved", folder / "run")


def run(line):
    """Run a command in the current folder."""
    words = shlex.split(line)
    ran = CliRunner().invoke(app, words, catch_exceptions=False)
    # Chains this short do not mix, which gives the status 3 but all the files.
    allowed = (0, 3) if words[0] == "mcmc" else (0,)
    assert ran.exit_code in allowed, f"ispm {line}\n{ran.output}"


def run_and_describe(line):
    """Run commands that are joined by `&&`, and describe each file in the folder `out`."""
    commands = line.split(" && ")
    for command in commands:
        run(command)
    return describe_folder(Path("out"), commands[-1].split()[0])


def describe_folder(folder, command):
    files = {}
    for file in sorted(folder.rglob("*")):
        if not file.is_file() or file.name.startswith("."):
            continue
        name = file.relative_to(folder).as_posix()
        if command == "init" or name.startswith("example/"):
            # These are copies of bundled inputs. Their specs and plans must keep their names.
            if file.suffix == ".toml":
                files[name] = {}
        elif file.parent.name == "figures":
            # A figure's number is its place on the page, which moves when another is added.
            figure = files.setdefault(re.sub(r"figures/\d+_", "figures/*_", name), {})
            if file.suffix == ".csv":
                columns = [*figure.get("columns", ()), *pd.read_csv(file, nrows=0).columns]
                figure["columns"] = list(dict.fromkeys(columns))
        else:
            files[name] = describe_file(file)
    return files


def describe_file(file):
    if file.suffix == ".csv":
        # A simulation copies the tables that it does not draw, in whatever encoding they have.
        return describe_table(pd.read_csv(file, dtype=str, encoding_errors="replace"))
    if file.name == "summary.json":
        return describe_summary(read_json(file))
    if file.suffix == ".nc":
        with h5netcdf.File(file) as root:
            groups = {name: sorted(group.variables) for name, group in root.groups.items()}
            return {"attributes": sorted(root.attrs), "groups": groups}
    return {}


def describe_table(table):
    described = {"columns": list(table.columns)}
    for column in NAMING_COLUMNS:
        if column in table:
            described[f"values of {column}"] = list(table[column].dropna().unique())
    return described


def describe_summary(summary):
    """The type of each key, by its dotted path, in which `[]` is an item of a list."""
    keys = {}

    def visit(value, path):
        types = keys.setdefault(path, [])
        if value is not None and type_of(value) not in types:
            types.append(type_of(value))
        if isinstance(value, dict) and path.rpartition(".")[2] not in OPEN_ENDED:
            for key, item in value.items():
                visit(item, f"{path}.{key}")
        elif isinstance(value, list):
            for item in value:
                if isinstance(item, dict):
                    visit(item, f"{path}[]")

    for key, value in summary.items():
        visit(value, key)
    return keys


def type_of(value):
    if isinstance(value, list):
        return "list of text" if all(isinstance(x, str) for x in value) else "list"
    names = {bool: "boolean", int: "number", float: "number", str: "text", dict: "object"}
    return names[type(value)]
