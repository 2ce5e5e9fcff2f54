"""Each way of saving a table gives the clean file's cells, or a message that names the cause."""

import io
import random
import re
import zipfile
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ispm import InputError
from ispm.tables.dates import read_dates, with_dates
from ispm.tables.files import InputFile, frame_file, read_file
from ispm.tables.reading import read_sheet
from ispm.tables.text import decode
from ispm.tables.writing import frame_text

CLEAN = "year,area,value\n2009,Côte,1234.5\n2010,south,-0.25\n2011,south,7\n"
CELLS = [[2009, "Côte", 1234.5], [2010, "south", -0.25], [2011, "south", 7]]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(content):
    file = content
    if not isinstance(content, InputFile):
        file = InputFile("x.csv", content if isinstance(content, bytes) else content.encode())
    return read_sheet(file).spelt(())


def cells(sheet):
    assert sorted(sheet.columns) == ["area", "value", "year"]
    columns = sheet.numbers("year"), sheet.labels("area"), sheet.numbers("value")
    return [list(row) for row in zip(*columns, strict=True)]


def numbered(heading, numbers, separator=","):
    starts = [heading, *(f"{x}{separator}" for x in numbers)]
    return "\n".join(a + b.replace(",", separator) for a, b in zip(starts, LINES, strict=True))


FORMS = {
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "accents apart": CLEAN.replace("ô", "o\u0302"),
    "unseen characters": CLEAN.replace("south", "\xa0south\0") + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "Excel's Unicode text": CONTINENTAL.replace(";", "\t").encode("utf-16"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands points": CONTINENTAL.replace("1234", "1.234"),
    "thousands spaces": CONTINENTAL.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "a true minus sign": CLEAN.replace("-", "\u2212"),
    "a stated separator": "sep=;\n" + CONTINENTAL,
    "spaces and quotes": CLEAN.replace(",", ", ").replace("south", '"south"'),
    "a title": "Landings\n\n" + CLEAN,
    "a padded title": '"Landings, kg",,\n,,\n' + CLEAN,
    "a title with a comma": "Landings, kg\n" + CONTINENTAL,
    "export details": "Exported:,2024-01-31\nBy,the office\n" + CLEAN,
    "group names": ",Place,\n" + CLEAN,
    "comments": f'# a, b; "c\n{CLEAN}"# revised, twice",,\n',
    "empty rows and columns": "\n".join(f",{x},,\n,,,,," for x in LINES),
    "capitals": CLEAN.replace(LINES[0], " YEAR ,Area,VALUE "),
    "labels in two cases": CLEAN.replace("2011,south", "2011,South "),
    "a full stop after a label": CLEAN.replace("2011,south", "2011,south."),
    "write.csv": numbered('"",', ['"3"', '"1"', '"8"']),
    "write.csv twice": numbered('"X",', [1, 2, 3]),
    "write.table": numbered("", [1, 2, 3], "\t"),
    "to_csv": numbered(",", [0, 1, 2]),
    "seasons": CLEAN.replace("2009", "2009/10").replace("2010,", "2010-2011,"),
    "units": CLEAN.replace("value\n", "value\n,,kg\n"),
    "no units": CLEAN.replace("value\n", "value\n,-,-\n"),
    "units in brackets": CLEAN.replace("value\n", "value\nyyyy,-,(kg per lift)\n"),
    "footnotes": CLEAN + "\n* provisional,,\nSource: the office, 2012\n(3 rows affected)\n",
    "numbered footnotes": CLEAN + "1 Includes discards\na) 2011 revised,,\n3 rows selected.\n",
    "an underlined header": CLEAN.replace("value\n", "value\n----,----,-----\n"),
    "totals and a note": CLEAN + "Total,,1241.25\nNote: 2011 is provisional,,\n",
    "totals": CLEAN + "Total,,1241.25\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert cells(read(FORMS[form])) == CELLS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;value\n1;1,234\n2;5\n", [1.234, 5]),
        ("a;value\n0,5;97.500\n2;5\n", [97500, 5]),
        ("a;value\n0.5;97.500\n2;5\n", [97.5, 5]),
        ("a;value\n1;1.234.567\n2;5.000\n", [1234567, 5000]),
        ("a\tvalue\n1\t1.234\n2\t5\n", [1.234, 5]),
        ('a,value\n0.5,"1,234"\n2,5\n', [1234, 5]),
        ('a,value\n"1,2",1.234\n3,0.5\n', [1.234, 0.5]),
        ('a,value\n"1,2",1.234\n3,5\n', [1.234, 5]),
        ("a,value\nx;y,1.5\nx;z,2\n", [1.5, 2]),
        ('a,value\n"x\n# y",1\nz,2\n', [1, 2]),
        ("a,value\ntotal,1\nlanded,2\ntotal,3\n", [1, 2, 3]),
        ("a,value\nmale,1\nfemale,2\ntotal,9\n", [1, 2, 9]),
    ],
)
def test_what_a_file_settles(content, expected):
    assert read(content).numbers("value").tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;value\n1;97.500\n", "row 2, column 'value': '97.500' could be 97500 or 97.500"),
        ('a,value\n1,"1,234"\n', "'1,234' could be 1234 or 1.234"),
        ("a\tvalue\n1,2\t1.234\n", "'1.234' could be"),
        ("a\tvalue\n1\t1,234\n", "'1,234' could be"),
        ('a,value\n1,0.9\n2,"1,234"\n3,1.5\n', "row 3, column 'value': '1,234' could be"),
        ("a;value\n1;0,9\n2;1.234\n3;1,5\n", "row 3, column 'value': '1.234' could be"),
        ('a,value\n1,0.9\n2,"1,5"\n', "'1,5' is not a number"),
        ("a,value\n1,1,234\n2,2,345\n", "row 2: it has 3 cells"),
        ("a,value\nx,1,234\ny,2,345\n", "row 2: it has 3 cells"),
        ("value\n1,5\n2,5\n", "row 2: it has 2 cells"),
        (",value\n2001,1\n2002,2\n", "'2001' in column 1, which has no name"),
        (",value\nnorth,1\nsouth,2\n", "'north' in column 1, which has no name"),
        ("a value\n1 2\n", "separated by spaces"),
        ("a,value\n1,10²\n", "'10²' is not a number"),
        ("a,value\n1,(3)\n", "'(3)' is not a number"),
        ("a,value\n1,1_000\n", "'1_000' is not a number"),
        ("a,value\nnorth,kg\nsouth,2\neast,3\n", "row 2, column 'value': 'kg' is not a number"),
        ("a,value\nnorth,1\nsouth west,\n", "row 3, column 'value': the value is missing"),
        ("a,value\n1,2\n,3\n*2,\n", "row 4, column 'value': the value is missing"),
        ('a,value\n1,2\n2,""""\n', "row 3, column 'value': it is a ditto mark"),
        ("a,value\n1,2009-10-01\n", "a season such as 2009/10"),
        (b"a,value\n\x81\x8d,1\n", "not text in UTF-8"),
    ],
)
def test_what_it_does_not(content, message):
    with pytest.raises(InputError, match=r"x\.csv") as fault:
        read(content).numbers("value")
    assert message in str(fault.value)


