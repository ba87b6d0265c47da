"""Places as a kernel sees them: positions in a Euclidean space, and the lags between them."""

from typing import TypeVar

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray

EARTH_RADIUS = 6371.0  # the Earth's mean radius, to the nearest km
# Positions are rounded to this share of the extent before they are compared, so that rounding error
# does not hide a repeated place.
_SAME_PLACE = 1e-11

Differences = TypeVar("Differences", np.ndarray, Array)


class Sites(eqx.Module):
    """Positions in a Euclidean space, as rows. On the sphere the first three are Cartesian km."""

    positions: AnyArray
    geographic: bool = eqx.field(static=True)

    def lags(self, differences: Differences) -> Differences:
        """Differences of positions, as a kernel's lags. On the sphere the chord is one axis."""
        if not self.geographic:
            return differences
        xp = differences.__array_namespace__()
        chord = xp.sqrt(sum(differences[..., axis] ** 2 for axis in range(3)))
        return xp.concatenate([chord[..., None], differences[..., 3:]], axis=-1)

    def mapped(self, metric: np.ndarray) -> np.ndarray:
        """The positions in a space where each lag is multiplied by the matrix `metric`."""
        if not self.geographic:
            return np.asarray(self.positions) @ metric.T
        return np.asarray(self.positions) * np.diag(metric)[[0, 0, *range(len(metric))]]

    def extents(self) -> np.ndarray:
        """The extent along each axis of the lags, with the longest in place of any that is zero."""
        sides = np.ptp(self.positions, axis=0)
        if self.geographic:
            chord = min(float(np.linalg.norm(sides[:3])), 2 * EARTH_RADIUS)
            sides = np.append(chord, sides[3:])
        return np.where(sides > 0, sides, sides.max() or 1.0)

    def first_repeat(self, errors: np.ndarray | None = None) -> tuple[int, int] | None:
        """Two rows at one place, if there are any. Rows with a known error do not count."""
        rounded = np.round(self.mapped(np.diag(1 / self.extents())) / _SAME_PLACE)
        order = np.lexsort(rounded.T)
        if errors is not None:
            order = order[~(errors[order] > 0)]
        repeats = np.flatnonzero(np.all(np.diff(rounded[order], axis=0) == 0, axis=1))
        return (int(order[repeats[0]]), int(order[repeats[0] + 1])) if len(repeats) else None

    def __getitem__(self, rows: np.ndarray | slice) -> "Sites":
        return Sites(self.positions[rows], self.geographic)
