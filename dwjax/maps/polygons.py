"""The share of each cell that a polygon covers, or the points that it holds."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax._runtime.flags import option
from dwjax.data.cell_coordinates import grid_axes, position_indices
from dwjax.data.geo.crs import crs_units_in, horizontal_crs
from dwjax.data.geo.frame import Frame
from dwjax.data.observations import Observations

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# A straight edge bends in another projection, so it is first cut into pieces no longer than this
# share of its polygon's extent. Shorter pieces follow the bend better, and take longer.
_LONGEST_EDGE = 0.01
_MOST_OUTSIDE = 0.01  # the share of a polygon that may lie off the map with no warning
_LEAST_SHARE = 1e-9  # of a cell: less than this is rounding error along a shared edge


def is_geometry(given: object) -> bool:
    """Whether this is a GeoDataFrame or a GeoSeries, found without importing GeoPandas."""
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(given, geopandas.GeoDataFrame | geopandas.GeoSeries)


def polygon_labels(polygons: "GeoDataFrame") -> list:
    """The index. If that merely counts the rows, the first column of text that tells them apart."""
    if polygons.index.name is None and polygons.index.dtype.kind in "iu":
        for _, column in polygons.items():
            if all(isinstance(cell, str) for cell in column) and column.is_unique:
                return list(column)
    if not polygons.index.is_unique:
        raise ValueError(
            "Several polygons have the same index. Join them with `dissolve`, or tell them apart "
            "with `reset_index`."
        )
    return [x if isinstance(x, int | str) else str(x) for x in polygons.index.tolist()]


def polygon_shares(
    polygons: "GeoDataFrame", places: Observations
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """For each place in a polygon: the polygon's row, the place's flat index, and its share in it.

    The last item is any reasons to doubt the match.
    """
    import shapely

    if not (columns := places.frame.map_columns or _bare_columns(places)):
        raise ValueError(
            f"Polygons need a map, and the coordinates {places.frame.describe()} have no x and y. "
            "Give the data as a DataArray or a file with those axes, or give a mask."
        )
    shapes, doubts = _in_frame_of(polygons, places.frame, columns)
    if places.frame.in_degrees:
        # A polygon may count longitudes from another meridian, or straddle the seam of the map.
        turns = [shapely.transform(shapes, lambda xy, t=t: np.add(xy, [t, 0])) for t in (-360, 360)]
        copies = np.concatenate([shapes, *turns])
    else:
        copies = shapes
    if places.gridded:
        rows, cells, shares, inside = _covered_cells(copies, places)
        inside = inside.reshape(-1, len(shapes)).sum(axis=0)
        if count := np.count_nonzero(inside < 1 - _MOST_OUTSIDE):
            doubts.append(
                f"{count:,} polygon(s) reach beyond the map, so their averages and totals are "
                "those of the parts on it."
            )
    else:
        points = shapely.points(places.coordinates[:, columns])
        rows, cells = shapely.STRtree(points).query(copies, predicate="intersects")
        shares = np.ones(len(rows))
    return rows % len(shapes), cells, shares, doubts


def _bare_columns(places: Observations) -> list[int]:
    """Points with no names for their columns have x and y first. A bare grid has no such rule."""
    return [0, 1] if not places.gridded and len(places.frame.axes) > 1 else []


def _in_frame_of(
    polygons: "GeoDataFrame", frame: Frame, columns: list[int]
) -> tuple[np.ndarray, list[str]]:
    """The shapes in the CRS and the units of these columns, and any doubts about that."""
    import shapely

    geometry = polygons.geometry
    kinds = geometry.geom_type.where(~geometry.is_empty).fillna("empty").to_numpy()
    if (wrong := ~np.isin(kinds, ("Polygon", "MultiPolygon"))).any():
        raise ValueError(
            f"The geometry at index {wrong.argmax()} of {option('regions')} is "
            f"{kinds[wrong.argmax()]}, and not a polygon. Leave it out."
        )
    if (wrong := ~geometry.is_valid.to_numpy()).any():
        raise ValueError(
            f"The polygon at index {wrong.argmax()} is not valid "
            f"({shapely.is_valid_reason(geometry.iloc[wrong.argmax()])}), so its area is not "
            "defined. Mend it with GeoPandas's `make_valid`."
        )
    crs = frame.crs or ("EPSG:4326" if frame.in_degrees else None)
    has_crs = geometry.crs is not None and not geometry.crs.name.startswith("Undefined")
    if crs is None or not has_crs:
        lacking = "the map has" if has_crs else "the polygons have"
        doubt = f"Their coordinates were compared as they are, because {lacking} no CRS."
        return geometry.to_numpy(), [doubt] * (has_crs or crs is not None)
    extents = np.ptp(geometry.bounds.to_numpy().reshape(-1, 2, 2), axis=1).max(axis=1)
    shapes = geometry.segmentize(_LONGEST_EDGE * extents).to_crs(horizontal_crs(crs)).to_numpy()
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ValueError(
            f"Some polygons cannot be converted from {geometry.crs.name} to the map's CRS. Check "
            "both, and leave out polygons that are far from the map."
        )
    if frame.in_degrees and not geometry.crs.is_geographic:
        return shapely.transform(shapes, _unwrapped), []
    units = [crs_units_in(frame.axes[column].unit, crs) for column in columns]
    return shapely.transform(shapes, lambda xy: xy / units), []


def _unwrapped(xy: np.ndarray) -> np.ndarray:
    """A projected polygon that crosses 180° would otherwise wrap round the other way."""
    return np.column_stack([np.unwrap(xy[:, 0], period=360), xy[:, 1]])


def _covered_cells(shapes: np.ndarray, field: Any) -> tuple[np.ndarray, ...]:
    """As `polygon_shares`, and then the share of each shape that is on the map.

    The shapes are moved into the grid's own indices, where any grid is an even one. They hold the
    same cells at every date or level.
    """
    import shapely

    exactextract = require_extra("exactextract", "Averaging over polygons")
    down, across = map(field.labels.dims.index, field.labels.plane.dims)
    axes, height, width = grid_axes(field.grid, field.labels), *np.take(field.shape, [down, across])

    def to_indices(xy: np.ndarray) -> np.ndarray:
        x, y = (
            position_indices(given, axes[axis][0], axes[axis][1], field.grid.spacing[axis]) + 0.5
            for given, axis in zip(xy.T, (across, down), strict=True)
        )
        return np.column_stack([x, height - y])  # A raster's first row is its top one.

    moved = shapely.transform(shapes, to_indices)
    raster = exactextract.raster.NumPyRasterSource(np.zeros((height, width), np.uint8))
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in moved]
    table = exactextract.exact_extract(raster, features, ["cell_id", "coverage"], output="pandas")
    rows = np.repeat(np.arange(len(shapes)), list(map(len, table["coverage"])))
    cells, shares = (np.concatenate(list(table[name])) for name in ("cell_id", "coverage"))
    inside = np.bincount(rows, shares, len(shapes)) / shapely.area(moved)
    rows, cells, shares = (each[shares > _LEAST_SHARE] for each in (rows, cells, shares))
    flat = np.moveaxis(np.arange(field.grid.size).reshape(field.shape), (down, across), (-2, -1))
    layers = flat.reshape(-1, height * width)[:, cells.astype(int)]
    rows, shares = (np.tile(each, len(layers)) for each in (rows, shares.astype(float)))
    return rows, layers.ravel(), shares, inside