def test_rows_that_look_like_data_are_never_dropped_unsaid():
    sheet = read("a,1\nx,y,z\n1,2,3\n#4,5,6\n1,2,3\nTotal,4,6\n")
    assert list(sheet.rows) == [3, 5]
    assert sheet.unused == {
        1: "it is above the header",
        4: "it starts with #, which marks a comment",
        6: "it is a row of totals",
    }


@pytest.mark.parametrize("header", ["sex,X60,X62.5", "Sex,x60,x62_5", "sex;60;62,5"])
def test_bins_as_headings(header):
    row = "F;1;2" if ";" in header else "F,1,2"
    sheet = read(f"Lengths\n{header}\n{row}\n")
    assert (sheet.columns, sheet.labels("sex")) == (("sex", "60", "62.5"), ["female"])


def test_labels_that_only_look_alike_stay_apart():
    labels = ["A", "A-", "A+", "1-2", "1.2", "1_2", "123456789012345678", "123456789012345679"]
    assert len(set(read("\n".join(["tag", *labels])).labels("tag"))) == len(labels)
    assert read("year\n1999/00\n2009/11\n").labels("year") == [1999, "2009/11"]


def test_a_columns_numbers_follow_the_sheet_and_not_what_was_done_with_them():
    sheet = read("value\n1\n2\n3\n")
    sheet.numbers("value")[:] = 0
    assert sheet.numbers("value").tolist() == [1, 2, 3]
    assert sheet.without({3: "a test"}).numbers("value").tolist() == [1, 3]
    assert sheet.rewritten("value", {"1": "7"}).numbers("value").tolist() == [7, 2, 3]


