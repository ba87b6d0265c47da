"""How much rougher than the kernel says a field is, from place to place."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.linalg.solver import Preconditioner
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray

_WIDTH = 6.0  # cells: the sd of a Gaussian window
_PRIOR_SHARE = 0.05  # of a full window, that is taken to agree with the kernel


def local_scale(values: np.ndarray, grid: Grid, preconditioner: Preconditioner) -> np.ndarray:
    """The root of a moving average of the squared whitened residuals, shrunk towards 1; flat."""
    from scipy.ndimage import gaussian_filter

    def smoothed(cells: np.ndarray) -> np.ndarray:
        return gaussian_filter(cells, _WIDTH, mode="constant", axes=range(-grid.ndim, 0))

    white = np.reshape(_whitened(np.nan_to_num(values).ravel(), preconditioner), grid.mask.shape)
    total, count = smoothed(white**2 * grid.mask), smoothed(grid.mask * 1.0)
    prior = _PRIOR_SHARE * smoothed(np.ones(grid.shape)).max()
    return np.sqrt((total + prior) / (count + prior)).ravel()


@stage()
def _whitened(values: AnyArray, preconditioner: Preconditioner) -> Array:
    whitener, basis = preconditioner
    white = whitener(jnp.asarray(values))
    return white - (basis @ white) @ basis
