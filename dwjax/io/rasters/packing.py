"""How a file stores its values, so that filled ones can be stored in the same way."""

import math
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dwjax.data.encoding import Codes, declared_marks

if TYPE_CHECKING:
    import xarray as xr


class Packing(NamedTuple):
    """A value is its stored number times `scale`, plus `offset`. `nodata` marks a gap.

    Stored numbers outside the range `valid` would be read as gaps.
    """

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    valid: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(cls, array: "xr.Variable") -> "Packing":
        """The packing that CF's attributes declare, whether or not xarray has applied them."""
        record = array.encoding | array.attrs
        dtype = np.dtype(array.encoding.get("dtype", array.dtype)).newbyteorder("=")
        nodata = next(iter(declared_marks(array)), None)
        if dtype.kind == "i" and str(record.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
            nodata = None if nodata is None else nodata.astype(dtype)
        scale, offset = record.get("scale_factor", 1), record.get("add_offset", 0)
        numbers = float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
        packing = cls(dtype, *numbers, None if nodata is None else cast(float, nodata.item()))
        limits = np.ravel(array.attrs.get("valid_range", ()))
        has_range = limits.dtype.kind == "i" and len(limits) == 2 and limits[0] < limits[1]
        return packing._replace(valid=tuple(limits.tolist())) if has_range else packing

    def with_nodata(self, missing: Codes) -> "Packing":
        """If the file declares no mark for a gap, the user's first that the type holds serves."""
        unpacked = [(code - self.offset) / self.scale for code in missing.unpacked]
        for code in (*missing.stored, *unpacked) if self.nodata is None else ():
            stored = Packing(self.dtype).pack(np.array([code])).item()
            if np.isclose(stored, code, rtol=1e-6, atol=0):
                return self._replace(nodata=stored)
        return self

    @property
    def is_scaled(self) -> bool:
        """Whether the values differ from the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def exact_float(self) -> np.dtype:
        """The smaller of the two usual floating types that holds every value exactly."""
        return np.result_type(self.dtype, np.float64 if self.is_scaled else np.float32)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers that the type holds. Only NaN becomes `nodata`."""
        numbers, gaps = np.clip((values - self.offset) / self.scale, *self.valid), np.isnan(values)
        if self.dtype.kind == "f":
            return np.where(gaps & (self.nodata is not None), self.nodata or 0, numbers).astype(
                self.dtype
            )
        limits = np.iinfo(self.dtype)
        least, most = (limits.min + (self.nodata == limits.min), limits.max)
        rounded = np.clip(np.rint(numbers), least, most - (self.nodata == most))
        if self.nodata is not None:
            beside = self.nodata + np.where(numbers < self.nodata, -1, 1)
            rounded = np.where(rounded == self.nodata, beside, rounded)
        return np.where(gaps, self.nodata or 0, rounded).astype(self.dtype)