def test_faults_are_listed_up_to_a_cap():
    with pytest.raises(InputError) as fault:
        read("value\n" + "x\n" * 50).numbers("value")
    *shown, rest = str(fault.value).splitlines()
    assert [line.split(",")[1] for line in shown] == [f" row {n}" for n in range(2, 22)]
    assert rest == "There are 30 more faults in this table."


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_by_sheet_with_its_own_row_numbers(tmp_path):
    rows = [["Landings"], [], ["year", "area", "value"], *CELLS]
    assert (
        cells(read(read_file(workbook(tmp_path / "one.xlsx", About=[["Read me"]], Catch=rows))))
        == CELLS
    )
    book = workbook(tmp_path / "two.XLSX", Tags=[["date"], [datetime(2009, 2, 1)]], Catch=rows)
    assert list(read(read_file(f"{book}#catch")).rows) == [4, 5, 6]
    assert read_dates(read(read_file(f"{book}#Tags")), "date").tolist() == [date(2009, 2, 1)]
    for path, message in ((book, "several sheets"), (f"{book}#Cach", "Did you mean 'Catch'")):
        with pytest.raises(InputError, match=message):
            read_file(path)


def part_of(book, name):
    """A part of a workbook, with an empty value written alike whether or not openpyxl has lxml."""
    return re.sub(rb"<v></v>|<v/>", b"<v />", book.read(name))


def test_a_formula_gives_its_saved_result_or_is_refused(tmp_path):
    book = workbook(tmp_path / "x.xlsx", A=[["value"], ["=1+1"]])
    with pytest.raises(InputError, match="cell A2: its formula has never been worked out"):
        read_file(book)
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, part_of(old, name).replace(b"</f><v />", b"</f><v>2</v>"))
    assert read(read_file(tmp_path / "saved.xlsx")).numbers("value").tolist() == [2]


def patched(book, *changes):
    """A copy of a workbook, with some bytes of its parts replaced."""
    path = book.with_name("patched.xlsx")
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            part = part_of(old, name)
            for before, after in changes:
                part = part.replace(before, after)
            new.writestr(name, part)
    return path


def test_a_zero_that_a_program_wrote_for_a_formula_is_not_its_result(tmp_path):
    book = workbook(tmp_path / "x.xlsx", A=[["value"], [0], ["=1+1"], ["=2+2"]])
    zeros = (b"</f><v />", b"</f><v>0</v>")
    with pytest.raises(InputError, match=r"cell A3: .* save it\. The same holds for A4"):
        read_file(patched(book, zeros))
    saved = patched(book, zeros, (b'fullCalcOnLoad="1"', b""))
    assert read(read_file(saved)).numbers("value").tolist() == [0, 0, 0]


