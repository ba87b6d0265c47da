"""A mask as a product declares it: another band or file, with the codes or bits that mean a gap."""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.field import Field
from dwjax.io.formats import is_gdal_name
from dwjax.io.rasters.packing import Packing

if TYPE_CHECKING:
    import xarray as xr

_KEYS = ("path", "variable", "codes", "bits")


class Mask(NamedTuple):
    """Where a mask is, and what its numbers mean. With no codes or bits, 1 is good and 0 a gap.

    Attributes:
        source: A path, a list of them, an array, or `None` for the data's own files.
        variable: Its variable or band there.
        codes: The stored numbers that mean a gap.
        bits: The bits, counted from 0, of which any means a gap.
    """

    source: Any = None
    variable: str | int | None = None
    codes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()

    @classmethod
    def of(cls, mask: object) -> "Mask":
        """From the `mask` of `read` or `fill_scene`."""
        if isinstance(mask, Field):
            return cls(mask.labelled(mask.values) if mask.labels else mask.values)
        if isinstance(mask, dict):
            if set(mask) - set(_KEYS) or (mask.get("path") is None and "variable" not in mask):
                raise ValueError(
                    f"A mask has the keys {', '.join(_KEYS)}, and needs one of the first two, as "
                    f'in {{"variable": "SCL", "codes": [3, 8, 9]}}. This has {list(mask)}.'
                )
            return cls(mask.get("path"), mask.get("variable"), *_codes_and_bits(mask))
        is_variable = isinstance(mask, int | str) and not looks_like_a_file(str(mask))
        return cls(variable=str(mask)) if is_variable else cls(mask)

    @property
    def besides(self) -> str | int | None:
        """The variable of the data's own file that is this mask, and so is not to be filled."""
        return self.variable if self.source is None else None

    @property
    def is_in_files(self) -> bool:
        """Whether it is to be read, and is not an array."""
        sources = self.source if isinstance(self.source, list | tuple) else [self.source]
        return all(isinstance(source, str | os.PathLike | None) for source in sources)

    def good(self, stored: "xr.Variable") -> np.ndarray:
        """True where the mask's stored numbers say that a cell is good."""
        numbers, nodata = np.asarray(stored.values), Packing.of(stored).nodata
        # A GeoTIFF has one nodata value for all its bands, and among flags that may mean "clear".
        numbers = numbers if nodata is None else np.where(np.isnan(numbers), nodata, numbers)
        if not (self.codes or self.bits):
            if (odd := numbers[~np.isin(numbers, (0, 1, nodata or 0)) & ~np.isnan(numbers)]).size:
                how = 'mask={"variable": "SCL", "codes": [3, 8, 9]}, or with "bits"'
                raise ValueError(
                    f"A mask is 1 at good cells and 0 in the gaps, and this one holds {odd[0]:g}. "
                    "Say which numbers mean a gap, "
                    + remedy(f"as in {how}.", shell="with --mask-codes or --mask-bits.")
                )
            return numbers == 1
        flags = np.nan_to_num(numbers).astype(np.int64) & sum(1 << bit for bit in self.bits)
        return ~np.isnan(numbers) & ~np.isin(numbers, self.codes) & (flags == 0)


def subdivided(mask: "xr.DataArray", dim: Hashable, size: int) -> "xr.DataArray":
    """A mask with its cells along an axis cut evenly to make this many, if they can be.

    Products often give their flags at a coarser step, as Sentinel-2 does at 20 m for bands of 10.
    """
    factor, rest = divmod(size, mask.sizes[dim])
    if rest or factor < 2 or dim not in mask.coords or mask.sizes[dim] < 2:
        return mask
    centres = mask[dim].values
    if centres.dtype.kind not in "fiu":
        return mask
    step = (float(centres[-1]) - centres[0]) / (len(centres) - 1)
    finer = centres[0] + step * ((np.arange(size) + 0.5) / factor - 0.5)
    repeated = mask.isel({dim: np.arange(size) // factor})
    return repeated.assign_coords({dim: (dim, finer, mask[dim].attrs)})


def looks_like_a_file(text: str) -> bool:
    """Whether a word names a file, and not a variable. A mistyped file still has an extension."""
    return is_gdal_name(text) or Path(text).expanduser().is_file() or bool(Path(text).suffix)


def _codes_and_bits(mask: Mapping[str, Any]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    codes, bits = (np.ravel(mask.get(key, ())) for key in ("codes", "bits"))
    if any(given.size and given.dtype.kind not in "iu" for given in (codes, bits)):
        raise ValueError("A mask's codes and bits are lists of whole numbers, such as [3, 8, 9].")
    # Stored numbers pass through float64, which holds 53 bits.
    if ((bits < 0) | (bits > 52)).any():
        raise ValueError(
            "A mask's bits are positions from 0 to 52. For the flag 1024, give bit 10."
        )
    return tuple(codes.tolist()), tuple(set(bits.tolist()))
