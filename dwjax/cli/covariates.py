"""The flags for a trend's covariates, and their values at the data and at the targets."""

import argparse
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.cli.reading import read_layer, read_table, source
from dwjax.data.covariates import covariate_names
from dwjax.data.encoding import without_values
from dwjax.data.factors import Factor, as_factor, holds_classes
from dwjax.data.field import Field
from dwjax.data.kinds import Data
from dwjax.data.matching import values_at
from dwjax.data.points import Points
from dwjax.data.replicates import Replicates
from dwjax.data.tables import Table, find_heading
from dwjax.data.trend import TrendLike, trend_columns
from dwjax.io.formats import is_gdal_name
from dwjax.io.read import read_template
from dwjax.io.text.numerals import is_missing

# A name with one of these endings is reported as a missing file, and not as a missing column.
_USUAL_SUFFIXES = (".tif", ".tiff", ".nc", ".zarr", ".asc", ".npy", ".npz", ".csv", ".txt")


class Covariate(NamedTuple):
    """A file and its variable, or in place of a path the name of a column beside the values."""

    path: str
    variable: str | None
    is_factor: bool = False

    @property
    def is_a_file(self) -> bool:
        """Whether it has a file of its own. A column's name may have a dot, as R's often do."""
        path = Path(self.path).expanduser()
        is_named_so = is_gdal_name(self.path) or path.suffix.lower() in _USUAL_SUFFIXES
        return self.variable is not None or path.exists() or is_named_so


def add_covariates(parser: argparse.ArgumentParser, *, at_targets: bool = False) -> None:
    """The flags that `read_trend` and `read_trend_at` follow, besides --trend."""
    add = parser.add_argument_group("covariates").add_argument
    each: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--covariate",
        type=lambda text: Covariate(*source(text)),
        metavar="NAME|FILE[:VARIABLE]",
        help="a column or variable beside the values, or a raster; may be repeated",
        **each,
    )
    add(
        "--factor",
        dest="covariate",
        type=lambda text: Covariate(*source(text), is_factor=True),
        metavar="NAME|FILE[:VARIABLE]",
        help="a covariate whose numbers are codes of classes; text and colour tables always are",
        **each,
    )
    if at_targets:
        about = "a raster that holds this covariate at the places of --at, if their file does not"
        add("--covariate-at", type=_named, metavar="NAME=FILE[:VARIABLE]", help=about, **each)
    about = "as --missing, for the covariates"
    add("--covariate-missing", type=float, metavar="VALUE", help=about, **each)


def read_trend(arguments: Namespace, data: Data) -> TrendLike:
    """The degree, or the covariates by name, followed by the polynomial's terms."""
    if not arguments.covariate:
        return arguments.trend
    if arguments.trend is None:
        raise ValueError("--trend none fixes the mean at zero. With --covariate, leave it out.")
    places, degree = data.variables[0], 0 if arguments.trend == "auto" else arguments.trend
    if degree and (not data.gridded or getattr(arguments, "at", None)):
        raise ValueError(
            "With stations or --at, --covariate takes no --trend. For a slope across the map, give "
            "the columns of the coordinates as covariates too."
        )
    trend = {}
    for name, (covariate, raster) in _named_covariates(arguments, data).items():
        if raster is None and not data.gridded:
            raster = _column(read_table(arguments), covariate.path, arguments)
        elif raster is None:
            raster = read_layer(arguments.files[0], covariate.path, arguments)
        trend[name] = _at(places, raster, covariate)
    terms = trend_columns(places.grid, degree)[1:] if degree else ()
    for index, term in enumerate(terms, 1):
        trend[f"polynomial_{index}"] = _at(places, term, Covariate("--trend", None))
    return trend


