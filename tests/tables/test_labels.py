"""Labels keep their identity in every reader: 5.1 is not 5.10, and garbled ones are named."""

import openpyxl
import pandas as pd
import pytest

import ispm
from ispm.tables.files import as_saved, read_file
from ispm.tables.reading import read_sheet
from tests.support import NO_STOCK, edit, write_spec, write_tables

CATCHES = {"5.1": 1.0, "5.2": 2.0, "5.10": 4.0}
SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2001 }}
length = {{ edges = [60, 70] }}
area = AREAS

[tables]
x = "x.csv"

[outputs]
x = {{ value = "x", totals = false }}
{NO_STOCK}"""


def evaluate(folder, areas, rows, **options):
    spec = write_spec(folder, SPEC.replace("AREAS", areas))
    (spec / "x.csv").write_bytes(b"area,value\n" + rows)
    (spec / "areas.csv").write_bytes(b"area,size\n" + rows)
    return ispm.evaluate(spec, **options)


def by_area(rows, column):
    return dict(zip(rows["area"].map(str), rows[column], strict=True))


def landings(areas=CATCHES, column="area"):
    return pd.DataFrame({"date": "2020-03-14", column: list(areas), "catch": list(areas.values())})


@pytest.mark.parametrize("areas", ['[5.1, 5.2, "5.10"]', '{ file = "areas.csv", distinct = true }'])
def test_a_spec_keeps_them_apart(tmp_path, areas):
    evaluate(tmp_path, areas, b"5.10,4\n5.1,1\n5.2,2\n", out=tmp_path / "run")
    assert by_area(ispm.load(tmp_path / "run").series, "estimate") == CATCHES


def test_a_spec_with_one_label_takes_either_spelling_but_not_both(tmp_path):
    fit = evaluate(tmp_path, "[5.1, 5.2]", b"5.10,1\n5.20,2\n")
    assert by_area(fit.series, "estimate") == {"5.1": 1, "5.2": 2}
    with pytest.raises(ispm.InputError, match=r"it has 5\.1, 5\.10, but the model has one label"):
        evaluate(tmp_path, "[5.1, 5.2]", b"5.10,4\n5.1,1\n5.2,2\n")
    with pytest.raises(ispm.InputError, match="in quotes"):
        evaluate(tmp_path, "[5.1, 5.10]", b"5.1,1\n")


@pytest.mark.parametrize(
    "overrides",
    [
        {"outputs.x.value": "x * (area == 5.10)"},
        {"tables.y": {"file": "x.csv", "rename": {"area": "note"}, "at": {"area": 5.10}}},
        {"axes.zone": {"of": "area", "groups": {"east": [5.10]}}},
        {"tables.x.only.area": 5.10},
    ],
)
def test_a_number_without_quotes_may_not_stand_for_either(tmp_path, overrides):
    with pytest.raises(ispm.InputError, match=r"number 5\.1 could be .* in quotes"):
        evaluate(tmp_path, '[5.1, "5.10"]', b"5.10,4\n5.1,1\n", overrides=overrides)


def test_prepare_keeps_them_apart():
    def catches(rows, **overrides):
        result = ispm.prepare(data={"landings": rows}, overrides=overrides)
        return by_area(result.tables["catch"], "catch")

    assert catches(landings()) == CATCHES
    for label, catch in CATCHES.items():
        assert catches(landings(), landings={"only": {"area": label}}) == {label: catch}
    with pytest.raises(ispm.InputError, match=r"the number 5\.1 could be either"):
        catches(landings(), landings={"only": {"area": 5.10}})
    padded = landings({"5.10": 4.0, "5.25": 2.0})
    assert catches(padded, landings={"only": {"area": 5.10}}) == {"5.10": 4}


def test_two_tables_may_write_one_number_differently_unless_one_has_both():
    def catches(blocks, rows):
        areas = pd.DataFrame({"block": blocks, "area": list("abc")[: len(blocks)]})
        result = ispm.prepare(data={"areas": areas, "landings": landings(rows, "block")})
        return list(result.tables["catch"]["catch"])

    assert catches(["28.5", "28.75"], {"28.50": 1, "28.75": 2}) == [1, 2]
    assert catches(["5.1", "5.10"], {"5.10": 4}) == [0, 4]


def depletion(areas):
    """Catch rates that fall in a straight line, from a stock of a known size in each area."""
    rows = [
        {"area": area, "catch": 100 * size * 0.9**day, "effort": 1}
        for area, size in areas.items()
        for day in range(5)
    ]
    return pd.DataFrame(rows)


def test_an_analysis_keeps_them_apart():
    estimates = ispm.analyse("leslie", depletion(CATCHES), overrides={"by": "area"}).estimates
    sizes = by_area(estimates[estimates["estimate"] > 999], "estimate")
    assert sizes == pytest.approx({area: 1000 * size for area, size in CATCHES.items()})


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["0.50", "0.75"], [0.5, 0.75]),
        (["28.50", "29.25"], [28.5, 29.25]),
        (["01", "2.0"], [1, 2]),
        (["5.10", "5.11"], ["5.10", 5.11]),
        (["5.20", "5.3"], ["5.20", 5.3]),
    ],
)
def test_final_zeros_are_kept_only_in_what_may_be_codes(written, expected):
    areas = dict.fromkeys(written, 1.0)
    prepared = ispm.prepare(data={"landings": landings(areas)}).tables["catch"]
    estimates = ispm.analyse("leslie", depletion(areas), overrides={"by": "area"}).estimates
    assert list(prepared["area"]) == list(estimates["area"].unique()) == expected


def test_a_setting_may_name_a_padded_label_in_quotes_or_not():
    rows = pd.DataFrame({"length": [80, 100] * 2, "depth": ["0.50"] * 2 + ["0.75"] * 2})
    rows = rows.assign(n_examined=20, n_mature=[5, 15, 10, 18])
    for label in (0.5, "0.50"):
        result = ispm.analyse("maturity", rows, overrides={"reference.depth": label})
        assert result.estimates["estimate"].iloc[0] == pytest.approx(90)


def test_a_code_keeps_its_final_zero_when_its_twin_is_left_out():
    rows = landings({"5.2": 1, "5.20": 2})
    result = ispm.prepare(data={"landings": rows}, overrides={"landings.only.area": "5.20"})
    assert by_area(result.tables["catch"], "catch") == {"5.20": 2}


def test_a_workbook_keeps_them_apart_as_it_shows_them(tmp_path):
    book = openpyxl.Workbook()
    for row in [["area", "value"], [5.1, 1.5], [5.1, 2.5], ["5.20", 3], [5.2, 4]]:
        book.active.append(row)
    book.active["A3"].number_format = "0.00"
    book.save(tmp_path / "x.xlsx")
    file = read_file(tmp_path / "x.xlsx")
    (tmp_path / "saved.xlsx").write_bytes(as_saved({"x.xlsx": file})["x.xlsx"])
    for copy in (file, read_file(tmp_path / "saved.xlsx")):
        assert read_sheet(copy).labels("area") == [5.1, "5.10", "5.20", 5.2]


def codes(result):
    return [warning.code for warning in result.summary["warnings"]]


@pytest.mark.parametrize(
    "rows",
    [
        "Räfsö,1\n".encode() + "Côte,2\n".encode("cp1252"),
        "Łeba,1\nUstka,2\n".encode("cp1250"),
        "Мурманск,1\nUstka,2\n".encode("cp1251"),
    ],
)
def test_garbled_labels_are_warned_of_in_every_reader(tmp_path, rows):
    fit = evaluate(tmp_path, '{ file = "areas.csv", distinct = true }', rows)
    [warning] = (x for x in fit.summary["warnings"] if x.code == "garbled_labels")
    assert warning.place.endswith("areas.csv, row 2, column 'area'")
    file = tmp_path / "landings.csv"
    for heading, expected in ((b"area", ["garbled_labels"]), (b"skipper", [])):
        file.write_bytes(heading + b",catch,date\n" + rows.replace(b"\n", b",2020-03-14\n"))
        assert codes(ispm.prepare(data={"landings": file})) == expected


def test_labels_in_western_languages_draw_no_warning(tmp_path):
    names = ["Räfsö", "SÃO JOÃO", "ÂNCORA", "Ålesund", "Þórshöfn", "Côte d\u2019Azur", "A Coruña"]
    file = tmp_path / "x.csv"
    landings(dict.fromkeys(names, 1)).to_csv(file, index=False, encoding="cp1252")
    result = ispm.prepare(data={"landings": file})
    assert (list(result.tables["catch"]["area"]), codes(result)) == (names, [])


def test_an_axis_from_a_file_drops_final_zeros_that_are_only_padding(line):
    edit(line / "model.toml", 'area = ["north", "south"]', 'area = { file = "areas.csv" }')
    points = (line / "points.csv").read_text().replace("north", "0.50").replace("south", "0.75")
    write_tables(line, areas="area\n0.50\n0.75\n", points=points)
    assert ispm.evaluate(line).observations["area"].unique().tolist() == [0.5, 0.75]
