"""Gaps of the kinds that real images have. A mask is True where a cell is observed."""

import numpy as np
from scipy.ndimage import gaussian_filter


def clouds(shape: tuple[int, ...], share: float, seed: int = 0) -> np.ndarray:
    """This share hidden in blobs, each about an eighth of the grid across."""
    cover = gaussian_filter(np.random.default_rng(seed).normal(size=shape), min(shape) / 24)
    return cover > np.quantile(cover, share)


def stripes(shape: tuple[int, int], period: int = 12) -> np.ndarray:
    """A quarter hidden in slanting stripes, as by Landsat 7's broken scan corrector."""
    rows, columns = np.indices(shape)
    return (rows + columns // 6) % period >= period // 4