def read_trend_at(
    arguments: Namespace, data: Data, at: Field | Points | None, headings: tuple[str, ...]
) -> dict[str, Any] | None:
    """The covariates behind these columns at the places of --at, if there are both."""
    names, elsewhere = covariate_names(headings), dict(arguments.covariate_at)
    if at is None or not names:
        if elsewhere or (arguments.covariate and "file" in arguments):
            raise ValueError("Covariates at the targets need --at, and a trend with covariates.")
        return None
    known = _named_covariates(arguments, data)
    if unknown := [name for name in (*known, *elsewhere) if name not in names]:
        raise ValueError(f"The covariates are {', '.join(names)}, and none is {unknown[0]!r}.")
    # A station takes the value of the cell that it lies in, and so does the centre of a target.
    places = at if data.gridded else Points(at.coordinates, np.zeros(at.mask.size), frame=at.frame)
    trend_at = {}
    for name in names:
        covariate, raster = known.get(name, (Covariate(name, None), None))
        if name in elsewhere:
            path, variable = elsewhere[name]
            raster = read_layer(path, variable, arguments)
        elif raster is None:
            raster = _beside_the_targets(name, arguments)
        values = _at(places, raster, covariate)
        if isinstance(values, Factor):
            trend_at[name] = values._replace(codes=values.codes.reshape(at.shape))
        else:
            trend_at[name] = values.reshape(at.shape)
    return trend_at


def where_known(data: Data, trend: TrendLike) -> np.ndarray | None:
    """A covariate such as height has no value at sea, and nothing can be predicted there."""
    if isinstance(trend, dict):
        layers: list[Any] = [getattr(covariate, "codes", covariate) for covariate in trend.values()]
    else:
        layers = list(trend_columns(data.index_grid, data.resolve_trend(trend).trend))
    known = np.asarray(np.isfinite(np.reshape(layers, (-1, *data.shape))).all(axis=0))
    if known.all():
        return None
    count = f"{np.sum(~known):,} {data.place_word}(s)"
    warn([f"{count} have no value for a covariate, and are left missing."])
    return known


def _named_covariates(arguments: Namespace, data: Data) -> dict[str, tuple[Covariate, Any]]:
    """Each covariate under a name of its own, with its raster if it has a file."""
    named: dict[str, tuple[Covariate, Any]] = {}
    for covariate in arguments.covariate:
        name, raster = covariate.path, None
        if covariate.is_a_file:
            raster = read_layer(covariate.path, covariate.variable, arguments)
            name = (raster.labels and raster.labels.name) or Path(covariate.path).stem
        while name in named or name in getattr(data, "names", ()):
            name += f"_{len(named)}"
        named[name] = covariate, raster
    return named


def _beside_the_targets(name: str, arguments: Namespace) -> Field | np.ndarray:
    """The column or variable of this name in the file of --at."""
    try:
        if isinstance(table := read_template(*arguments.at), Table):
            return _column(table, name, arguments)
        return read_layer(arguments.at[0], name, arguments)
    except ValueError as error:
        raise ValueError(
            f"The covariate {name!r} is needed at the places of --at. Put it in that file, or "
            f"give --covariate-at {name}=FILE. {error}"
        ) from error


def _column(table: Table, name: str, arguments: Namespace) -> np.ndarray:
    """A table's column, as text if it holds classes and otherwise as numbers."""
    heading = find_heading(list(table.columns), name, "for --covariate")
    cells = [None if isinstance(x, str) and is_missing(x) else x for x in table.columns[heading]]
    if table.censored(heading) is None and holds_classes(text := np.array(cells, object)):
        return text
    return without_values(table.exact([], heading), arguments.covariate_missing)


def _at(places: Data, given: Any, covariate: Covariate) -> Any:
    """Its numbers or its classes, in the shape of the values. Replicates may share one map."""
    name = f"`{covariate.path}`"
    if isinstance(places, Replicates):
        places = places.whole if places.has_their_axis(given) else places.each[0]
    if holds_classes(given):
        return as_factor(given, places, name)
    values = values_at(given, places, name)
    return Factor.of_numbers(values) if covariate.is_factor else values


def _named(text: str) -> tuple[str, tuple[str, str | None]]:
    name, _, path = text.partition("=")
    if not name or not path:
        raise argparse.ArgumentTypeError(f"write it as in height=dem.tif, not {text!r}")
    return name, source(path)
