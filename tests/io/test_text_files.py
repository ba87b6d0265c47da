import io

import numpy as np
import pandas as pd
import pytest

from dwjax import DwjaxWarning
from dwjax.io.read import read

VALUES = np.array([[1.5, -2.25, 3, 8], [4, np.nan, 1200.5, 2], [7, 0.5, 9, -1]])
MATRIX = "1.5,-2.25,3,8\n4,NA,1200.5,2\n7,0.5,9,-1\n"
NAMED = "rownames,V1,V2,V3,V4\n" + "".join(f"{i},{r}\n" for i, r in enumerate(MATRIX.split(), 1))
LONG = "x,y,height\n" + "".join(
    f"{100 + 40 * j},{2.5 * i},{value}\n"
    for (i, j), value in reversed(list(np.ndenumerate(VALUES)))
    if not np.isnan(value)
)
ESRI = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 10\ncellsize 0.5\nNODATA_value -9999\n"
ESRI += MATRIX.replace(",", " ").replace("NA", "-9999")

SAVED_AS = {
    "clean": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Höhe in Düren\n\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "quoted": lambda text: "\n".join(f'"{row}"' for row in text.replace(",", '","').split()),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"'),
    "padded title": lambda text: "Survey 2020" + "," * text.split()[0].count(",") + "\n" + text,
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "comments": lambda text: "# a b c d\n" + text + "# end\n",
    "blank lines": lambda text: text.replace("\n", "\n\n"),
    "spellings": lambda text: text.replace("NA", "#N/A").replace("-", "−"),
}


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(content, *arguments, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, *arguments, **options)

    return write_and_read


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize(
    ("text", "spacing"),
    [(MATRIX, (1, 1)), (NAMED, (1, 1)), (LONG, (2.5, 40))],
    ids=["matrix", "named", "long"],
)
def test_tables_read_the_same_however_they_were_saved(read_text, text, spacing, saved_as):
    field = read_text(SAVED_AS[saved_as](text))
    np.testing.assert_array_equal(field.values, VALUES)
    assert field.grid.spacing == spacing


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
def test_matrices_from_pandas(read_text, options):
    np.testing.assert_array_equal(read_text(pd.DataFrame(VALUES).to_csv(**options)).values, VALUES)


@pytest.mark.parametrize("corner", ["", "y\\x"])
def test_numeric_row_and_column_names_are_coordinates(read_text, corner):
    text = pd.DataFrame(VALUES, [9, 6, 3], [0.5, 1, 1.5, 2]).to_csv(index_label=corner)
    field = read_text(text)
    np.testing.assert_array_equal(field.values, VALUES)
    assert field.grid.spacing == (3, 0.5)


def test_a_title_is_not_taken_for_a_short_header(read_text):
    field = read_text("Heights in metres\n" + MATRIX.replace(",", " "))
    np.testing.assert_array_equal(field.values, VALUES)


def test_numbered_columns_above_named_rows(read_text):
    text = pd.DataFrame(VALUES, list("abc"), [10, 20, 30, 40]).to_csv()
    np.testing.assert_array_equal(read_text(text).values, VALUES)


def test_rows_and_columns_as_coordinates(read_text):
    np.testing.assert_array_equal(read_text(LONG.replace("x,y", "col,row")).values, VALUES)


def test_the_short_header_of_r(read_text):
    text = NAMED.removeprefix("rownames,").replace(",", " ")
    np.testing.assert_array_equal(read_text(text).values, VALUES)


@pytest.mark.parametrize("header", ["", "x y z", "made by a script"])
def test_points_from_numpy(read_text, header):
    stream = io.StringIO()
    np.savetxt(stream, np.loadtxt(io.StringIO(LONG), delimiter=",", skiprows=1), header=header)
    np.testing.assert_array_equal(read_text(stream.getvalue()).values, VALUES)


def test_absent_columns_and_rounded_coordinates(read_text):
    columns = [0, 1, 2, 3, 50, 51]
    field = read_text("x (m),depth [cm]\n" + "".join(f"{j / 24:.4f},{j}\n" for j in columns))
    assert np.flatnonzero(field.grid.mask).tolist() == columns
    assert field.grid.spacing == pytest.approx((1 / 24,), rel=1e-4)
    assert (field.labels.name, field.labels.units, field.labels.axis_units) == (
        "depth",
        "cm",
        ("m",),
    )


