"""Undo an array's CF encoding, and notice the fill values that nothing declares."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy

if TYPE_CHECKING:
    import xarray as xr

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CUSTOMARY = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535, -(2**31)])
_ENORMOUS = 1e19  # No measurement is so large, and fill values such as 1e20 and 9.97e36 are.
_IN_MEMORY = "set it to NaN"
_PRINTED_PRECISION = 1e-6  # of a float32 shown to seven digits
# A customary value is reported if its distance from the nearest other value is more than this
# share of the range of those others.
_GAP = 0.2
# Zero is an ordinary value in counts and classes. So it is reported only if it fills this many
# cells, and the others have this many different values.
_FEWEST_ZEROS = 10
_FEWEST_LEVELS = 30


def without_values(values: np.ndarray, missing: float | Sequence[float]) -> np.ndarray:
    """The values with NaN in place of those listed."""
    for code in np.atleast_1d(np.asarray(missing, dtype=float)):
        values = np.where(_equal(values, code), np.nan, values)
    return values


def _equal(values: np.ndarray, code: float) -> np.ndarray:
    # A whole number is stored exactly; -99.9 and 1e36 may have been through float32.
    exact = code.is_integer() and abs(code) < _ENORMOUS
    return np.isclose(values, code, rtol=0 if exact else _PRINTED_PRECISION, atol=0)


def missing_advice() -> str:
    """How to declare a fill value to a reader, for `fill_value_warnings`."""
    return remedy("pass missing={}", shell="pass --missing={}")


def zero_warnings(values: np.ndarray, stored: "xr.Variable") -> list[str]:
    """A message if stored zeros lie far below all other values, as beyond the edge of a swath."""
    zero = _packing(stored.encoding | stored.attrs)[1]
    is_zero = _equal(values, zero)
    count, others = np.count_nonzero(is_zero), values[np.isfinite(values) & ~is_zero]
    if count < _FEWEST_ZEROS or not others.size:
        return []
    is_apart = others.min() - zero > _GAP * np.ptp(np.percentile(others, [1, 99]))
    if not is_apart or len(np.unique(others)) < _FEWEST_LEVELS:
        return []
    return [
        f"{count:,} cell(s) hold 0, far below the other stored numbers. If those zeros mark "
        f"missing cells, {missing_advice().format(0)}; they were read as data."
    ]


def fill_value_warnings(values: np.ndarray, remedy: str = _IN_MEMORY) -> list[str]:
    """A message for each extreme value that looks like a code for a missing cell.

    "{}" in `remedy` stands for the value.
    """
    rest = values[np.isfinite(values)]
    messages = []
    for extreme in (np.min, np.max) if rest.size else ():
        value = extreme(rest)
        customary = np.isclose(value, _CUSTOMARY, rtol=_PRINTED_PRECISION, atol=0).any()
        if not customary and abs(value) < _ENORMOUS:
            continue
        others = rest[rest != value]
        # Percentiles, so that a second fill value in a few cells does not hide the first.
        spread = np.ptp(np.percentile(others, [1, 99])) if others.size else np.inf
        gap = np.abs(others - value).min(initial=np.inf)
        if gap > _GAP * spread and (customary or gap > 0.9 * abs(value)):
            messages.append(
                f"{rest.size - others.size:,} cell(s) hold {value:.8g}, far from the other values. "
                f"If that marks a missing cell, {remedy.format(f'{value:.8g}')}; it was read as "
                "data."
            )
            rest = others
    return messages


# Undo an array's CF encoding: signedness, fill values, valid ranges, packing and dates.

_FILLS = ("_FillValue", "missing_value")
_NODATA = ("nodata", "nodatavals")  # as rasterio and Open Data Cube give them
_ENCODING = {*_FILLS, "scale_factor", "add_offset", "_Unsigned"}
_LIMITS = ("valid_range", "valid_min", "valid_max")


class Codes(NamedTuple):
    """The user's marks of a missing cell: those among the stored numbers, and among the values."""

    stored: tuple[float, ...] = ()
    unpacked: tuple[float, ...] = ()


def codes_among(
    missing: float | Sequence[float], parts: Iterable["xr.Variable"]
) -> tuple[Codes, list[str]]:
    """What each code means in data that come in these parts, and a warning of any that no cell has.

    Products document their codes as stored, before any scale and offset. So a code is taken for an
    unpacked value only if no cell stores it. Parts are read only until every code has been seen.
    """
    codes = [code for code in np.ravel(np.asarray(missing, float)).tolist() if not np.isnan(code)]
    unstored, unseen = list(codes), list(codes)
    for part in parts if codes else ():
        variable = _with_true_sign(part)
        numbers, values = _stored_numbers(variable), _unpacked(variable).values
        marks = declared_marks(variable)
        unstored = [x for x in unstored if x not in marks and not _equal(numbers, x).any()]
        unseen = [x for x in unseen if x in unstored and not _equal(values, x).any()]
        if not unstored:
            break
    doubts = [
        f"No cell holds {code:.8g}, which {option('missing')} names, so it marks no gap. Check the "
        "product's code for a missing cell."
        for code in unseen
    ]
    return Codes(tuple(x for x in codes if x not in unstored), tuple(unstored)), doubts


