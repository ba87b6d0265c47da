"""A grid's two map axes: where its cells lie, and how large they are on the ground."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dwjax.data.geo.axes import Attributes, geographic_role, map_axes
from dwjax.data.geo.coordinates import even_step, unit_of
from dwjax.data.geo.crs import Transform, crs_units_in, horizontal_crs

# A map's distortion varies slowly, so it is measured at only this many places along each axis. The
# number is odd, so that one of them is the centre.
_SAMPLES = 9
# A transform fits if it places every cell to within this share of a cell. That allows for rounding,
# and not for a transform that cropping has left stale.
_SAME_PLACE = 1e-4


class Ground(NamedTuple):
    """A map's distortion at n × n places that span a grid. It is NaN off the globe.

    Attributes:
        km: The length of one unit of the y and of the x coordinates, with shape `(2, n, n)`.
        skew: How far the angle between the axes is from a right one, in degrees.
    """

    km: np.ndarray
    skew: np.ndarray

    @property
    def central_km(self) -> np.ndarray:
        """The two lengths at the grid's centre."""
        return self.km[:, _SAMPLES // 2, _SAMPLES // 2]


class Plane(NamedTuple):
    """The map axes, y and then x.

    Attributes:
        dims: Their names.
        y: The cells' centres in the CRS's units; likewise `x`, which does not jump at 180°.
        scale: The CRS's units in one unit of the coordinates, as for kilometres on a map in metres.
        crs: The WKT, if there is one.
    """

    dims: tuple[str, str]
    y: np.ndarray
    x: np.ndarray
    scale: float
    crs: str | None

    def fits(self, transform: Transform) -> bool:
        """Whether a transform puts the cells where they are, in their order."""
        if len(transform) != 6 or transform[2] or transform[4]:
            return False
        left, width, _, top, _, height = transform
        return all(
            np.allclose(edge + step * (np.arange(len(at)) + 0.5), at, 0, _SAME_PLACE * abs(step))
            for edge, step, at in ((top, height, self.y), (left, width, self.x))
        )

    def north_up(self) -> Transform | None:
        """The transform of these cells with north up and east right, or None if they are uneven."""
        height, width = even_step(self.y), even_step(self.x)
        if height is None or width is None:
            return None
        left, top = float(self.x.min()) - width / 2, float(self.y.max()) + height / 2
        return left, width, 0.0, top, 0.0, -height

    def ground(self) -> Ground:
        """The scale across the grid, from short geodesics on the CRS's ellipsoid."""
        assert self.crs is not None
        crs = horizontal_crs(self.crs)
        samples = (np.linspace(at.min(), at.max(), _SAMPLES) for at in (self.y, self.x))
        y, x = np.meshgrid(*samples, indexing="ij")
        if crs.ellipsoid is None:  # a site's own grid, whose units are true
            km = crs.axis_info[0].unit_conversion_factor * self.scale / 1000
            return Ground(np.full((2, *y.shape), km), np.zeros(y.shape))
        step = 1e-4 * max(np.ptp(self.y), np.ptp(self.x))
        north, along_y = self._geodesics(y, x, y + step, x)
        east, along_x = self._geodesics(y, x, y, x + step)
        skew = np.where(np.minimum(along_y, along_x) > 1e-3 * along_y, east - north, 90)
        return Ground(np.stack([along_y, along_x]) * self.scale / step, np.abs(skew % 180 - 90))

    def goes_round(self) -> bool:
        """Whether the last column lies next to the first on the ground, or on it."""
        if self.crs is None or horizontal_crs(self.crs).ellipsoid is None or len(self.x) < 4:
            return False
        y = np.full(2, self.y[len(self.y) // 2])
        _, (cell, seam) = self._geodesics(y, self.x[[0, 0]], y, self.x[[1, -1]])
        return bool(seam < 1.5 * cell)

    def _geodesics(
        self, y: np.ndarray, x: np.ndarray, to_y: np.ndarray, to_x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The azimuths of the geodesics between pairs of places, and their lengths in km."""
        import pyproj

        assert self.crs is not None
        crs = horizontal_crs(self.crs)
        geod = crs.get_geod()
        assert geod is not None
        # The CRS's own geographic system would not do: it may be in grads or have a rotated pole.
        globe = pyproj.CRS.from_dict({"proj": "longlat", "a": geod.a, "b": geod.b})
        unproject = pyproj.Transformer.from_crs(crs, globe, always_xy=True).transform
        azimuths, _, metres = geod.inv(*unproject(x, y), *unproject(to_x, to_y))
        return azimuths, metres / 1000


def find_plane(
    coords: Mapping[str, np.ndarray], attrs: Mapping[str, Attributes], crs: str | None
) -> Plane | None:
    """The map axes among these coordinates, if both are there."""
    numeric = {
        dim: attrs.get(dim, {})
        for dim, at in coords.items()
        if at.dtype.kind in "fiu" and np.isfinite(at).all()
    }
    by_direction = map_axes(numeric)
    if len(by_direction) < 2:
        return None
    dims = by_direction["Y"], by_direction["X"]
    y, x = (np.atleast_1d(coords[dim]).astype(float) for dim in dims)
    along_x = numeric[dims[1]]
    if geographic_role(dims[1], along_x) or along_x.get("standard_name") == "grid_longitude":
        x = np.unwrap(x, period=360)
    scale = 1.0 if crs is None else crs_units_in(unit_of(along_x), crs)
    return Plane(dims, y * scale, x * scale, scale, crs)
