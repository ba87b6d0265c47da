"""The flags that say how to read the data, the targets and the regions, and the reading itself."""

import argparse
import os
import re
from argparse import Namespace
from typing import Any, TypedDict, cast

import numpy as np

from dwjax._runtime.checks import warn, withholding_warnings
from dwjax.data.field import Field
from dwjax.data.geo.dates import DATE_ORDERS
from dwjax.data.kinds import Data
from dwjax.data.matching import values_at
from dwjax.data.points import Points
from dwjax.data.tables import Table, find_heading
from dwjax.data.variables import selected
from dwjax.io.checks import existing_file
from dwjax.io.formats import TABLE_FORMATS, file_format
from dwjax.io.rasters.masks import looks_like_a_file
from dwjax.io.rasters.opening import existing_source
from dwjax.io.read import read, read_template
from dwjax.io.read_points import open_table, read_points
from dwjax.io.vectors import read_polygons
from dwjax.maps.destinations import as_targets
from dwjax.maps.regions import regions_at, weights_at


class _TextFlags(TypedDict, total=False):
    decimal: str | None
    encoding: str | None
    date_order: str | None


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The data file, and the flags that `read_data` follows."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="NetCDF, Zarr, GeoTIFF or another raster, .npy, .npz or text, or one for each date; "
        "for points also GeoJSON, a GeoPackage, a shapefile or Parquet",
    )
    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--variable",
        action="append",
        default=[],
        metavar="NAME",
        help="the variable, column or band, if there are several; repeat it to model two to four",
    )
    add(
        "--errors",
        type=_errors,
        action="append",
        default=[],
        metavar="NAME",
        help="the variable, column or band with the known sd of each value, or one sd with a "
        "decimal point; for several variables repeat it, with none for any that has none",
    )
    add("--points", action="store_true", help="the rows of the table are scattered points")
    add("--crs", help="with --points, the system that x and y are in, as in EPSG:32633")
    add("--spacing", type=_spacing, help="a number, one per axis as in 2,0.5, or km")
    add(
        "--select",
        type=_selection,
        action="append",
        default=[],
        metavar="AXIS=VALUE",
        help="one time or level, as in --select time=2024-01-31; may be repeated",
    )
    add(
        "--missing",
        type=float,
        action="append",
        default=[],
        metavar="VALUE",
        help="a stored number that marks a missing cell, as in --missing=-9999; may be repeated",
    )
    add(
        "--mask",
        action="append",
        default=[],
        metavar="NAME|FILE[:VARIABLE]",
        help="a band or variable of the same file, or another file, that is 1 at good cells and 0 "
        "in the gaps; repeat it to give a file for each date",
    )
    about = "the numbers of --mask that mean a gap, as in 3,8,9; all others are good"
    add("--mask-codes", type=_whole_numbers, action="extend", default=[], metavar="N,N", help=about)
    about = "the bits of --mask, counted from 0, of which any means a gap"
    add("--mask-bits", type=_whole_numbers, action="extend", default=[], metavar="N,N", help=about)
    add(
        "--coordinates",
        type=lambda text: () if text == "none" else [name.strip() for name in text.split(",")],
        metavar="NAMES",
        help="the columns that place each row of a table, as in y,x; or none for a matrix",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="a text file's decimal mark: . or ,")
    add("--encoding", help="the encoding of a text file that is not Unicode")
    add("--date-order", choices=DATE_ORDERS, help="for dates such as 01/02/2024")


def add_region(parser: argparse.ArgumentParser) -> None:
    """The flag that `read_region` follows."""
    about = "fill only where this file, on the same grid, is neither zero nor missing"
    parser.add_argument("--region", type=source, metavar="FILE[:VARIABLE]", help=about)


def add_places(parser: argparse.ArgumentParser) -> None:
    """The flag that `read_places` follows."""
    about = "predict at the cells of this grid, or at the rows of this table; needed for points"
    parser.add_argument("--at", type=source, metavar="FILE[:VARIABLE]", help=about)