def declared_marks(variable: "xr.Variable") -> list[np.number]:
    """The stored numbers that the variable itself declares to be gaps."""
    record = variable.encoding | variable.attrs
    applied = (np.ravel(record.get(key, ())) for key in (*_FILLS, "nodata"))
    marks = [mark for each in applied if each.dtype.kind in "fiu" for mark in each]
    return marks + _unapplied_marks(variable)


def _unapplied_marks(variable: "xr.Variable") -> list[np.number]:
    """The marks of a gap that xarray leaves in the values."""
    marks = [np.ravel(variable.attrs.get(key, ())) for key in _NODATA]
    # Zarr 3 gives unwritten chunks this value. Its default is 0, which declares nothing.
    marks.append(np.ravel(variable.encoding.get("fill_value") or ()))
    return [mark for each in marks if each.dtype.kind in "fiu" for mark in each]


def decoded(
    array: "xr.DataArray", missing: Codes | None = None
) -> tuple["xr.DataArray", list[str]]:
    """The array with missing cells as NaN and dates as times, and any reasons to doubt it.

    The result is the same whether or not xarray has decoded the array already.
    """
    import xarray as xr

    variable, doubts = _decoded_values(array.variable, missing or Codes())
    coords = {
        name: decoded_coordinate(x.variable) for name, x in array.coords.items() if not x.ndim
    }
    coords |= {dim: decoded_axis(array[dim]).variable for dim in array.dims if dim in array.coords}
    return xr.DataArray(variable, coords, name=array.name), doubts + _direction_warning(array)


def _direction_warning(array: "xr.DataArray") -> list[str]:
    """CF's names for the bearings of winds, currents and waves all have one of these endings."""
    name = str(array.attrs.get("standard_name", ""))
    if not re.search(r"_(from|to)_direction(_|$)", name):
        return []
    return [
        f"The values are directions ({name}), and would be treated as if 359° were far from 1°. "
        "Model the eastward and northward components instead, or the sine and the cosine."
    ]


def decoded_axis(axis: "xr.DataArray") -> "xr.DataArray":
    """An axis's coordinates unpacked, with "days since" as times."""
    import xarray as xr

    return xr.Dataset(coords={axis.name: decoded_coordinate(axis.variable)})[axis.name]


def decoded_coordinate(variable: "xr.Variable") -> "xr.Variable":
    """`decoded_axis`, for a coordinate of any shape."""
    variable = _unpacked(variable)
    if " since " in str(variable.attrs.get("units")):
        # "months since" has no dates in most calendars, and its numbers serve as they are.
        with suppress(ValueError, OverflowError):
            return _as_times(variable)
    return variable


def _decoded_values(original: "xr.Variable", missing: Codes) -> tuple["xr.Variable", list[str]]:
    variable = _with_true_sign(original)
    result = _unpacked(variable).copy(deep=False)
    result.attrs = {key: x for key, x in result.attrs.items() if key not in (*_LIMITS, *_NODATA)}
    result.encoding = {k: v for k, v in original.encoding.items() if k == "grid_mapping"}
    # Arithmetic in xarray drops the encoding but may keep the valid range, which then no longer
    # applies. So the range is used only if the array still shows how it was stored.
    as_stored = "dtype" in original.encoding or _ENCODING & set(original.attrs)
    marks = _unapplied_marks(variable)
    if not (as_stored or marks or any(missing)) or variable.dtype.kind not in "fiu":
        return result, []
    values, numbers = np.asarray(result.values), _stored_numbers(variable)
    absent = _never_written(original)
    for mark in marks:  # As a Python number, a mark is compared in the precision of the data.
        absent |= numbers == mark.item()
    for among, codes in zip((numbers, values), missing, strict=True):
        for code in codes:
            absent |= _equal(among, code)
    invalid = _outside_valid_range(variable, values) & ~absent & ~np.isnan(values) & bool(as_stored)
    if (absent | invalid).any():
        result = result.copy(data=np.where(absent | invalid, np.nan, values))
    if not invalid.any():
        return result, []
    return result, [
        f"{invalid.sum():,} cell(s) are outside the valid range that the variable declares, and "
        "were read as missing. To keep them, delete its valid_range, valid_min and valid_max "
        + remedy("attributes in xarray, and pass the array to Field.", shell="attributes.")
    ]


