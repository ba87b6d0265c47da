"""Covariates whose values are classes. Each class but the first gets a column of 0 and 1.

A saved posterior keeps only its columns and their names, so the names say all that matching other
places needs: `soil[sand vs clay]` is 1 on sand, and its coefficient is the difference from clay.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from dwjax.data.geo.labels import COLOUR_TABLE, is_xarray
from dwjax.data.matching import values_at
from dwjax.data.observations import Observations

_VERSUS = " vs "
# This ends the name of a class that occurs only in the gaps. Such a class is no obstacle to a fit,
# and its column lets a prediction there be refused by name.
_UNOBSERVED = ": unobserved]"
_ABSENT = ("", "na", "n/a", "nan", "null")


class Factor(NamedTuple):
    """The class of each of some places, as an index into `labels`, or NaN where it is missing."""

    codes: np.ndarray
    labels: list[str]

    @classmethod
    def of_numbers(cls, values: np.ndarray, names: dict[float, str] | None = None) -> "Factor":
        """With a class for each distinct number, which is called by its name if it has one."""
        numbers = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), np.nan, np.searchsorted(numbers, values))
        return cls(codes, [(names or {}).get(x, _label(x)) for x in numbers.tolist()])

    def columns(self, name: str, observed: np.ndarray) -> dict[str, np.ndarray]:
        """The trend's columns, by their names. The first class that is observed has none."""
        present, seen = (self._codes_in(cells) for cells in (..., observed))
        if len(seen) < 2:
            raise ValueError(
                f"The covariate {name!r} has fewer than two classes among the observed values, so "
                "it says nothing that the mean does not. Leave it out."
            )
        versus, columns = f"{_VERSUS}{self.labels[seen[0]]}]", {}
        for code in (code for code in present if code != seen[0]):
            heading = f"{name}[{self.labels[code]}{versus if code in seen else _UNOBSERVED}"
            columns[heading] = np.where(np.isnan(self.codes), np.nan, self.codes == code)
        return columns

    def matched(self, name: str, headings: list[str], wanted: np.ndarray) -> np.ndarray:
        """The columns that other data have under these headings, along a last axis."""
        columns = np.where(np.isnan(self.codes), np.nan, 0.0)[..., None].repeat(len(headings), -1)
        fitted = [heading for heading in headings if not is_unobserved(heading)]
        for code in self._codes_in(wanted):
            label = self.labels[code]
            own = [heading for heading in fitted if heading.startswith(f"{name}[{label}{_VERSUS}")]
            if own:
                columns[self.codes == code, headings.index(own[0])] = 1
            elif not fitted[0].endswith(f"{_VERSUS}{label}]"):
                raise unknown_class(name, label, np.count_nonzero(wanted & (self.codes == code)))
        return columns

    def _codes_in(self, places: Any) -> list[int]:
        codes = self.codes[places]
        return np.unique(codes[~np.isnan(codes)]).astype(int).tolist()


def owner_of(heading: str) -> str | None:
    """The factor to which a column of a trend belongs, if it belongs to one."""
    is_a_class = heading.endswith("]") and (_VERSUS in heading or is_unobserved(heading))
    return heading.rpartition("[")[0] or None if is_a_class else None


def is_unobserved(heading: str) -> bool:
    """Whether a column is that of a class which no observed value has."""
    return heading.endswith(_UNOBSERVED)


def require_observed_classes(columns: np.ndarray, headings: tuple[str, ...]) -> None:
    """Raise if any of these targets, which are rows, has a class that no observed value has."""
    for column, heading in zip(columns.T, headings, strict=True):
        if is_unobserved(heading) and (count := np.count_nonzero(column == 1)):
            name, _, label = heading.removesuffix(_UNOBSERVED).rpartition("[")
            raise unknown_class(name, label, count)


def unknown_class(name: str, label: str, count: int | np.integer) -> ValueError:
    """The refusal to predict a class that the data lack."""
    return ValueError(
        f"The covariate {name!r} has the class {label!r} at {count:,} place(s) to be predicted, "
        "and at none of the observed values, so its level is not known. Merge it with another "
        "class, or leave those places out."
    )


def holds_classes(covariate: Any) -> bool:
    """Whether it is categorical or text, or a raster with a colour table or a list of flags."""
    if isinstance(covariate, Factor):
        return True
    if isinstance(covariate, Observations):
        return bool(covariate.labels and covariate.labels.has_colour_table)
    attrs = covariate.attrs if is_xarray(covariate) else {}
    if COLOUR_TABLE in attrs or "flag_values" in attrs:
        return True
    if getattr(getattr(covariate, "dtype", None), "name", None) == "category":
        return True
    is_listed = isinstance(covariate, list | tuple) and any(isinstance(x, str) for x in covariate)
    if not is_listed and getattr(getattr(covariate, "dtype", None), "kind", "f") not in "OUS":
        return False
    return any(isinstance(cell, str) and _is_a_word(cell) for cell in set(_cells(covariate).flat))


def as_factor(covariate: Any, places: Observations, name: str) -> Factor:
    """The class at each place, for a covariate that `holds_classes`. `name` is for messages."""
    import pandas as pd

    if isinstance(covariate, Factor):
        return covariate
    if isinstance(covariate, Observations) or (
        is_xarray(covariate) and covariate.dtype.kind in "fiub"
    ):
        return Factor.of_numbers(values_at(covariate, places, name), _flag_names(covariate))
    cells = _cells(covariate)
    if getattr(getattr(covariate, "dtype", None), "name", None) == "category":
        categorical = pd.Categorical(covariate)
    else:
        text = [None if _is_absent(cell) else _label(cell) for cell in cells.flat]
        categorical = pd.Categorical(text)
        _require_mostly_words([cell for cell in text if cell is not None], name)
    codes = np.where(categorical.codes < 0, np.nan, categorical.codes).reshape(cells.shape)
    placed = covariate.copy(data=cast(Any, codes)) if is_xarray(covariate) else codes
    return Factor(values_at(placed, places, name), list(map(_label, categorical.categories)))


def _require_mostly_words(cells: list[str], name: str) -> None:
    """A column of measurements with one slip in it must not turn into a class for each number."""
    labels = set(cells)
    words = sorted(filter(_is_a_word, labels))
    if 2 * len(words) < len(labels):
        raise ValueError(
            f"{name} holds numbers, and also {words[0]!r}. Correct that, or set it to NaN. If the "
            "values are classes, give them as a pandas.Categorical."
        )


def _flag_names(covariate: Any) -> dict[float, str]:
    attrs = covariate.attrs if is_xarray(covariate) else {}
    numbers, names = np.ravel(attrs.get("flag_values", ())), attrs.get("flag_meanings", "").split()
    return dict(zip(numbers.tolist(), names, strict=True)) if len(numbers) == len(names) else {}


def _cells(covariate: Any) -> np.ndarray:
    return np.asarray(covariate, dtype=object)


def _is_absent(cell: object) -> bool:
    import pandas as pd

    return cell.strip().lower() in _ABSENT if isinstance(cell, str) else bool(pd.isna(cell))


def _is_a_word(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return not _is_absent(cell)
    return False


def _label(value: object) -> str:
    """The same for 3, 3.0 and "3". Square brackets are kept for the names of the columns."""
    text = f"{value:.15g}" if isinstance(value, float | np.floating) else str(value).strip()
    return text.replace("[", "(").replace("]", ")")
