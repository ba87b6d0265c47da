"""The checks that every reader makes of its path and of a text file's options."""

import os
from pathlib import Path

import numpy as np

from dwjax.domain.labels.date_text import DATE_ORDERS
from dwjax.domain.labels.fill_values import fill_value_warnings

POINTS_ADVICE = "For scattered points use dwjax.read_points, or --points on the command line."


def existing_file(path: str | os.PathLike[str]) -> Path:
    """The path, if there is a file there."""
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "is a folder, not a file" if file.is_dir() else "is not a file that exists"
        raise FileNotFoundError(f"{file} {problem}. Check the path.")
    return file


def check_text_options(decimal: str | None, date_order: str | None) -> None:
    """Raise for a value that is not one of the choices."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if date_order not in (None, *DATE_ORDERS):
        raise ValueError(f'date_order must be "dmy", "mdy" or "ymd", not {date_order!r}.')


def garbled(heading: str, guessed_encoding: bool) -> list[str]:
    """A warning if a heading rests on a guess at the encoding."""
    if not guessed_encoding or heading.isascii():
        return []
    return [
        f"The file is not Unicode, and its heading was read as Windows-1252: {heading.strip()!r}. "
        "If that is garbled, pass `encoding`. The numbers are not affected."
    ]


def error_source(errors: object) -> str | int | None:
    """The variable, column or band that a reader's `errors` names. A float is an sd, not a name."""
    if errors is None or isinstance(errors, float | np.floating):
        return None
    if isinstance(errors, bool) or not isinstance(errors, str | int | np.integer):
        raise TypeError(
            "Here `errors` names a column, a variable or a band, or is one sd as a float. For an "
            "array of sds, read the values first and then call `.with_errors(sds)`."
        )
    return errors if isinstance(errors, str) else int(errors)


def doubts_of_errors(errors: np.ndarray, values: np.ndarray) -> list[str]:
    """A warning if the errors of observed values seem to hold an undeclared fill value."""
    doubts = fill_value_warnings(np.where(np.isnan(values), np.nan, errors), "pass missing={}")
    return [f"Among the errors: {doubt}" for doubt in doubts]
