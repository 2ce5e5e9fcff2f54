"""Bad input exits 2 before anything is compiled, and says where the fault is and how to fix it."""

import jax
import pytest

from tests.support import command, edit

# The file, the text to replace, its replacement, and what the message must hold.
CASES = {
    "misspelt key": (
        ("model.toml", "bounds = [0.05", "bonds = [0.05"),
        ["key 'parameters.M.bonds'", "Did you mean 'bounds'?"],
    ),
    "misspelt section": (
        ("model.toml", "[outputs]", "[output]"),
        ["key 'output'", "Did you mean 'outputs'?"],
    ),
    "misspelt key of an event": (
        ("model.toml", 'share = "move"', 'shares = "move"'),
        ["key 'events.migration.shares'", "Did you mean 'share'?"],
    ),
    "misspelt name": (
        ("model.toml", "l50 + 15", "l5O + 15"),
        ["key 'quantities.selectivity'", "'l5O' is not defined", "Add it"],
    ),
    "misspelt area": (
        ("catch.csv", "2002,north", "2002,nroth"),
        ["row 4, column 'area'", "Did you mean 'north'?"],
    ),
    "misspelt area in data": (
        ("cpue.csv", "2001,south", "2001,sooth"),
        ["row 3, column 'area'", "Did you mean 'south'?"],
    ),
    "misspelt heading": (("cpue.csv", "area", "aera"), ["column 'aera'", "Spell it"]),
    "text in a number": (
        ("catch.csv", "50000", "50 t"),
        ["row 4, column 'value'", "'50 t' is not a number", "Write digits"],
    ),
    "text in a cv": (
        ("cpue.csv", "0.02", "2%"),
        ["row 2, column 'cv'", "not a number", "Write digits"],
    ),
    "duplicated row": (
        ("catch.csv", "2001,south,5000\n", "2001,south,5000\n" * 2),
        ["row 4", "duplicates or overlaps row 3", "Keep one"],
    ),
    "duplicated observation": (
        ("cpue.csv", "2001,south", "2001,north"),
        ["row 3", "duplicates or overlaps row 2", "Keep one"],
    ),
    "duplicated bin": (
        ("sizes.csv", "2001,north,70", "2001,north,60"),
        ["row 3", "duplicates or overlaps row 2", "Keep one"],
    ),
    "negative catch": (
        ("catch.csv", "50000", "-50000"),
        ["row 4, column 'value'", "-50000", "cannot be negative"],
    ),
    "negative count": (
        ("sizes.csv", "70,1000", "70,-1"),
        ["row 3, column 'value'", "negative", "Give a count"],
    ),
    "zero index": (("cpue.csv", "1.5", "0"), ["row 2, column 'value'", "Delete the row"]),
    "zero cv": (("cpue.csv", "0.02", "0"), ["row 2, column 'cv'", "should be above 0"]),
    "missing row": (
        ("catch.csv", "2003,south,7000\n", ""),
        ["year 2003, area south is missing", "Add it", "'default'"],
    ),
    "blank cell": (
        ("weight.csv", "0.55", ""),
        ["row 4, column 'value'", "missing", "Fill it in"],
    ),
    "missing bin": (("sizes.csv", "2001,north,70,1000\n", ""), ["row 2", "length 70", "Give 0"]),
    "stray comma": (("catch.csv", "50000", "50,000"), ["row 4", "stray or missing comma"]),
    "growth row sums to 0.9": (
        ("growth.csv", "70,80,0.6", "70,80,0.5"),
        ["rows 5 to 7", "is 0.9 for length 70", "It should be 1"],
    ),
    "circular formula": (
        ("model.toml", 'recruits = "R"', 'recruits = "R * boost"\nboost = "recruits / 2"'),
        ["key 'quantities.recruits'", "recruits -> boost -> recruits", "Define one"],
    ),
    "stock read too early": (
        ("model.toml", '"R"', '"R + sum(after(moult), over = length)"'),
        ["key 'events.settling'", "circular", "read the stock earlier"],
    ),
    "start outside its bounds": (
        ("model.toml", "start = 0.3", "start = 3"),
        ["key 'parameters.M.start'", "outside its bounds, 0.05 to 1", "Move the start"],
    ),
    "unused parameter": (
        ("model.toml", "[parameters]", "[parameters]\nspare = { start = 1 }"),
        ["key 'parameters.spare'", "nothing uses it", "drop it"],
    ),
    "missing file": (
        ("model.toml", '"weight.csv"', '"weights.csv"'),
        ["key 'tables.weight.file'", "weights.csv", "relative to"],
    ),
    "broken TOML": (("model.toml", '"R"', "R"), ["not valid TOML", "line", "need quotes"]),
}


@pytest.mark.parametrize("case", CASES)
def test_refused_before_compiling(small, compiling, case):
    (file, old, new), phrases = CASES[case]
    edit(small / file, old, new)
    checked, fitted = command("check", small), command("fit", small, "--out", small / "run")
    assert checked.exit_code == fitted.exit_code == 2
    assert checked.stderr == fitted.stderr
    for phrase in (str(small / file), *phrases):
        assert phrase in fitted.stderr
    assert not compiling
    assert not (small / "run").exists()


def test_compiling_would_be_noticed(compiling):
    jax.jit(lambda x: x + 1)(1.0)
    assert compiling


@pytest.mark.parametrize("verb", ["check", "evaluate", "fit", "simulate --seed 1"])
@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        (["--device", "tpu"], "Use one of: cpu, gpu"),
        (["--set", "parameters.M.start"], "write KEY=VALUE"),
        (["--data", "nowhere"], "nowhere"),
    ],
)
def test_bad_options(small, monkeypatch, verb, options, phrase):
    monkeypatch.chdir(small)
    ran = command(*verb.split(), small, *options)
    assert ran.exit_code == 2
    assert phrase in ran.stderr
    assert not (small / "fits").exists()


def test_no_such_spec():
    ran = command("check", "wrl8area")
    assert ran.exit_code == 2
    assert "Did you mean 'wrl_8area'?" in ran.stderr
