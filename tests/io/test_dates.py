"""Dates as people write them, and first rows that do not parse."""

import numpy as np
import pandas as pd
import pytest

import dwjax as dw

DAYS = pd.date_range("2021-02-25", periods=20)


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return dw.read(tmp_path / "a.csv", **options)

    return write_and_read


def table(dates, mark=","):
    quoted = [f'"{date}"' if mark in date else date for date in dates]
    return f"date{mark}level\n" + "".join(f"{date}{mark}{n}\n" for n, date in enumerate(quoted))


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("times", "form"),
    [
        *((DAYS, form) for form in (
            "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d-%m-%y", "%m/%d/%y", "%Y/%m/%d",
            "%Y.%m.%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a %d %B %Y", "%d%b%Y",
            "%b %dth %Y", "%Y-%b-%d", "%Y-%m-%dT00:00Z",
        )),
        *((pd.date_range("2021-02-28", periods=20, freq="6h"), form) for form in (
            "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y, %I %p", "%d.%m.%Y %H:%M+00:00",
        )),
        *((pd.date_range("2021-01-01", periods=20, freq="MS"), form) for form in (
            "%b %Y", "%m/%Y", "%Y-%m", "%Y%m",
        )),
    ],
)  # fmt: skip
def test_dates_are_read_as_they_were_meant(read_text, times, form, mark):
    field = read_text(table(times.strftime(form), mark))
    np.testing.assert_array_equal(field.labels.coords["date"], times)
    np.testing.assert_array_equal(field.values, np.arange(20))


@pytest.mark.parametrize(
    ("dates", "orders"),
    [
        (["01/02/2024", "02/02/2024"], {"dmy": "2024-02-01", "mdy": "2024-01-02"}),
        (["21/03/14", "21/03/15"], {"dmy": "2014-03-21", "ymd": "2021-03-14"}),
    ],
)
def test_an_order_that_the_dates_leave_open_is_asked_for(read_text, dates, orders):
    with pytest.raises(ValueError, match=" or ".join(f'date_order="{each}"' for each in orders)):
        read_text(table(dates))
    for order, first in orders.items():
        assert read_text(table(dates), date_order=order).labels.coords["date"][0] == np.datetime64(
            first
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table(["13/01/2024", "01/14/2024"]), "not all in one order.*line 2.*line 3"),
        (table(["28/02/2023", "29/02/2023"]), "'29/02/2023' in line 3"),
        (table(["today", "13/01/2024", "14/01/2024"]), "'today' in line 2"),
        ("date,v\n2021-03-01,about 5.5\n2021-03-02,3\n2021-03-03,4\n", "'about 5.5' in line 2"),
        ("date,v\n,m\n1 Mar 2021,dry\n2 Mar 2021,wet\n3 Mar 2021,4\n4 Mar 2021,4\n", "in line 3"),
        ("date,v\n2021-03-01\n2021-03-02,3\n2021-03-03,4\n", "Line 2 has 1 cell"),
        ("x,a,b,c\n0,bad,bad,bad\n1,1,2,3\n2,1,2,3\n", "in line 2"),
        ("level\nabout 5.5\n3.5\n4.5\n", "line 2|Line 2"),
        ("level\n<1\n3.5\n4.5\n", "line 2|Line 2"),
    ],
)
def test_a_row_that_does_not_parse_is_an_error_wherever_it_is(read_text, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_text(text, variable="a" if text.startswith("x") else None)


@pytest.mark.parametrize(
    "text",
    [
        "date,v\nUTC,kg m-2\n2021-03-02,3\n2021-03-03,4\n",
        "2021-03-09,\ndate,v\n2021-03-02,3\n2021-03-03,4\n",
        "flux\nm2 s-1\n3\n4\n",
    ],
)
def test_units_and_titles_are_still_passed_over(read_text, text):
    assert read_text(text).values.tolist() == [3, 4]
