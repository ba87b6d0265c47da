"""Write values at places as a table, with a row for each place: CSV or GeoPackage."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.calendars import GREGORIAN, as_dates
from dwjax.domain.labels.crs import crs_units_in
from dwjax.domain.observations import Observations
from dwjax.files.extras import require_extra
from dwjax.storage.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_PURPOSE = "Writing a GeoPackage"


def write_csv(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """The coordinates and then the variables, in UTF-8, with dates in ISO 8601."""
    table = _as_table(dataset, places)
    headings = list(map(inert, table.columns))
    for column, (axis, name) in enumerate(zip(places.frame.axes, places.frame.names, strict=True)):
        if axis.unit and not axis.calendar and name not in ("longitude", "latitude"):
            headings[column] += f" ({axis.unit})"
    with replacing(path) as draft:
        table.to_csv(draft, header=headings, index=False, encoding="utf-8")


def inert(text: str) -> str:
    """The text, with a quote before it if a spreadsheet would otherwise run it as a formula."""
    return "'" * text.startswith(tuple("=+-@\t\r")) + text


def check_geopackage(places: Observations) -> list[int]:
    """The columns of x and y, after checking that a GeoPackage can be written."""
    for package in ("geopandas", "pyogrio"):
        require_extra(package, _PURPOSE)
    bare = [column for column, axis in enumerate(places.frame.axes) if axis.role is None]
    if len(columns := places.frame.map_columns or bare[:2]) < 2:
        raise ValueError(
            f"A GeoPackage holds points on a map, and the coordinates {places.frame.describe()} "
            "have no x and y. End the name in .csv or .nc."
        )
    return columns


def write_geopackage(
    dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]
) -> None:
    """One layer of points, named as the file is, with any time or height among its attributes."""
    columns, frame = check_geopackage(places), places.frame
    import geopandas

    table = _as_table(dataset, places)
    x, y = (places.coordinates[:, column] for column in columns)
    if frame.crs is not None:
        x, y = (at * crs_units_in(frame.axes[columns[0]].unit, frame.crs) for at in (x, y))
    # The format has a code of its own for a plane that is not tied to the Earth.
    local = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
    crs = frame.crs or ("EPSG:4326" if frame.in_degrees else local)
    attributes = table.drop(columns=table.columns[columns])
    layer = geopandas.GeoDataFrame(attributes, geometry=geopandas.points_from_xy(x, y), crs=crs)
    notes = {str(key): str(value) for key, value in dataset.attrs.items()}
    with replacing(path) as draft:
        layer.to_file(draft, driver="GPKG", layer=Path(path).stem, engine="pyogrio", metadata=notes)


def _as_table(dataset: "xr.Dataset", places: Observations) -> "pd.DataFrame":
    """A column for each coordinate, each variable and each draw, in that order."""
    import pandas as pd

    frame, columns = places.frame, {}
    for name, axis, values in zip(frame.names, frame.axes, places.coordinates.T, strict=True):
        values = as_dates(values, axis.calendar) if axis.calendar else values
        columns[name] = values if axis.calendar in (None, GREGORIAN) else values.astype(str)
    for key, array in sorted(dataset.data_vars.items(), key=lambda item: item[1].ndim):
        if array.ndim == len(places.shape):
            columns[str(key)] = array.values.ravel()
        else:
            stem = str(key).removesuffix("s")
            columns |= {f"{stem}_{i}": np.ravel(draw) for i, draw in enumerate(array.values, 1)}
    return pd.DataFrame(columns)
