"""An option that cannot be imported is refused by name, and a malformed file by its line."""

import random
import re
import tomllib

import pytest

from ispm.errors import InputError
from ispm.importers.gmacs.assessment import read_assessment
from ispm.importers.gmacs.files import read_run
from tests.importers.gmacs_runs import (
    RESULTS,
    copy_run,
    line_of,
    mutated,
    set_token,
    token_lines,
    write_lines,
)

MATTHEW = "st_matthew_blue_king"


@pytest.fixture
def matthew(shared, tmp_path):
    return copy_run(shared, MATTHEW, tmp_path / "run", RESULTS)


@pytest.fixture(scope="module")
def sound(shared):
    return read_run(shared / "gmacs" / MATTHEW)


def refusal(folder):
    with pytest.raises(InputError) as raised:
        read_run(folder)
    return raised.value


def replace_token(file, line, after, text):
    """Replace the token that is so many after the start of a line, and return its place."""
    spots = [
        (number, position)
        for number, words in enumerate(token_lines(file), start=1)
        for position in range(1, len(words) + 1)
        if number >= line
    ]
    set_token(file, *spots[after], text)
    return f"{file.name}, line {spots[after][0]}"


def lines_of(run):
    """The lines from which the tests count, by file."""
    control = run.control
    fleet = run.dimensions.fleets[0]
    places = {
        "state": control.settings.places["initial_state"],
        "growth": control.growth["male"].place,
        "moult": control.growth["male"].moult[0].place,
        "M": control.mortality["male", "mature"].place,
        "M row": control.mortality["male", "mature"].base.place,
        "curves": control.selectivity[fleet, "male"].place,
        "selectivity": control.selectivity[fleet, "male"].parameters[0].place,
        "retention": control.retention[fleet, "male"].place,
        "splices": control.sizes[0].place,
        "Rbar": control.leading["log_Rbar"].place,
    }
    return {name: ("sm24.ctl", line_of(place)) for name, place in places.items()} | {
        "starter": ("gmacs.dat", 1),
        "data": ("sm24.dat", 1),
        "catch": ("sm24.dat", run.data.catches["line"].iloc[0]),
        "index": ("sm24.dat", run.data.indices["line"].iloc[0]),
        "control": ("sm24.ctl", 1),
        "projection": ("sm24.prj", 1),
    }


@pytest.mark.parametrize(
    ("start", "after", "text", "name"),
    [
        ("starter", 13, "2", "a retrospective peel"),
        ("data", -2, "1", "environmental covariates"),
        ("index", 4, "0", "undetermined sex"),
        ("state", 0, "1", "code 1 for the initial state"),
        ("state", 3, "2", "a stock-recruit curve"),
        ("growth", 0, "6", "code 6 for the kind of growth matrix"),
        ("growth", 3, "3", "code 3 for the kind of moult probability"),
        ("moult", 9, "1", "a covariate on parameter 1 of the moulting"),
        ("moult", 11, "2", "deviations in parameter 1 of the moulting"),
        ("M", 1, "1", "a spline in M"),
        ("M", 9, "1", "deviations in M"),
        ("curves", 0, "9", "code 9 for the type of the selectivity"),
        ("retention", 15, "1", "an estimated maximum retention"),
        ("projection", 20, "5", "code 5 for the tier"),
    ],
)
def test_an_unsupported_option_is_refused_by_name(matthew, sound, start, after, text, name):
    file, line = lines_of(sound)[start]
    place = replace_token(matthew / file, line, after, text)
    error = refusal(matthew)
    assert (error.code, error.place) == ("unsupported", place)
    assert name in error.problem


@pytest.mark.parametrize(
    ("start", "after", "text", "problem"),
    [
        ("starter", 1, "other.ctl", "the control file 'other.ctl' is not in the folder"),
        ("data", 1, "1000000000", "expected the last year"),
        ("data", 7, "1e9", "expected the number of length classes"),
        ("data", -1, "999", "expected the end marker"),
        ("catch", 0, "1900", "expected the year in a row of catch table 1"),
        ("catch", 1, "6", "expected the season"),
        ("catch", 2, "9", "expected the fleet"),
        ("catch", 3, "2", "has females, but the model has one sex"),
        ("catch", 4, "1,5", "but found '1,5'"),
        ("index", 0, "3", "expected the id"),
        ("index", 5, "2", "the model has no such state"),
        ("control", 0, "2000000000", "the number of block groups is 2,000,000,000"),
        ("Rbar", 1, "99", "is not below the upper"),
        ("M", 4, "1", "expected the earlier row that M of males copies"),
        ("M", 5, "40", "expected the block group of M"),
        ("curves", 0, "-1", "expected the type of the selectivity"),
        ("selectivity", 0, "-0.5", "expected a start above 0"),
        ("splices", 1, "1", "not the same years"),
        ("splices", 2, "1", "not next to each other"),
        ("projection", 7, "2030", "expected the last year for averaging recruitment"),
    ],
)
def test_a_malformed_file_is_refused_at_its_line(matthew, sound, start, after, text, problem):
    file, line = lines_of(sound)[start]
    place = replace_token(matthew / file, line, after, text)
    if start == "splices" and after == 2:  # There is then one row of dispersion fewer.
        lines = token_lines(matthew / file)
        lines[line_of(sound.control.dispersion[3].place) - 1] = []
        write_lines(matthew / file, lines)
    error = refusal(matthew)
    assert error.place == place
    assert problem in error.problem


def test_the_fault_is_that_of_the_layout_which_got_furthest(shared, tmp_path):
    folder = copy_run(shared, "bristol_bay_red_king", tmp_path, RESULTS)
    place = replace_token(folder / "bbrkc_25f.ctl", 1, -2, "heavy")
    error = refusal(folder)
    assert (error.place, "penalty 13" in error.problem) == (place, True)
    assert "those of GMACS 2.20.32" in error.fix


def test_a_folder_without_a_run_is_refused(matthew):
    assert refusal(matthew / "absent").code == refusal(matthew / "sm24.dat").code == "unreadable"
    (matthew / "gmacs.dat").unlink()
    (matthew / "sm23.ctl").write_text("")
    assert "sm23.ctl, sm24.ctl" in refusal(matthew).problem
    (matthew / "sm24.ctl").unlink()
    assert "but the file ends" in refusal(matthew).problem
    (matthew / "sm23.ctl").unlink()
    assert "no control file" in refusal(matthew).problem


def test_a_slip_anywhere_is_translated_or_refused_in_its_file(matthew):
    rng = random.Random(1)
    files = {file: token_lines(file) for file in sorted(matthew.iterdir())}
    places = []
    for file in rng.choices(list(files), weights=[1, 8, 4, 1], k=60):
        write_lines(file, mutated(files[file], rng))
        try:
            for text in read_assessment(matthew).translation.texts.values():
                tomllib.loads(text)
        except InputError as error:
            places.append(error.place)
        write_lines(file, files[file])
    assert 20 < len(places) < 50
    assert all(re.fullmatch(r"\w+\.(dat|ctl|prj)(, line \d+)?", place) for place in places)
