"""Tapers: weights that fall towards the edge of the data, which reduces spectral leakage."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.types import AnyArray, Cells
from dwjax.data.grid import Grid, JointGrid

# None, a name such as "hann" or "tukey:0.2", or an array of weights.
Taper: TypeAlias = str | Cells | None

_DEFAULT_SHARE = {"hann": 1.0, "tukey": 0.5, "edge": 0.25}


def taper_weights(grid: Grid, taper: Taper) -> Cells:
    """The weights g: the mask times the taper.

    "tukey:a" is a product over the axes of cosine ramps that cover the share `a` of each, and
    "hann" is "tukey:1". "edge:a" also ramps down towards every gap, over the same distance.
    """
    if isinstance(grid, JointGrid):
        each = [taper_weights(single, taper) for single in grid.each]
        return (np if is_concrete(each) else jnp).stack(each)
    if taper is None or (isinstance(taper, str) and taper == "none"):
        return grid.mask * 1.0
    if not isinstance(taper, str):
        return _checked_weights(grid, taper)
    family, share = _parse(taper)
    weights = np.ones(())
    for size in grid.shape:
        # Measured to cell centres, so that no observed cell gets weight zero.
        to_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        weights = weights[..., None] * _ramp(to_edge / (share * size / 2))
    if family == "edge":
        ramp_cells = np.maximum(share * np.array(grid.shape) / 2, 1)
        return weights * _ramp(_distance_to_gap(grid.mask, ramp_cells)) * grid.mask
    return weights * grid.mask


def taper_name(taper: Taper) -> str:
    """What results call this taper."""
    return "none" if taper is None else taper if isinstance(taper, str) else "custom"


def _ramp(position: AnyArray) -> AnyArray:
    xp = position.__array_namespace__()
    return xp.sin(np.pi / 2 * xp.minimum(position, 1)) ** 2


def _distance_to_gap(mask: Cells, units: np.ndarray) -> Cells:
    """The distance to the nearest gap, with `units` cells counting as 1 along each axis.

    The taper is flat beyond a distance of 1, so a longer distance may come back as 1.
    """
    if is_concrete(mask):
        from scipy.ndimage import distance_transform_edt

        return np.ones(()) if np.all(mask) else distance_transform_edt(np.asarray(mask), 1 / units)
    # A squared distance is a sum over the axes, so it can be minimised along one at a time.
    squared = jnp.where(mask, 1.0, 0.0)
    for axis, unit in enumerate(units):
        squared = jnp.moveaxis(_nearest_along(jnp.moveaxis(squared, axis, 0), unit), 0, axis)
    return jnp.sqrt(squared)


def _nearest_along(squared: Array, unit: float) -> Array:
    reach = int(unit)
    padded = jnp.pad(squared, [(reach, reach)] + [(0, 0)] * (squared.ndim - 1), constant_values=1)

    def nearer(start: Array, best: Array) -> Array:
        shifted = jax.lax.dynamic_slice_in_dim(padded, start, len(squared))
        return jnp.minimum(best, shifted + ((start - reach) / unit) ** 2)

    return jax.lax.fori_loop(0, 2 * reach + 1, nearer, squared)


def _parse(name: str) -> tuple[str, float]:
    family, _, text = name.lower().partition(":")
    try:
        share = float(text) if text and family != "hann" else _DEFAULT_SHARE[family + text]
    except (KeyError, ValueError):
        share = np.nan
    if family not in _DEFAULT_SHARE or not 0 < share <= 1:
        raise ValueError(
            f'Unknown taper {name!r}. Use None, "hann", "tukey", "edge", an array of weights, or '
            'a name with the tapered share of each axis, from 0 to 1, as in "tukey:0.2". Only '
            '`infer` and `calibrate` take "auto", because the choice depends on the kernel.'
        )
    return family, share


def _checked_weights(grid: Grid, taper: Cells) -> Cells:
    if np.shape(taper) != grid.shape:
        raise ValueError(
            f"The taper has shape {np.shape(taper)} and the grid has shape {grid.shape}: give one "
            "weight for each cell."
        )
    if not is_concrete((grid.mask, taper)):
        return jnp.where(grid.mask, jnp.asarray(taper, float), 0.0)
    weights = np.where(grid.mask, np.asarray(taper, float), 0.0)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            "Taper weights must be finite, not negative, and positive at some observed cell."
        )
    return weights