def test_a_merged_label_covers_its_rows_but_a_merged_amount_is_not_repeated(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Year", "port", "value"],
        [],
        [2009, "a", 5],
        [None, None, None, 1],
        [None, "b", 7],
    ]:
        book.active.append(row)
    book.active["D1"] = "trip"
    for cells in ("A1:A2", "A3:A5", "B3:B4", "C3:C4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "x.xlsx")
    sheet = read(read_file(tmp_path / "x.xlsx"))
    assert (sheet.labels("year"), sheet.labels("port")) == ([2009] * 3, ["a", "a", "b"])
    assert sheet.texts("value") == ["5", "", "7"]


@pytest.mark.parametrize(
    "rows",
    [
        ["1,A,rough", '2,A,"', "3,A,calm", '4,A,"', "5,A,"],
        ["1,A,rough", '2,",x', '3,",x', "4,B,x"],
        ["a,A,rough", 'b,",x', 'c,",x'],
        ["1,A,rough", '2,A,"big swell', "3,A,calm", '4,A,mesh of 2"'],
    ],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_a_quote_may_not_swallow_rows(rows, separator):
    with pytest.raises(InputError, match="row 3: a ditto mark or a stray quote"):
        read("\n".join(["value,area,remarks", *rows]).replace(",", separator))


def test_a_remark_may_have_several_lines_but_a_label_is_no_ditto_mark():
    sheet = read('value,area,remarks\n1,A,"rough\n2 pots lost, wind, rain"\n2,"""","\nx\n"\n')
    assert sheet.numbers("value").tolist() == [1, 2]
    with pytest.raises(InputError, match="row 3, column 'area': it is a ditto mark"):
        sheet.labels("area")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("rows", [0, 30_000])
def test_an_only_accent_may_be_the_last_character(encoding, rows):
    text = "value,area\n" + "1,north\n" * rows + "2,Tomé"
    assert decode(text.encode(encoding), "x.csv") == text


def test_other_formats_are_named(tmp_path):
    (tmp_path / "x.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(InputError, match="an old Excel workbook"):
        read_file(tmp_path / "x.xls")


def test_data_frames():
    frame = pd.DataFrame(CELLS, columns=["year", "area", "value"], index=[7, 7, 2])
    for given_as in (frame, frame.set_index(["year", "area"]), frame.convert_dtypes()):
        assert cells(read(frame_file(given_as, "x"))) == CELLS
    awkward = pd.DataFrame({"tag": ["#1", "a;b"], "value": [0.1 + 0.2, np.nan]})
    sheet = read(frame_file(awkward, "x"))
    assert sheet.labels("tag") == ["#1", "a;b"]
    assert (sheet.number(2, "value"), sheet.is_blank(3, "value")) == (0.1 + 0.2, True)


def test_text_is_written_so_that_no_spreadsheet_runs_it_and_is_read_back_the_same():
    texts = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "#1", "'=x", "-5", "a=b"]
    text = frame_text(pd.DataFrame({"=name": texts, "value": -1.5}))
    seen = pd.read_csv(io.StringIO(text))
    assert list(seen) == ["'=name", "value"]
    assert seen.iloc[:, 0].tolist() == [*(f"'{x}" for x in texts[:6]), "-5", "a=b"]
    assert (seen["value"] == -1.5).all()
    assert read(text).texts("=name") == texts


PIECES = [*",;\t\"\n\r#.-/' \0", "1", "234", "X5", "é", "NA", "year", "2009/10", "Total", "9" * 400]


def use(file):
    with suppress(InputError):
        sheet = with_dates(read(file()), None)
        for column in sheet.columns:
            sheet.labels(column)
            with suppress(InputError):
                assert np.isfinite(sheet.numbers(column)).all()
            with suppress(InputError):
                read_dates(sheet, column)


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.binary(max_size=60))
def test_any_text_is_read_or_refused(content):
    use(lambda: content)


def test_any_damage_is_read_or_refused(tmp_path):
    chance = random.Random(1)
    texts = [x for x in FORMS.values() if isinstance(x, str)]
    for text in texts * 100:
        for _ in range(3):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(PIECES) + text[at + chance.randrange(3) :]
        use(lambda text=text: text)
    whole = workbook(tmp_path / "x.xlsx", A=[["year", "area", "value"], *CELLS]).read_bytes()
    for at in chance.sample(range(len(whole)), 40):
        (tmp_path / "x.xlsx").write_bytes(whole[:at] + b"\xff" + whole[at + 1 :])
        use(lambda: read_file(tmp_path / "x.xlsx"))


def test_logical_values_are_written_as_r_reads_them():
    assert frame_text(pd.DataFrame({"fixed": [True, False]})) == "fixed\nTRUE\nFALSE\n"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-32"])
@pytest.mark.parametrize("end", ["\x1a", "\x1a\r\n", "\0" * 3, "\0" * 200])
@pytest.mark.parametrize("label", ["plain", "Räfsö", "£", "°C", "µm", "€"])
def test_a_short_file_may_end_in_ctrl_z_or_nuls(encoding, end, label):
    assert read(f"area,value\r\n{label},1\r\n{end}".encode(encoding)).texts("area") == [label]


def test_a_remark_may_list_numbers_but_an_unsplit_row_is_no_footnote():
    assert len(read('value,area,remarks\n1,A,"pots lost:\n3, 4, 5 and 9"\n2,B,\n').rows) == 2
    with pytest.raises(InputError, match="row 3: it has 1 cell"):
        read("date,area,value\n2020-01-01,A,1\nDec 30 2020;A;500\n")
