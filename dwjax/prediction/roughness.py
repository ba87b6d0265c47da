"""How much rougher than the kernel says a field is, from place to place."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.solver import Preconditioner
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray

_WIDTH = 6.0  # cells: the sd of a Gaussian window
_PRIOR_SHARE = 0.05  # of a full window, that is taken to agree with the kernel


def local_scale(values: np.ndarray, mask: np.ndarray, preconditioner: Preconditioner) -> np.ndarray:
    """The root of a moving average of the squared whitened residuals, shrunk towards 1; flat."""
    from scipy.ndimage import gaussian_filter

    squares = np.reshape(_whitened(np.nan_to_num(values).ravel(), preconditioner), mask.shape) ** 2
    total, count = (
        gaussian_filter(x, _WIDTH, mode="constant") for x in (squares * mask, mask * 1.0)
    )
    full = gaussian_filter(np.ones(mask.shape), _WIDTH, mode="constant").max()
    return np.sqrt((total + _PRIOR_SHARE * full) / (count + _PRIOR_SHARE * full)).ravel()


@stage()
def _whitened(values: AnyArray, preconditioner: Preconditioner) -> Array:
    whitener, basis = preconditioner
    white = whitener(jnp.asarray(values))
    return white - (basis @ white) @ basis