def _with_true_sign(variable: "xr.Variable") -> "xr.Variable":
    """Integers as signed or unsigned as they are declared. xarray knows only a lower-case flag."""
    keys = [key for key in variable.attrs if str(key).lower() == "_unsigned"]
    flag = variable.attrs[keys[0]] if keys else variable.encoding.get("_Unsigned")
    kind = {"true": "u", "false": "i"}.get(str(flag).strip().lower())
    stored = _stored_type(variable)
    upper = _limits(variable)[1]
    if flag is None and stored == np.int8 and upper.dtype.kind in "iu" and 127 < upper < 256:
        kind = "u"  # the classic format's older way to mark bytes as unsigned
    if kind is None or stored.kind not in "iu":
        return variable
    true_type = np.dtype(f"{kind}{stored.itemsize}")
    span, bounds = 2.0 ** (8 * stored.itemsize), np.iinfo(true_type)
    if variable.dtype.kind in "iu":
        result = variable.copy(data=variable.values.astype(true_type))
    else:
        numbers = np.rint(_stored_numbers(variable))
        turns = (numbers < bounds.min).astype(float) - (numbers > bounds.max)
        result = variable.copy(data=variable.values + turns * span * _packing(variable.encoding)[0])
    result.encoding["dtype"] = true_type
    result.attrs = {key: value for key, value in variable.attrs.items() if key not in keys}
    for key in {*_FILLS, *_LIMITS} & set(result.attrs):
        value = np.asarray(result.attrs[key])
        if value.dtype.kind in "iu" and (value.dtype.itemsize <= stored.itemsize or key in _FILLS):
            result.attrs[key] = value.astype(true_type)[()]
    return result


def _stored_type(variable: "xr.Variable") -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _packing(record: dict) -> tuple[float, float]:
    scale, offset = record.get("scale_factor", 1), record.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def _stored_numbers(variable: "xr.Variable") -> np.ndarray:
    """The numbers in the file, from before any unpacking that xarray has done."""
    scale, offset = _packing(variable.encoding)
    if (scale, offset) == (1, 0):
        return variable.values
    numbers = (variable.values.astype(float) - offset) / scale
    return np.rint(numbers) if _stored_type(variable).kind in "iu" else numbers


def _never_written(variable: "xr.Variable") -> np.ndarray:
    """Cells that hold NetCDF's own fill value, which applies when none is declared."""
    declared, stored = {*variable.attrs, *variable.encoding}, _stored_type(variable)
    exempt = declared & {"_FillValue", "_Unsigned", "rasterio_dtype"} or stored.itemsize == 1
    if "source" not in variable.encoding or exempt:
        return np.zeros(variable.shape, bool)
    from netCDF4 import default_fillvals

    return _stored_numbers(variable) == stored.type(default_fillvals.get(stored.str[1:], np.nan))


def _limits(variable: "xr.Variable") -> list[np.ndarray]:
    """The least and the greatest valid value, or NaN for one that is not declared."""
    given = variable.attrs.get("valid_range", ())
    if np.shape(given) != (2,):
        given = [variable.attrs.get(key) for key in _LIMITS[1:]]
    limits = map(np.squeeze, given)
    return [x if x.dtype.kind in "fiu" and x.ndim == 0 else np.array(np.nan) for x in limits]


def _outside_valid_range(variable: "xr.Variable", values: np.ndarray) -> np.ndarray:
    limits, stored = _limits(variable), _stored_type(variable)
    given = [limit for limit in limits if not np.isnan(limit)]
    if not given:
        return np.zeros(variable.shape, bool)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            limits = [limit.astype(stored) for limit in limits]
    numbers = _stored_numbers(variable)
    packed = (numbers < limits[0]) | (numbers > limits[1])
    if stored.kind == "f" or all(limit.dtype.kind in "iu" for limit in given):
        return packed
    # CF gives limits in packed units, but float limits on integers usually mean unpacked ones.
    # They are taken so, unless that rejects most of the values and CF's reading keeps most.
    slack = abs(_packing(variable.encoding | variable.attrs)[0]) / 100
    unpacked = (values < limits[0] - slack) | (values > limits[1] + slack)
    present = ~np.isnan(values)
    half = present.sum() / 2
    return packed if unpacked.sum() > half > (packed & present).sum() else unpacked


def _unpacked(variable: "xr.Variable") -> "xr.Variable":
    """The values with NaN for their fill values, and with their scale and offset applied."""
    if not _ENCODING & set(variable.attrs):
        return variable
    import xarray as xr

    variable = _without_encoding(variable)
    # xarray warns if there are several fill values, so they are first merged into one.
    fills = [x for key in _FILLS for x in np.ravel(variable.attrs.pop(key, ())) if x == x]
    if len(set(fills)) > 1:
        values = variable.values
        present = [x for x in fills if (values == x).any()] or fills
        variable = variable.copy(data=np.where(np.isin(values, fills), present[0], values))
        fills = present
    if fills:
        variable.attrs["_FillValue"] = fills[0]
    dataset = xr.decode_cf(
        xr.Dataset({"_": variable}), decode_times=False, decode_timedelta=False, decode_coords=False
    )
    return dataset["_"].variable.load()


def _as_times(variable: "xr.Variable") -> "xr.Variable":
    """NumPy's dates where they can hold these, and otherwise those of cftime."""
    import xarray as xr

    variable = _without_encoding(variable)
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable).load()
    except (ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()


def _without_encoding(variable: "xr.Variable") -> "xr.Variable":
    variable = variable.to_base_variable().copy(deep=False)
    variable.encoding = {}
    return variable
