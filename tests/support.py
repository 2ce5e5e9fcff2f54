"""Helpers to write specs and read results, and two small models that many tests share.

Models that differ only in their numbers share compiled code, so a test that changes values
rather than formulas or shapes costs almost nothing.
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from ispm.cli import app
from ispm.fields.axes import in_order
from ispm.runs.runtime import choose_devices
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document

ROOT = Path(__file__).parent.parent

YEARS = list(range(2001, 2007))
AREAS = ["north", "south"]
LENGTHS = [60, 70, 80, 90, 100]


def table(values, column="value", **labels):
    """A long table of an array, whose dimensions are the labelled axes in the order given."""
    index = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    cells = np.broadcast_to(values, [len(x) for x in labels.values()]).ravel()
    return pd.DataFrame({column: cells}, index).reset_index()


def write_tables(folder, **tables):
    """Write each table, given as text or as a data frame, to NAME.csv."""
    for name, content in tables.items():
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (folder / f"{name}.csv").write_text(text.replace(os.linesep, "\n"), "utf-8", newline="")


def write_spec(folder, text, **tables):
    """Write model.toml and its tables, and return their folder."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.toml").write_text(text, encoding="utf-8", newline="")
    write_tables(folder, **tables)
    return folder


def edit(file, old, new):
    """Replace the first occurrence of some text, which must be there."""
    text = file.read_text(encoding="utf-8")
    assert old in text, f"{old!r} is not in {file}"
    file.write_text(text.replace(old, new, 1), encoding="utf-8", newline="")


def problem_of(spec, overrides=None):
    document = load_document(find_spec(spec), None, list((overrides or {}).items()))
    model = build_model(document)
    return model.problem(model.calls(choose_devices("cpu")))


def command(*arguments):
    """Run `ispm` in this process. An exception that would give a traceback is raised."""
    return CliRunner().invoke(app, [str(x) for x in arguments], catch_exceptions=False)


def run_r(script, folder):
    """Without R the test is skipped, except in CI."""
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("R is not installed")
    ran = subprocess.run(["Rscript", "-"], input=script, cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def select(rows, **labels):
    for axis, label in labels.items():
        rows = rows[rows[axis].isin(label if isinstance(label, list) else [label])]
    return rows


def output(fit, quantity, column="estimate", **labels):
    """An output at some labels, as an array over its other axes: year, step, fleet, area, ..."""
    rows = select(fit.series, quantity=quantity, **labels)
    assert len(rows), f"there is no {quantity} at {labels}"
    axes = in_order(rows.columns[1 : rows.columns.get_loc("estimate")])
    sizes = [rows[axis].nunique() for axis in axes]
    return rows[column].to_numpy(float).reshape([size for size in sizes if size > 1])


def parameter(fit, name, column="estimate"):
    return fit.parameters.loc[fit.parameters["parameter"] == name, column].to_numpy()


def observed(fit, name, column="predicted"):
    return fit.observations.loc[fit.observations["observation"] == name, column].to_numpy(float)


def differences(function, x, step=1e-4):
    """Central differences of the fourth order, with a row for each element of x."""
    return np.array(
        [
            (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
            / (12 * step)
            for h in step * np.eye(len(x))
        ]
    )


SMALL = """
format = 1
title = "A small fishery"

[axes]
year = { first = 2001, last = 2006 }
area = ["north", "south"]
length = { first = 60, width = 10, bins = 5, unit = "mm" }

[tables]
catch = "catch.csv"
growth = { file = "growth.csv", default = 0 }
weight = "weight.csv"

[parameters]
R = { by = ["area"], start = 1e5, scale = "log" }
M = { start = 0.3, bounds = [0.05, 1] }
l50 = { start = 75, bounds = [60, 100] }
move = { start = 0.2, scale = "logit" }

[quantities]
recruits = "R"
selectivity = "logistic(length.mid, l50, l50 + 15)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"

[[events]]
name = "migration"
kind = "movement"
share = "move"

[fleets.pots]
driven_by = "catch"

[observations.cpue]
kind = "index"
data = "cpue.csv"
catchability = { solved_by = ["area"] }

[observations.sizes]
kind = "lengths"
data = "sizes.csv"

[outputs]
biomass = { unit = "kg" }
recruits = {}
"""

FAR_STARTS = {
    "parameters.R.start": 3e5,
    "parameters.M.start": 0.15,
    "parameters.l50.start": 88,
    "parameters.move.start": 0.05,
}

GROWTH = """length,to_length,value
60,60,0.2
60,70,0.6
60,80,0.2
70,70,0.3
70,80,0.6
70,90,0.1
80,80,0.5
80,90,0.5
90,90,0.7
90,100,0.3
100,100,1
"""


def write_small(folder):
    """Two areas fished by one fleet. The observations are placeholders to simulate over."""
    catch = 1000 * np.array([[40, 5], [50, 6], [45, 7], [10, 40], [8, 45], [6, 30]])
    rows = {"year": YEARS, "area": AREAS}
    return write_spec(
        folder,
        SMALL,
        catch=table(catch, **rows),
        growth=GROWTH,
        weight=table([0.25, 0.4, 0.55, 0.75, 1.0], length=LENGTHS),
        cpue=table(1.5, **rows).assign(cv=0.02),
        sizes=table(1000, **rows, length=LENGTHS),
    )


NO_STOCK = """
[[events]]
name = "deaths"
kind = "mortality"
natural = 0.2

[initial]
numbers = 1
"""

LINE = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2006 }}
area = ["north", "south"]
length = {{ edges = [60, 70] }}

[parameters]
a = {{ start = 1 }}
b = {{ start = 0.5 }}

[quantities]
trend = "a + b * (year - 2001)"

[observations.points]
kind = "index"
data = "points.csv"
predicted = "trend"
distribution = "normal"
catchability = 1

[outputs]
trend = "trend"
growth = "a * exp(b)"
{NO_STOCK}"""

LINE_X = np.repeat(np.arange(6.0), 2)
LINE_Y = np.array([2.1, 1.7, 2.2, 2.6, 2.4, 2.9, 3.1, 2.7, 3.0, 3.6, 3.7, 3.3])
LINE_SD = np.tile([0.2, 0.4], 6)


def write_line(folder):
    """A weighted regression, which compiles at once and has answers in closed form."""
    points = table(LINE_Y.reshape(6, 2), year=YEARS, area=AREAS).assign(sd=LINE_SD)
    return write_spec(folder, LINE, points=points)


def least_squares(x=LINE_X, y=LINE_Y, sd=LINE_SD):
    """The line's intercept and slope, and their covariance."""
    design = np.column_stack([np.ones_like(x), x]) / sd[:, None]
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ (y / sd), covariance


def cut(folder, to, last, *names):
    """Copy a spec's folder, leaving the years after `last` out of some of its tables."""
    shutil.copytree(folder, to)
    for name in names:
        rows = pd.read_csv(folder / f"{name}.csv")
        write_tables(to, **{name: rows[rows["year"] <= last]})
    return to