def add_averages(parser: argparse.ArgumentParser) -> None:
    """The flags that `read_regions` follows, and those that save the result."""
    add = parser.add_argument_group("regional averages").add_argument
    about = "print the average over each of these polygons, or each region of this map of labels"
    add("--average", type=source, metavar="FILE[:VARIABLE]", help=about)
    about = (
        "weight each place by this raster on the same cells, such as population, and not by area"
    )
    add("--weights", type=source, metavar="FILE[:VARIABLE]", help=about)
    about = "save the averages, as CSV, NetCDF or for polygons a GeoPackage"
    add("--average-out", metavar="FILE", help=about)
    add("--average-plot", metavar="FILE", help="save a figure of them, as .png, .pdf or .svg")


def read_places(arguments: Namespace, data: Data) -> Field | Points | None:
    """The grid or the points of --at."""
    if arguments.at is not None:
        at, _, doubts = as_targets(read_template(*arguments.at), data.variables[0])
        warn(doubts)
        return at
    if not data.gridded:
        raise ValueError("Points have no gaps to fill. Say where to predict, with --at FILE.")
    return None


def read_data(arguments: Namespace) -> Data:
    """The field, the fields or the points in the data file."""
    variables = list(dict.fromkeys(arguments.variable))
    variable = variables if len(variables) > 1 else next(iter(variables), None)
    errors = arguments.errors
    if errors and len(errors) != max(len(variables), 1):
        raise ValueError("Give --errors once for each --variable, with none for any that has none.")
    errors = errors if len(errors) > 1 else next(iter(errors), None)
    if arguments.points or format_of(arguments.files[0]) in TABLE_FORMATS:
        if len(arguments.files) > 1 or mask_of(arguments):
            raise ValueError("Several files and --mask are for grids, not for --points.")
        if isinstance(variable, list):
            raise ValueError("Several variables need a grid. With --points, give one --variable.")
        if arguments.spacing is not None or arguments.select:
            raise ValueError("--spacing and --select are for grids, not for --points.")
        columns = {
            "coordinates": arguments.coordinates,
            "missing": arguments.missing,
            "crs": arguments.crs,
            "errors": errors,
        }
        return read_points(arguments.files[0], variable, **columns, **_text_options(arguments))
    if arguments.crs is not None:
        raise ValueError("--crs is for --points. A grid takes its CRS from its file.")
    replicates = getattr(arguments, "replicates", None)
    return read(
        arguments.files,
        variable,
        errors=errors,
        spacing=arguments.spacing,
        select=selection(arguments),
        missing=arguments.missing,
        mask=mask_of(arguments),
        replicates=replicates if isinstance(replicates, str) else None,
        coordinates=arguments.coordinates,
        **_text_options(arguments),
    )


def mask_of(arguments: Namespace) -> dict[str, Any] | None:
    """The `mask` that --mask, --mask-codes and --mask-bits describe."""
    meaning = {"codes": arguments.mask_codes, "bits": arguments.mask_bits}
    if not arguments.mask:
        if any(meaning.values()):
            raise ValueError("--mask-codes and --mask-bits need --mask, for the band or the file.")
        return None
    paths, variables = zip(*map(source, arguments.mask), strict=True)
    if len(set(variables)) > 1:
        raise ValueError("Give --mask once, or once for each date with the same variable.")
    if len(paths) == 1 and variables[0] is None and not looks_like_a_file(paths[0]):
        return meaning | {"variable": paths[0]}
    return meaning | {"path": list(paths), "variable": variables[0]}


def selection(arguments: Namespace) -> dict[str, str]:
    """The value that --select gives for each axis."""
    select = dict(arguments.select)
    if len(select) < len(arguments.select):
        raise ValueError("--select names an axis twice. Give one value for each.")
    return select


def read_region(arguments: Namespace, field: Data) -> np.ndarray | None:
    """True where the file of --region has a value other than zero."""
    if arguments.region is None:
        return None
    path, variable = arguments.region
    region = read_layer(path, variable, arguments)
    return np.nan_to_num(values_at(region, field.variables[0], f"`{path}`")) != 0


