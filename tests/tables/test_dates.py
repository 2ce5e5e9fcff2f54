"""Dates are read as they are usually written, and refused where their order is in doubt."""

from datetime import date

import pytest

from ispm import InputError
from ispm.tables.dates import read_dates, with_dates
from ispm.tables.files import InputFile
from ispm.tables.reading import read_sheet
from ispm.tables.writing import csv_text


def dates(*texts, order=None):
    text = csv_text([["date"], *([x] for x in texts)])
    sheet = with_dates(read_sheet(InputFile("t.csv", text.encode())), order)
    return read_dates(sheet, "date").tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2009-11-15", "2009/11/15", "20091115", "15/11/2009", "11/15/2009", "15.11.2009"),
        *("15 Nov 2009", "15-Nov-09", "November 15, 2009", "15th November 2009", "15NOV2009"),
        *("2009-11-15 23:30:00", "2009-11-15T23:30:00+08:00", "Sun, 15 Nov 2009 6:00 PM"),
        *("15NOV2009:13:05:00", "15NOV09:13:05:00.000", "15-NOV-09 01.05.00.000000 PM +08:00"),
        *("15/11/2009 12:00:00 a.m.", "15/11/2009 1:05 p. m.", "15.11.2009 13.05"),
        *("2009-11-15 13:05:00+08", "2009-11-15 13:05:00 AWST", "Nov 15 2009  1:05PM"),
    ],
)
def test_dates(text):
    assert dates(text) == [date(2009, 11, 15)]


def test_the_order_of_day_and_month_is_settled_by_the_column_or_the_option():
    assert dates("01/02/2024", "13/02/2024")[0] == date(2024, 2, 1)
    assert dates("01/02/2024", "02/13/2024")[0] == date(2024, 1, 2)
    assert dates("01/02/2024", order="mdy") == [date(2024, 1, 2)]
    assert dates("15/11/98", "2/1/03") == [date(1998, 11, 15), date(2003, 1, 2)]


def test_the_option_applies_to_a_named_month_where_it_fits_the_whole_column():
    assert dates("09-Nov-15", order="ymd") == [date(2009, 11, 15)]
    assert dates("09-Nov-15", "98-Dec-01", order="ymd") == [date(2009, 11, 15), date(1998, 12, 1)]
    assert dates("09-Nov-15", "01-Dec-98", order="ymd") == [date(2015, 11, 9), date(1998, 12, 1)]
    for order in (None, "dmy", "mdy"):
        assert dates("09-Nov-15", order=order) == [date(2015, 11, 9)]


def test_a_column_of_named_months_has_one_order():
    assert dates("09-Nov-15", "98-Nov-15") == [date(2009, 11, 15), date(1998, 11, 15)]
    assert dates("09-Nov-15", "15-Nov-98") == [date(2015, 11, 9), date(1998, 11, 15)]
    assert dates("98-Nov-15", order="dmy") == [date(1998, 11, 15)]


def test_a_two_digit_year_is_the_latest_that_is_not_in_the_future():
    now = date.today().year
    found = dates(*(f"15-Nov-{year:02}" for year in range(100)), order="dmy")
    assert sorted(day.year for day in found) == list(range(now - 99, now + 1))


@pytest.mark.parametrize(
    ("texts", "order", "message"),
    [
        (["01/02/2024", "2024-03-25"], None, "could be 01 February 2024 (dmy) or 02 January"),
        (["15/11/09"], None, "{'date_order': 'dmy'}"),
        (["13/02/2024", "02/13/2024"], None, "different orders"),
        (["13/02/2024"], "mdy", "'13/02/2024 (as mdy)' is not a date"),
        (["98-Nov-15", "15-Nov-98"], None, "different orders"),
        ([f"{day}-Nov-15" for day in range(20, 32)], None, "'31-Nov-15' is a date only if"),
        (["09-Nov-15", "98-Nov-15"], "dmy", "'98-Nov-15 (as dmy)' is not a date"),
        (["0000-01-01"], None, "not a date"),
        (["40132"], None, "is a number, not a date"),
        (["2009-02-30"], None, "not a date"),
        (["2009-11"], None, "not a date"),
        (["Nov 2009"], None, "not a date"),
        (["NA"], None, "missing"),
    ],
)
def test_dates_in_doubt(texts, order, message):
    with pytest.raises(InputError, match="column 'date'") as fault:
        dates(*texts, order=order)
    assert message in str(fault.value)
