"""Tables in any form give the same model and the same analysis, and survive being saved."""

import shutil

import jax
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import ispm
from ispm.api.inputs import model_of, opened
from ispm.spec.document.toml_files import parse_toml
from tests.support import ROOT, edit, write_tables

NAMES = ("catch", "growth", "weight", "cpue", "sizes")


def numbers(spec, data=None, overrides=()):
    return jax.tree.leaves(model_of(opened(spec), data, overrides, None).arguments)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other)


def frames(folder):
    return {x: pd.read_csv(folder / f"{x}.csv") for x in NAMES}


def test_the_example_as_a_continental_r_user_might_save_it(tmp_path):
    folder = ispm.init(out=tmp_path / "example")
    for file in folder.glob("data/*.csv"):
        rows = pd.read_csv(file)
        rows = rows.replace({"female": "F", "male": "m", "inshore": " InShore"})
        if "year" in rows:
            rows["year"] = [f"{x}/{(x + 1) % 100:02}" for x in rows["year"]]
        rows["notes"] = "vérifié"
        rows.columns = [f"X{x}" if x.isdigit() else x.title().replace("_", ".") for x in rows]
        rows.index += 1
        text = "Données\r\n\r\n" + rows.to_csv(sep=";", decimal=",", lineterminator="\r\n")
        file.write_bytes(text.encode("cp1252"))
    assert_same(numbers(folder), numbers("example"))
    # Simulating rewrites the tables, under the headings that they had.
    drawn, clean = (ispm.simulate(x, seed=1) for x in (folder, "example"))
    assert_same(numbers(drawn), numbers(clean))


def test_a_spec_in_any_encoding(small):
    expected, spec = numbers(small), small / "model.toml"
    text = spec.read_text().replace("format = 1", "format\xa0= 1 # é").replace("\n", "\r")
    for encoding in ("utf-16", "cp1252", "utf-8-sig"):
        spec.write_bytes(text.encode(encoding))
        assert_same(numbers(small), expected)


def test_a_workbook_through_a_run_and_a_simulation(small, tmp_path, simulation):
    expected = numbers(small)
    with pd.ExcelWriter(small / "all.xlsx") as book:
        for name, rows in {**frames(small), "private": pd.DataFrame({"secret": [1]})}.items():
            rows.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
    edit(small / "model.toml", '"growth.csv"', '"all.xlsx", sheet = "Growth"')
    for name in NAMES:
        (small / f"{name}.csv").unlink()
        if name != "growth":
            edit(small / "model.toml", f"{name}.csv", f"all.xlsx#{name}")
    assert_same(numbers(small), expected)
    ispm.evaluate(small, out=tmp_path / "run")
    assert_same(numbers(tmp_path / "run", data=small), expected)
    assert not any(
        b"secret" in x.content for x in ispm.load(tmp_path / "run").document.files.values()
    )
    ispm.simulate(tmp_path / "run", seed=1, out=tmp_path / "drawn")
    assert_same(numbers(tmp_path / "drawn"), numbers(simulation))
    assert_same(numbers(small, data=tmp_path / "drawn"), numbers(simulation))


def test_data_frames_in_place_of_a_specs_files(small, tmp_path):
    expected, tables = numbers(small), frames(small)
    for name in ("catch", "cpue"):
        (small / f"{name}.csv").unlink()
    data = {"catch": tables["catch"], "cpue.csv": tables["cpue"]}
    overrides = {"tables.catch": tables["catch"], "observations.cpue.data.file": tables["cpue"]}
    assert_same(numbers(small, data), expected)
    assert_same(numbers(small, overrides=overrides), expected)
    ispm.evaluate(small, overrides=overrides, out=tmp_path / "run")
    assert_same(numbers(tmp_path / "run"), expected)
    with pytest.raises(ispm.InputError, match="Did you mean 'catch'"):
        ispm.check(small, data={"cach": tables["catch"]})
    with pytest.raises(ispm.InputError, match="the data frame of cpue, row 2, column 'value'"):
        ispm.check(small, data={**data, "cpue": tables["cpue"].assign(value=-1)})


def test_no_table_of_a_run_holds_a_spreadsheet_formula(line):
    for name in ("model.toml", "points.csv"):
        (line / name).write_text((line / name).read_text().replace("north", "=1+1"))
    ispm.evaluate(line, out=line / "run")
    drawn = ispm.simulate(line, seed=1, out=line / "drawn")
    written = [x for x in line.glob("*/**/*.csv") if "=1+1" in x.read_text()]
    assert {"observations.csv", "points.csv"} <= {file.name for file in written}
    for file in written:
        assert not any(str(x).startswith("=") for x in pd.read_csv(file, header=None).values.flat)
    assert_same(numbers(line / "drawn"), numbers(drawn))


def test_simulated_frames_keep_their_label(small, simulation):
    assert ispm.check(small, data=simulation.tables).simulated


