"""The questions that every kind of data answers: `Field`, `Fields` and `Points`."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.types import Shape
from dwjax.data.geo.crs import parse_crs
from dwjax.data.geo.frame import Frame
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid
from dwjax.data.sites import Sites
from dwjax.data.trend import ResolvedTrend, Trend

if TYPE_CHECKING:
    import pyproj
    import xarray as xr


class Observations(eqx.Module):
    """Values of one or several variables at known places, some of which may be missing.

    Attributes:
        values: NaN where a value is missing. Several variables are stacked along a first axis.
        errors: The known sd of each value's error, in the shape of `values`, or `None`.
        labels: The name and units of the values, and the unit of each axis of a kernel's lags.
        frame: What the columns of `coordinates` mean.
        coordinates: A row for every place, observed or not, in flat order.
        gridded: Whether the places are the cells of a lattice, which is then `grid`.
        place_word: What a message calls one place: "cell" or "point".
        geographic: Whether distances are chords on the sphere. On a grid they never are.
    """

    gridded: ClassVar[bool]
    place_word: ClassVar[str]

    if TYPE_CHECKING:  # Each kind holds these in its own way: as a field, a property or a constant.

        @property
        def values(self) -> np.ndarray: ...
        @property
        def errors(self) -> np.ndarray | None: ...
        @property
        def labels(self) -> Labels | None: ...
        @property
        def geographic(self) -> bool: ...
        @property
        def frame(self) -> Frame: ...
        @property
        def coordinates(self) -> np.ndarray: ...

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The coordinate reference system, if the input declared one."""
        return parse_crs(wkt) if (wkt := self.frame.crs) else None

    @property
    @abc.abstractmethod
    def index_grid(self) -> Grid:
        """The grid that indexes `values`: a field's own, or a line with a cell for each point."""

    @property
    def mask(self) -> np.ndarray:
        """True where a value is observed, in the shape of `values`."""
        return self.index_grid.mask

    @property
    def observed_errors(self) -> np.ndarray | None:
        """The errors of `values[mask]`, if there are any."""
        return None if self.errors is None else self.errors[self.mask]

    @property
    def shape(self) -> Shape:
        """The shape of one variable's values."""
        return self.values.shape

    @property
    def variables(self) -> tuple[Any, ...]:
        """Each variable as data of its own. For one variable, that is just these data."""
        return (self,)

    @property
    def num_axes(self) -> int:
        """How many axes a kernel's lags have."""
        return len(self.shape)

    @abc.abstractmethod
    def sites(self, others: np.ndarray | None = None) -> Sites:
        """All the places as a kernel sees them, followed by any other rows of coordinates."""

    @abc.abstractmethod
    def with_time_first(self, wanted: bool) -> Self:
        """The same data with time as the first axis of the lags, or else in their own order."""

    @abc.abstractmethod
    def with_values(self, values: ArrayLike) -> Self:
        """Other values at the same places, with the same labels and errors."""

    @abc.abstractmethod
    def with_errors(self, errors: object) -> Self:
        """The same data with these errors in place of their own, or for `None` with none."""

    @abc.abstractmethod
    def resolve_trend(self, trend: object) -> ResolvedTrend:
        """A trend as the user wrote it, with any covariates matched to these places."""

    def trend_on_index_grid(self, trend: Trend) -> Trend:
        """A resolved trend in the form that `trend_columns` takes along with `index_grid`."""
        return trend

    @abc.abstractmethod
    def labelled(self, values: np.ndarray, leading: tuple[str, ...] = ()) -> "xr.DataArray":
        """Any array of one variable's shape, after these leading axes, with the coordinates."""

    def require_exact(self, what: str) -> None:
        """Raise if any value is a limit, as only those of points can be."""

    def about_variable(self, index: int, messages: list[str]) -> list[str]:
        """The messages, saying which variable they concern if there are several."""
        return messages

    def _holding(self, errors: np.ndarray | None) -> Self:
        """A copy of one variable with errors that have been checked. Nothing else is checked."""
        return eqx.tree_at(lambda data: data.errors, self, errors, is_leaf=lambda x: x is None)

    def _about_errors(self) -> str:
        """The end of a `repr`, which says how large any errors are."""
        if self.errors is None or not is_concrete(self) or not self.mask.any():
            return ""
        least, most = (f"{end(self.errors[self.mask]):.3g}" for end in (np.min, np.max))
        return f", errors {least}" + f" to {most}" * (least != most)

    def describe(self) -> str:
        """The size and the layout in a few words, for a summary."""
        return repr(self).partition("(")[2].removesuffix(")")
