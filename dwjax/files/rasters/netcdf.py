"""NetCDF 3 and 4."""

from pathlib import Path
from typing import Any

import numpy as np

from dwjax.domain.labels.variables import choose_variable, decoded, gridded_variables
from dwjax.files.limits import require_cells


def read_netcdf(path: Path, variable: str | int | None) -> tuple[Any, list[str]]:
    """One variable with its coordinates. "group/name" names a variable inside a group."""
    group, _, name = str(variable).rpartition("/")
    with _open(path, group) as dataset:
        names = gridded_variables(dataset)
        if not names:
            raise ValueError(
                "There is no variable that holds an array of numbers. If the file has groups, "
                'name one as variable="group/name".'
            )
        lazy = dataset[choose_variable(names, None if variable is None else name)]
        require_cells(lazy.shape)
        try:
            raw = lazy.drop_vars(set(lazy.coords) - set(lazy.dims)).load()
        except RuntimeError as error:
            raise _damaged(path, error) from error
    array = decoded(raw)
    if array.name == "__xarray_dataarray_variable__":
        array.name = None
    values = np.where(_never_written(raw), np.nan, array.values)
    invalid = _outside_valid_range(raw, values) & ~np.isnan(values)
    doubts = []
    if invalid.any():
        values[invalid] = np.nan
        doubts.append(
            f"{invalid.sum():,} cell(s) are outside the valid range that the file declares, and "
            "were read as missing. To keep them, open it with xarray and pass the array to Field."
        )
    return array.copy(data=values), doubts


def _open(path: Path, group: str) -> Any:
    import xarray as xr

    with path.open("rb") as stream:
        signature = stream.read(4)
    # The netCDF library reads the absent end of a truncated classic file as zeros. SciPy notices.
    classic = signature in (b"CDF\x01", b"CDF\x02")
    try:
        dataset = xr.open_dataset(
            path.resolve(),
            engine="scipy" if classic else "netcdf4",
            group=group or None,
            decode_cf=False,
            create_default_indexes=False,  # which would load coordinates of any size
        )
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise _damaged(path, error) from error
    if signature == b"CDF\x05" and _least_cdf5_size(dataset) > path.stat().st_size:
        dataset.close()
        raise _damaged(path, "it is shorter than its header says")
    return dataset


def _least_cdf5_size(dataset: Any) -> int:
    """Bytes of header and data in the 64-bit classic format, which SciPy cannot open."""

    def counted(item: Any) -> int:  # an 8-byte length, then the content padded to 4 bytes
        size = len(item) if isinstance(item, str | bytes) else np.asarray(item).nbytes
        return 8 + 4 * -(-size // 4)

    def attributes(attrs: dict[str, Any]) -> int:
        return 12 + sum(counted(name) + 4 + counted(value) for name, value in attrs.items())

    return (
        36
        + attributes(dataset.attrs)
        + sum(counted(dim) + 8 for dim in dataset.dims)
        + sum(
            counted(name) + 28 + 8 * variable.ndim + attributes(variable.attrs) + variable.nbytes
            for name, variable in dataset.variables.items()
        )
    )


def _damaged(path: Path, cause: object) -> OSError:
    return OSError(
        f"{path} cannot be read as NetCDF ({cause}). If it is truncated or damaged, copy or "
        "download it again."
    )


def _never_written(raw: Any) -> Any:
    """Cells that hold the format's own fill value, which applies when none is declared."""
    from netCDF4 import default_fillvals

    if "_FillValue" in raw.attrs or "_Unsigned" in raw.attrs or raw.dtype.itemsize == 1:
        return False
    return raw.values == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])


def _outside_valid_range(raw: Any, unpacked: np.ndarray) -> np.ndarray:
    limits = raw.attrs.get("valid_range", [raw.attrs.get(f"valid_{end}") for end in ("min", "max")])
    outside = np.zeros(raw.shape, bool)
    if np.shape(limits) != (2,):
        return outside
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        kind = np.asarray(limit).dtype.kind
        if kind == "f":
            # CF gives limits in packed units, but float limits on integers mean unpacked ones.
            outside |= beyond(raw.values if raw.dtype.kind == "f" else unpacked, limit)
        elif kind in "iu":
            stored = f"u{raw.dtype.itemsize}" if raw.attrs.get("_Unsigned") == "true" else None
            both = [np.asarray(x).astype(stored or np.asarray(x).dtype) for x in (raw, limit)]
            outside |= beyond(*both)
    return outside
