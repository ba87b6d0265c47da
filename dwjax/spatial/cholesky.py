"""The Cholesky factor of a covariance matrix on the host, and the error if it has none."""

import numpy as np
from scipy.linalg import lapack

from dwjax._runtime.remedies import remedy
from dwjax.kernels.base import Kernel


class SingularCovariance(RuntimeError, ValueError):
    """A covariance matrix has no Cholesky factor. The kernel is at fault, so it is a bad value."""

    def __init__(self, kernel: Kernel | str) -> None:
        super().__init__(kernel if isinstance(kernel, str) else singular(kernel))


def singular(kernel: Kernel) -> str:
    """What to say when a covariance matrix has no Cholesky factor."""
    return f"The covariance matrix of {kernel!r} is not positive definite to rounding error. " + (
        remedy(
            "A very smooth kernel, or points that are very close, need a Nugget of 1e-6 of the "
            "variance or more. If the kernel is your own, check that it is a valid covariance.",
            shell='A very smooth kernel needs "+ nugget" in --kernel.',
            fill="The data may be too smooth to hold any noise.",
        )
    )


def cholesky_factor(matrix: np.ndarray, kernel: Kernel, *, overwrite: bool = False) -> np.ndarray:
    """The lower triangular factor, from the lower triangle of one of this kernel's matrices."""
    lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=overwrite)
    if failed:
        raise SingularCovariance(kernel)
    return np.asarray(lower)


def neighbour_gains(matrix: np.ndarray, kernel: Kernel) -> tuple[np.ndarray, float]:
    """By how much each neighbour in turn lowers a value's variance, and the variance that is left.

    `matrix` is the covariance of the neighbours, from the nearest on, and then of the value.
    """
    squares = cholesky_factor(matrix, kernel)[-1] ** 2
    return squares[:-1], squares[-1]
