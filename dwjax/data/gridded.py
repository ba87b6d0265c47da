"""What `Field` and `Fields` share: their places are the cells of one grid."""

from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from dwjax._runtime.types import Shape
from dwjax.data.cell_coordinates import cell_coordinates, cell_indices, grid_frame
from dwjax.data.geo.axes import role_of
from dwjax.data.geo.coordinates import TIME_UNITS
from dwjax.data.geo.frame import Frame
from dwjax.data.geo.labels import to_xarray
from dwjax.data.grid import Grid
from dwjax.data.observations import Observations
from dwjax.data.sites import Sites

if TYPE_CHECKING:
    import xarray as xr


class Gridded(Observations):
    """Values on a lattice. A kernel's lags follow its axes, in the units of its spacing."""

    gridded: ClassVar[bool] = True
    place_word: ClassVar[str] = "cell"
    geographic = False

    if TYPE_CHECKING:

        @property
        def grid(self) -> Grid: ...

    @property
    def index_grid(self) -> Grid:
        return self.grid

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def frame(self) -> Frame:
        return grid_frame(self.grid, self.labels)

    @property
    def coordinates(self) -> np.ndarray:
        return cell_coordinates(self.grid, self.labels)

    def sites(self, others: np.ndarray | None = None) -> Sites:
        indices = np.indices(self.shape).reshape(self.num_axes, -1).T
        if others is not None:
            indices = np.concatenate([indices, cell_indices(others, self.grid, self.labels)])
        return Sites(indices * np.array(self.grid.spacing), geographic=False)

    def with_time_first(self, wanted: bool) -> Self:
        """A grid's axes cannot be reordered, so this raises if time is known to be a later one."""
        if not wanted or (labels := self.labels) is None:
            return self
        is_time = [
            unit in TIME_UNITS or role_of(dim, labels.coord_attrs.get(dim, {})) == "time"
            for dim, unit in zip(labels.dims, labels.axis_units, strict=True)
        ]
        if any(is_time) and not is_time[0]:
            raise ValueError(
                "Gneiting and Advected take axis 0 for time, and here time is axis "
                f'{is_time.index(True)}. Put it first, as in `array.transpose("time", ...)`.'
            )
        return self

    def labelled(self, values: np.ndarray, leading: tuple[str, ...] = ()) -> "xr.DataArray":
        return to_xarray(values, self.grid, self.labels, leading=leading)