@pytest.mark.parametrize(
    ("frequency", "unit"), [("h", "hours"), ("MS", "months"), ("ME", "months")]
)
def test_dates_with_one_absent(read_text, frequency, unit):
    dates = pd.date_range("2023-01-01", periods=5, freq=frequency)
    field = read_text(
        pd.DataFrame({"date": dates, "v": [5, 3, 4, 1, 2]}).drop(1).to_csv(index=False)
    )
    np.testing.assert_array_equal(field.values, [5, np.nan, 4, 1, 2])
    assert (field.grid.spacing, field.labels.axis_units) == ((1,), (unit,))


def test_a_region_across_the_date_line_stays_in_one_piece(read_text):
    field = read_text("lon,v\n-179,3\n-178,4\n179,1\n180,2\n")
    assert field.values.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        (MATRIX.replace("1.5", "1.S"), r"'1.S' in line 1 is not a number"),
        ("date,x,v\n2024-01-01,0,bad\n2024-01-02,0,1\n2024-01-03,0,2\n", "'bad' in line 2"),
        ("1.S\n2.5\n3.5\n", "'1.S' in line 1"),
        (MATRIX + "1,2\n", "Line 4 has 2 cell"),
        (NAMED + "Total,1,2,3,4\n", "'Total' in line 5"),
        (NAMED.replace("\n3,", "\n4,"), "not evenly spaced"),
        ("1,5;2.5\n3;4\n", "decimal mark is not the same"),
        ("1,234;5\n6;7\n", "thousands separator"),
        ("1.234\t5\n980\t7\n", "thousands separator"),
        ("E,N,LST,DEM\n0,0,1,2\n1,0,3,4\n", "matrix or of a long table"),
        ("1,5\n2,25\n", "one number or two"),
        (LONG + "100,0,3\n", "lines 12 and 13 have the same y and x"),
        (LONG + "101,0,3\n", "'x' are off a lattice"),
        (LONG + "4e12,0,3\n", "limit"),
        ("x,y,a,b\n0,0,1,2\n1,0,3,4\n", "several variables.*'a', 'b'"),
        ("date,v\n01/02/2024,1\n02/02/2024,2\n", "date_order"),
        ("across,up,a,b\n0,0,1,2\n1,0,3,4\n", r"coordinates=\['up', 'across'\]"),
        ("".join(f"{i**0.5},{i**0.3},1\n" for i in range(20)), "matrix or of a long table"),
        (ESRI[:-6], "truncated"),
        (ESRI.replace("nrows 3", "nrows 900000000"), "limit"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(read_text, text, cause):
    with pytest.raises(ValueError, match=f"data.txt.*({cause})"):
        read_text(text)


def test_options_settle_what_is_ambiguous(read_text):
    assert read_text("1,234;5\n6;7\n", decimal=",").values[0, 0] == 1.234
    assert read_text("1,234;5\n6;7\n", decimal=".").values[0, 0] == 1234
    assert read_text("1,5\n2,25\n", decimal=",").values.tolist() == [1.5, 2.25]
    text = "east,north,a,b\n0,0,1,2\n1,0,3,4\n"
    assert read_text(text, "b", coordinates=["north", "east"]).values.tolist() == [2, 4]
    assert read_text(text, coordinates=()).grid.shape == (2, 4)
    cyrillic = LONG.replace("height", "высота").encode("cp1251")
    assert read_text(cyrillic, encoding="cp1251").labels.name == "высота"


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (MATRIX.replace("\n4,NA,1200.5,2", "\n,,,"), "empty row.*line 2"),
        ("v\n1.5\n\n2\n", "empty row.*line 3"),
        (MATRIX.replace("\n", ",\n"), "at the edge were left out"),
        ("1,2,3,4,5\n7,3,9,4,4\n5,1,8,8,2\n", "first row looks like column labels"),
        (LONG + "400100,0,3\n", "mistyped coordinate"),
        (LONG.replace("height", "Höhe").encode("cp1252"), "Windows-1252"),
    ],
)
def test_a_doubtful_reading_is_announced(read_text, text, doubt):
    with pytest.warns(DwjaxWarning, match=doubt):
        read_text(text)


@pytest.mark.parametrize(
    "text", [ESRI, ESRI.replace(".", ","), ESRI.replace(" 3 8", "\n3 8").upper()]
)
def test_esri_ascii(read_text, text):
    field = read_text(text)
    np.testing.assert_array_equal(field.values, VALUES)
    assert field.labels.coords["y"].tolist() == [11.25, 10.75, 10.25]
    assert field.grid.spacing == (0.5, 0.5)


def test_long_text_is_refused(read_text, monkeypatch):
    monkeypatch.setattr("dwjax.io.checks.MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="limit for text"):
        read_text(MATRIX)
