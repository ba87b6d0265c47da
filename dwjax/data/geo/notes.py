"""What a reader must know about the distances on a grid to interpret a range."""

from collections.abc import Iterator, Mapping

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.geo.axes import Attributes, geographic_role
from dwjax.data.geo.coordinates import even_step, metres_in
from dwjax.data.geo.plane import Plane
from dwjax.data.geo.spacing import Step, central_latitude

MIXED_UNITS = "The axes have different units"

# A map gets a note if its distances are off by more than this share. UTM is well within it across
# its zone.
_FAR_FROM_TRUE = 0.01
# A map gets a note if its axes are more than this many degrees from a right angle on the ground. A
# lower limit would report a distortion too slight to matter to a kernel.
_SKEWED = 2.0


def distance_notes(
    steps: Mapping[str, Step],
    coords: Mapping[str, np.ndarray],
    attrs: Mapping[str, Attributes],
    plane: Plane | None,
) -> Iterator[str]:
    """Notes on the map's scale, on a grid that circles the globe, and on axes in unlike units."""
    numeric = (dim for dim, at in coords.items() if at.dtype.kind in "fiu")
    roles = {geographic_role(dim, attrs.get(dim, {})): dim for dim in numeric}
    if plane is not None:
        unit = steps[plane.dims[1]][1]
        if plane.crs is not None and unit != "degrees":
            yield from _map_notes(plane, steps)
        elif unit == "degrees" or (unit == "km" and "latitude" in roles):
            yield _sphere_note(plane.y, unit)
    longitudes = coords[roles["longitude"]].astype(float) if "longitude" in roles else None
    if _spans_the_globe(longitudes) if longitudes is not None else plane and plane.goes_round():
        yield (
            "The grid goes right round the globe, but the model does not wrap: the first and last "
            "columns count as far apart, so a gap on that seam is filled from one side. Roll the "
            "grid to put the seam where it matters least."
        )
    elif longitudes is not None and (np.abs(np.diff(longitudes)) > 180).any():
        yield (
            f"The longitudes run from {longitudes[0]:g} to {longitudes[-1]:g} in one piece. "
            "Results, and arrays without coordinates, have their columns in that order."
        )
    if len({unit for _, unit in steps.values()}) > 1:
        listed = ", ".join(f"{dim}: {unit or 'no unit'}" for dim, (_, unit) in steps.items())
        yield (
            f"{MIXED_UNITS} ({listed}), so one range for all of them has no meaning. Use "
            "Anisotropic, which gives each axis its own."
        )


def _spans_the_globe(longitudes: np.ndarray) -> bool:
    step = even_step(np.unwrap(longitudes, period=360))
    return step is not None and step * (len(longitudes) + 0.5) > 360


def _sphere_note(latitudes: np.ndarray, unit: str) -> str:
    """A note on how the width of the cells varies with latitude."""
    widths = np.cos(np.radians(latitudes))
    if unit == "degrees":
        return (
            "Distances are in degrees, and cells are not square on the ground: a degree of "
            f"longitude is {widths.min():.3f} to {widths.max():.3f} of a degree of latitude here. "
            f"For kilometres, {_ask_for_kilometres()}"
        )
    centre = central_latitude(latitudes)
    widths = widths / np.cos(np.radians(centre))
    return (
        f"East-west distances are in kilometres at {abs(centre):.3g}°{'S' if centre < 0 else 'N'}. "
        f"Across the grid the true ones are {widths.min():.2f} to {widths.max():.2f} times as long."
    )


def _map_notes(plane: Plane, steps: Mapping[str, Step]) -> Iterator[str]:
    """Notes on how a projection stretches distances and bends angles across the grid."""
    (height, y_unit), (width, unit) = (steps[dim] for dim in plane.dims)
    metres = metres_in(unit)
    if metres is None or y_unit != unit or min(len(plane.y), len(plane.x)) < 2:
        return
    ground = plane.ground()
    cells = np.array([np.ptp(at) / (len(at) - 1) for at in (plane.y, plane.x)]) / plane.scale
    to_ratio = cells / (np.array([height, width]) * metres / 1000)
    ratios = ground.km * to_ratio[:, None, None]
    if not np.isfinite(ratios).any():
        return
    least, most = np.nanmin(ratios), np.nanmax(ratios)
    spread = f"the true ones are {least:.3f} to {most:.3f} times as long."
    if unit == "km" and np.allclose(ground.central_km * to_ratio, 1, 0, 1e-4):
        yield f"Distances are in kilometres on the ground at the grid's centre. Across it {spread}"
    elif max(1 - least, most - 1) > _FAR_FROM_TRUE:
        yield (
            f"Distances are in the map's own units ({unit}), and on the ground {spread} For "
            f"kilometres on the ground, {_ask_for_kilometres()}"
        )
    if (skew := np.nanmax(ground.skew)) > _SKEWED:
        yield (
            f"On the ground the map's axes are up to {skew:.0f}° from a right angle, so a field "
            "that is isotropic there is not so on this grid. Use Anisotropic, or reproject."
        )


def _ask_for_kilometres() -> str:
    return remedy('pass spacing="km" to Field or read.', shell="pass --spacing km.")