def test_an_update_from_a_data_frame(line, line_fit):
    rows = pd.read_csv(line / "points.csv")
    longer = pd.concat([rows, rows.tail(2).assign(year=2007)])
    assert len(ispm.update(line_fit, data={"points": longer}).observations) == 14


def test_a_run_given_new_data_keeps_the_tables_that_were_beside_its_spec(small, tmp_path):
    new = shutil.copytree(small, tmp_path / "new")
    edit(small / "model.toml", '"weight.csv"', '"./weight.csv"')
    ispm.evaluate(small, out=tmp_path / "run")
    (new / "weight.csv").unlink()
    edit(new / "catch.csv", "50000", "51000")
    assert_same(numbers(tmp_path / "run", data=new), numbers(small, data=new))


def test_an_unknown_column_of_words_changes_nothing(small):
    tables = {name: x.rename(columns={"value": "kg"}) for name, x in frames(small).items()}
    write_tables(small, **tables)
    expected = numbers(small)
    write_tables(small, **{name: x.assign(source="log") for name, x in tables.items()})
    assert_same(numbers(small), expected)


@pytest.mark.parametrize(
    ("file", "changes", "places"),
    [
        (
            "cpue.csv",
            {
                "2001,north": "2001,nroth",
                "2002,south,1.5": "2002,south,-1",
                "2003,south": "2003,north",
            }
            | {"2005,north,1.5,0.02": "2005,north,?,2%"},
            [
                "2, column 'area'",
                "5, column 'value'",
                "7:",
                "10, column 'value'",
                "10, column 'cv'",
            ],
        ),
        (
            "catch.csv",
            {"2001,north": "20O1,nroth", "45000": "45 t", "2006,south": "2006,north"},
            ["2, column 'year'", "2, column 'area'", "6, column 'value'", "13:"],
        ),
        (
            "sizes.csv",
            {"70,1000": "70,x", "2001,south,60,1000": "2001,south,60,-1"},
            ["3, column 'value'", "7, column 'value'"],
        ),
    ],
)
def test_a_files_faults_come_together(small, file, changes, places):
    for old, new in changes.items():
        edit(small / file, old, new)
    with pytest.raises(ispm.InputError) as fault:
        ispm.check(small)
    for line, place in zip(str(fault.value).splitlines(), places, strict=True):
        assert line.startswith(f"{small / file}, row {place}")


def test_an_analysis_reads_the_same_forms(tmp_path):
    (file,) = (ROOT / "examples" / "leslie").glob("*.csv")
    rows = pd.read_csv(file)
    both = pd.concat(
        [rows.assign(sex="female", zone="North"), rows.assign(sex="male", zone="North")]
    )
    expected = ispm.analyse("leslie", both, overrides={"by": ["zone", "sex"]}).estimates
    messy = both.replace({"female": "F", "male": "M"}).reset_index(drop=True)
    messy.loc[3, "zone"] = "north "
    messy.rename(columns=str.upper).to_excel(tmp_path / "x.xlsx")
    found = ispm.analyse("leslie", tmp_path / "x.xlsx", overrides={"by": ["zone", "sex"]})
    assert_frame_equal(found.estimates, expected)
    bad = rows.astype(object)
    bad.loc[0, "catch"] = bad.loc[1, "effort"] = "x"
    with pytest.raises(ispm.InputError, match=r"row 2, column 'catch'.*\n.*row 3, column 'effort'"):
        ispm.analyse("leslie", bad)


def test_labels_in_another_language_are_recoded(small):
    rows = pd.read_csv(small / "cpue.csv").replace({"north": "Norte", "south": "sul"})
    expected = numbers(small)
    write_tables(small, cpue=rows)
    source = {"file": "cpue.csv", "recode": {"area": {"norte": "north", "Sul": "south"}}}
    assert_same(numbers(small, overrides={"observations.cpue.data": source}), expected)

    rows = pd.read_csv(next((ROOT / "examples" / "leslie").glob("*.csv")))
    both = pd.concat([rows.assign(sex="Macho"), rows.assign(sex="Hembra", catch=1)])
    settings = {"recode.sex.Macho": "male", "only.sex": "male"}
    found = ispm.analyse("leslie", both, overrides=settings).estimates
    assert_frame_equal(found, ispm.analyse("leslie", rows).estimates)


def test_a_key_with_an_accent_is_explained(small):
    edit(small / "model.toml", "[fleets.pots]", "[fleets.crustáceos]")
    with pytest.raises(ispm.InputError, match="accent needs quotes"):
        ispm.check(small)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (r'x = "C:\data"', "Write a path with /"),
        (r'x = "C:\Users"', "Write a path with /"),
        (r"x = hex # C:\data", "need quotes"),
    ],
)
def test_advice_on_toml_follows_from_its_text(line, advice):
    with pytest.raises(ispm.InputError) as fault:
        parse_toml(line, "x.toml")
    assert advice in fault.value.fix
