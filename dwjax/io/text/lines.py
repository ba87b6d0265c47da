"""From the bytes of a text file to its lines, and from lines to cells."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

from dwjax._runtime.flags import option
from dwjax.data.geo.dates import is_date
from dwjax.io.checks import require_text_size
from dwjax.io.text.numerals import is_missing, is_number

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//)")  # but not #N/A or #DIV/0!
_SAMPLE_LINES = 100  # Each delimiter is tried on these, so that the choice is quick in any file.


class TextRow(NamedTuple):
    """The cells of one line, and its number from 1."""

    line: int
    cells: list[str]


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The file's lines, and whether its encoding had to be guessed."""
    require_text_size(path)
    content = path.read_bytes()
    known = encoding or _marked_encoding(content)
    try:
        text, guessed = content.decode(known or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if known:
            advice = f"Pass {option('encoding')}."
            raise ValueError(f"The file is not {known} text ({error}). {advice}") from error
        # Digits and delimiters are the same in every code page, so only names can suffer.
        text, guessed = content.decode("cp1252", errors="replace"), True
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(
            "The format is not one that dwjax reads: NetCDF, Zarr, a raster that GDAL reads, .npy, "
            ".npz or delimited text. Load it yourself, and pass the values to Field."
        )
    return re.split(r"\r*\n|\r", text.translate(_INVISIBLE)), guessed


def split_rows(lines: list[str], decimal: str | None) -> tuple[list[TextRow], list[str], str]:
    """The rows that hold anything, the last comment above them, and the delimiter."""
    numbered: list[tuple[int, str]] = []
    comment = ""
    for number, line in enumerate(lines, 1):
        if mark := _COMMENT.match(line):
            comment = comment if numbered else line[mark.end() :]
        elif line.strip(" ") and not re.fullmatch(r'"?sep=.\W*', line):
            numbered.append((number, line))
    sample = numbered[:: max(len(numbered) // _SAMPLE_LINES, 1)]
    delimiter = _delimiter([line for _, line in sample], decimal)
    rows = [TextRow(number, _split(line, delimiter)) for number, line in numbered]
    return rows, _split(comment, delimiter), delimiter


def _marked_encoding(content: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    # UTF-16 without its mark: every other byte of ASCII text is zero.
    for high, encoding in (content[1:400:2], "utf-16-le"), (content[:400:2], "utf-16-be"):
        if high.count(0) > 0.8 * len(high):
            return encoding
    return None


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that turns the largest share of the text into values; " " is any space."""
    bare_commas = decimal == "," and not any('"' in line for line in lines)

    def score(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or (delimiter == "," and bare_commas):
            return 0.0
        cells = [cell for row in rows for cell in row[:_SAMPLE_LINES]]
        # A date gets extra weight, or splitting it into numbers at its spaces would score as well.
        understood = sum(is_number(c) or is_missing(c) or 1.25 * is_date(c) for c in cells)
        share = understood / max(len(cells), 1)
        # Semicolons and bars are never part of a number or a date, so their presence decides.
        return share + (delimiter in ";|")

    best = max("\t;|, ", key=score)
    return best if score(best) else "\t"


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        cells = line.split(delimiter)
        return [cell.strip() for cell in cells if cell or delimiter != " "]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"A quoted cell is not closed in the line {line[:40]!r}.") from error
    return [cell.strip() for cell in cells]
