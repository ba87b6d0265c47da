"""Tapers: weights that fall towards the edge of the data, so that less power leaks."""

from typing import Any

import numpy as np

from dwjax.domain.grid import Grid

# None, a name such as "hann" or "tukey:0.2", or an array of weights.
Taper = Any

_DEFAULT_SHARE = {"hann": 1.0, "tukey": 0.5, "edge": 0.25}


def taper_weights(grid: Grid, taper: Taper) -> Any:
    """The weights g: the mask times the taper.

    "tukey:a" is a product over the axes of cosine ramps that cover the share `a` of each, and
    "hann" is "tukey:1". "edge:a" also ramps down towards every gap, over the same distance.
    """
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
    if family == "edge" and not np.all(grid.mask):
        from scipy import ndimage

        ramp_cells = np.maximum(share * np.array(grid.shape) / 2, 1)
        to_gap = ndimage.distance_transform_edt(np.asarray(grid.mask), sampling=1 / ramp_cells)
        weights = weights * _ramp(to_gap)
    return weights * grid.mask


def taper_name(taper: Taper) -> str:
    """What results call this taper."""
    return "none" if taper is None else taper if isinstance(taper, str) else "custom"


def _ramp(position: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.minimum(position, 1)) ** 2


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


def _checked_weights(grid: Grid, taper: Any) -> np.ndarray:
    weights = np.asarray(taper, dtype=float)
    if weights.shape != grid.shape:
        raise ValueError(
            f"The taper has shape {weights.shape} and the grid has shape {grid.shape}: give one "
            "weight for each cell."
        )
    weights = np.where(grid.mask, weights, 0.0)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            "Taper weights must be finite, not negative, and positive at some observed cell."
        )
    return weights