def read_regions(arguments: Namespace, places: Data) -> dict[str, Any] | None:
    """The `regions` and the `weights` of an average. They are checked before the slow work."""
    if arguments.average is None:
        return None
    if arguments.average_plot and len(places.variables) > 1:
        raise ValueError("--average-plot shows one variable. For several, use --average-out.")
    (path, variable), cells, weights = arguments.average, places.variables[0], None
    if format_of(path) in TABLE_FORMATS:
        given = read_polygons(path)
        if variable is not None:
            given = given.set_index(find_heading(list(given), variable, "to name the polygons"))
    else:
        given = values_at(read(path, variable, spacing=1.0), cells, f"`{path}`")
    if arguments.weights is not None:
        path, variable = arguments.weights
        layer = read_layer(path, variable, arguments)
        weights = weights_at(layer, cells).reshape(cells.shape)
    return {"regions": regions_at(given, cells), "weights": weights}


def read_table(arguments: Namespace) -> Table:
    """All the columns of a file of points, with a row for each point of `read_data`."""
    file, variable = existing_file(arguments.files[0]), next(iter(arguments.variable), None)
    return open_table(file, variable, arguments.coordinates, **_text_options(arguments))[0]


def read_layer(path: str, variable: str | None, arguments: Namespace) -> Field:
    """A raster that goes with the data: a covariate, a region or weights."""
    with withholding_warnings() as doubts:
        try:
            # It is matched by its coordinates. Any spacing will do, and lets uneven ones through.
            covariate = read(
                path,
                variable,
                spacing=1.0,
                missing=arguments.covariate_missing,
                **_text_options(arguments, path),
            )
        except ValueError as error:
            raise ValueError(_for_a_covariate(str(error), path)) from error
    warn(_for_a_covariate(doubt, path) for doubt in doubts)
    array = covariate.labelled(covariate.values)
    select = {axis: value for axis, value in getattr(arguments, "select", ()) if axis in array.dims}
    if not select:
        return covariate
    try:
        return Field(selected(array, select), 1.0)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _for_a_covariate(message: str, path: str) -> str:
    message = message.replace("which --missing", "which --covariate-missing")
    message = message.replace("with --variable", f"as in --covariate {path}:NAME")
    return message.replace("pass --missing=", "pass --covariate-missing=")


def _text_options(arguments: Namespace, path: str | None = None) -> _TextFlags:
    """The flags for text, if this file is text. If no file is, `read` gets them and objects."""
    if "files" not in arguments:  # `predict` has no such flags.
        return {}
    files = [*arguments.files, *(each[0] for each in getattr(arguments, "covariate", ()))]
    files += [path] if path else []
    are_text = {name: format_of(name) == "text" for name in files}
    applies = are_text[path or arguments.files[0]] or not any(are_text.values())
    names = ("decimal", "encoding", "date_order") if applies else ()
    return cast(_TextFlags, {name: getattr(arguments, name) for name in names})


def format_of(path: str) -> str | None:
    """That of `file_format`, or `None` if it refuses the file."""
    try:
        return file_format(existing_source(path))
    except (OSError, ValueError):  # which `read` explains
        return None


def source(text: str) -> tuple[str, str | None]:
    """The path and any variable in FILE[:VARIABLE]."""
    path, _, variable = text.rpartition(":")
    is_in_an_archive = path.startswith("/vsi") and "/" not in variable
    has_variable = is_in_an_archive or (path and os.path.exists(os.path.expanduser(path)))
    is_whole = os.path.exists(os.path.expanduser(text)) or not has_variable
    return (text, None) if is_whole else (path, variable)


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give whole numbers as in 3,8,9, not {text!r}") from None


def _errors(text: str) -> str | float | None:
    """A whole number is a band or a column, and any other number is an sd."""
    if re.fullmatch(r"-?(\d+\.\d*|\.\d+|\d+(?=e))(e[-+]?\d+)?", text):
        return float(text)
    return None if text == "none" else text


def _selection(text: str) -> tuple[str, str]:
    axis, _, value = map(str.strip, text.partition("="))
    if not axis or not value:
        raise argparse.ArgumentTypeError(f"write it as in level=500, not {text!r}")
    return axis, value


def _spacing(text: str) -> str | float | list[float]:
    if text == "km":
        return text
    try:
        return [float(step) for step in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give numbers or km, not {text!r}") from None
