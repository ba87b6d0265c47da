"""The kinds of data that the package takes, and the checks that a call has the right one."""

from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.points import Points

if TYPE_CHECKING:
    import xarray as xr

Data: TypeAlias = Field | Fields | Points


def as_data(data: "Data | ArrayLike | xr.Dataset") -> Data:
    """`data` if it is one of the kinds, and otherwise the field that holds it."""
    return data if isinstance(data, Data) else Field(data)


def as_gridded(data: "Data | ArrayLike | xr.Dataset") -> Field | Fields:
    """`as_data`, for a call that needs a grid."""
    if isinstance(data := as_data(data), Points):
        raise TypeError(
            "This needs a field on a grid, and these are scattered points. For points there are "
            "dwjax.Vecchia and dwjax.Gaussian."
        )
    return data


def as_single(data: "Data | ArrayLike | xr.Dataset", purpose: str = "This") -> Field | Points:
    """`as_data`, for a call that takes one variable."""
    if isinstance(data := as_data(data), Fields):
        raise TypeError(
            f"{purpose} takes one variable, and these are several. Choose one, as in "
            f"`fields[{data.names[0]!r}]`."
        )
    return data


def as_field(data: "Data | ArrayLike | xr.Dataset", purpose: str = "This") -> Field:
    """`as_data`, for a call that takes one variable on a grid."""
    field = as_gridded(as_single(data, purpose))
    assert isinstance(field, Field)
    return field


def members(data: Field | Fields) -> tuple[Field, ...]:
    """The same as `data.variables`."""
    return data.variables


def count_variables(data: Data) -> int:
    """How many variables there are."""
    return len(data.variables)


def lag_axes(data: Data) -> int:
    """The same as `data.num_axes`."""
    return data.num_axes


def about_variable(data: Data, index: int, messages: list[str]) -> list[str]:
    """The same as `data.about_variable`."""
    return data.about_variable(index, messages)
