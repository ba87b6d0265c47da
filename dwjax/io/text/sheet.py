"""The rectangle of cells in a text file, apart from its titles, header and margins."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dwjax.data.geo.dates import as_times, is_date
from dwjax.io.text.lines import TextRow, split_rows
from dwjax.io.text.numerals import as_floats, is_amount, is_missing, is_number

_SAMPLE_ROWS = 50  # from the middle of the table, which show its width and its columns of text
# A number that stands by itself, as in "about 5" or "<0.1", and not as in "m2" or "s-1".
_LONE_NUMBER = re.compile(r"(?:^|[\s<>~≈])-?\d+([.,]\d)?")


@dataclass(frozen=True)
class Sheet:
    """A table's cells, as strings.

    Attributes:
        lines: The line that each row came from.
        headers: The rows above the data that are as wide as they are.
        comment: The cells of the last comment above the data, where numpy.savetxt puts a header.
        trimmed: Whether empty rows or columns were left off the edges.
    """

    cells: np.ndarray
    lines: np.ndarray
    headers: list[list[str]]
    comment: list[str]
    trimmed: bool
    delimiter: str
    decimal: str | None
    date_order: str | None

    def rows(self, kept: np.ndarray | slice) -> "Sheet":
        """The sheet with only these rows."""
        return replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def without_blank_rows(self) -> "Sheet":
        """The sheet without rows that hold nothing, not even a name or a coordinate."""
        return self.rows(np.array([not all(map(is_missing, row)) for row in self.cells]))

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """The numbers in some columns of `cells`."""
        return as_floats(cells, self.decimal, self.delimiter, lambda row: self.lines[row])

    def times(self, column: int, name: str) -> np.ndarray:
        """The dates in one column, which messages call `name`."""
        return as_times(self.cells[:, column], self.date_order, name, lambda row: self.lines[row])


def as_sheet(lines: list[str], decimal: str | None, date_order: str | None) -> Sheet:
    """Split lines into cells, and find where the data start."""
    rows, comment, delimiter = split_rows(lines, decimal)
    total = len(rows)
    while rows and not any(rows[-1].cells):
        rows.pop()
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            "The file holds no numbers in rows and columns. Check that it is complete."
        )
    sample = numeric[len(numeric) // 2 :][:_SAMPLE_ROWS]
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    words = Counter(column for row in sample for column in _word_columns(row))
    text_columns = {column for column, count in words.items() if 2 * count > len(sample)}
    start = next((i for i, row in enumerate(rows) if _is_data(row, width, text_columns)), len(rows))
    dated = {i for row in sample for i, cell in enumerate(row.cells) if is_date(cell)}
    while 0 < start < len(rows) and _is_spoilt_data(
        rows[start - 1], rows[: start - 1], width, dated
    ):
        start -= 1
    above, body = rows[:start], rows[start:]
    if not body:
        raise ValueError(f"Line {sample[0].line} mixes numbers with text, and no line has data.")

    cells = np.array([_fitted(row, width) for row in body], dtype=object)
    # R writes a header that is one cell short, above its row names. In a file split at spaces, the
    # words of a title could look like that, so the first column must really hold row names.
    named = delimiter != " " or 0 in text_columns or _counts_rows(cells[:, 0])
    headers = [header for row in above if (header := _as_header(row, width, named))]
    # Spreadsheets pad a table with empty columns.
    used = (cells != "").any(axis=0)
    for header in headers:
        used |= np.array(header) != ""
    kept = slice(np.argmax(used), width - np.argmax(used[::-1]))
    headers = [header[kept] for header in headers]
    if cells[:, kept].shape[1] > 1:
        headers = [header for header in headers if any(header[1:])]  # not a padded title
    blank_top = bool(above) and not any(cell for row in above for cell in row.cells)
    trimmed = blank_top or len(rows) < total or not used[[0, -1]].all()
    numbers = np.array([row.line for row in body])
    return Sheet(cells[:, kept], numbers, headers, comment, trimmed, delimiter, decimal, date_order)


def _word_columns(row: TextRow) -> set[int]:
    return {i for i, cell in enumerate(row.cells) if not (is_amount(cell) or is_missing(cell))}


def _is_data(row: TextRow, width: int, text_columns: set[int]) -> bool:
    """Whether a row is data. Mostly numbers will do, so that a typo is reported and not skipped."""
    count = sum(map(is_number, row.cells))
    words = _word_columns(row)
    if not words:
        return any(row.cells)
    if width == 1:
        return len(row.cells[0].split()) == 1 and row.cells[0].lstrip("+-.")[:1].isdigit()
    strays = words - text_columns
    if len(row.cells) == width and not strays:
        return count > 0 or any(cell and is_missing(cell) for cell in row.cells)
    mostly_numbers = count >= max(len(strays), (width - len(text_columns)) / 2)
    return mostly_numbers and len(row.cells) >= width - 1


def _is_spoilt_data(row: TextRow, above: list[TextRow], width: int, dated: set[int]) -> bool:
    """Whether the row above the data is faulty data, and not a header or a row of units."""
    if any(is_date(cell) for column, cell in enumerate(row.cells) if column in dated):
        return True
    headers = [other for other in above if len(other.cells) == width and all(other.cells)]
    if not headers or width > 1:
        return bool(headers) and is_number(row.cells[0])
    # A cell such as "about 5" is a faulty value, but "Band 1" under a title is the heading.
    number = _LONE_NUMBER.search(row.cells[0])
    return bool(number and (number[1] or " " not in headers[-1].cells[0]))


def _fitted(row: TextRow, width: int) -> list[str]:
    if not any(row.cells):
        return [""] * width
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cell(s) where the others have {width}; it "
            f"starts with {row.cells[0][:40]!r}. Write NA in missing cells, and start a line of "
            "notes with #."
        )
    return row.cells[:width]


def _counts_rows(column: np.ndarray) -> bool:
    return list(column) == [str(number + 1) for number in range(len(column))]


def _as_header(row: TextRow, width: int, has_row_names: bool) -> list[str] | None:
    numbered = all(cell[-1:].isdigit() for cell in row.cells)
    if len(row.cells) == width - 1 > 1 and (has_row_names or numbered):
        return ["", *row.cells]  # R leaves out the cell above its row names
    if len(row.cells) >= width and any(row.cells) and not any(row.cells[width:]):
        return row.cells[:width]
    return None
