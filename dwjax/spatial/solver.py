"""The universal kriging equations on a lattice, Σα + Fβ = y and Fᵀα = 0, by conjugate gradients.

Products with Σ take one FFT, and Vecchia's factor W is the preconditioner. With P the projection
that removes WF, α = WᵀPz where P WΣWᵀ P z = PWy, so the trend costs no extra solve. Known
errors add to the diagonal of Σ.

W is a sparse matrix of SciPy's, so the FFT runs on the CPU too. On an accelerator each iteration
would copy the field there and back, while the sweep that runs beside it stays on the host anyway.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator, cg

from dwjax._runtime.compilation import stage
from dwjax._runtime.devices import on_the_cpu
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.remedies import remedy
from dwjax.data.kinds import Data
from dwjax.kernels.base import Kernel
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.circulant import BlockCirculant, Circulant
from dwjax.spatial.covariances import Covariance, LatticeCovariance
from dwjax.spatial.layouts import Layout, layout_of
from dwjax.spatial.vecchia.factor import Patterns, SignalFactor, VecchiaFactor

MAX_ITERATIONS = 2000
_EXACT = 1e-9  # the relative residual on a lattice, where products with Σ are exact
_CLOSE = 1e-5  # that at scattered sites, where Σ is itself an approximation
_MANY_NEIGHBOURS = 30  # enough that WᵀW can stand in for Σ⁻¹ under little noise
_LITTLE_NOISE = 0.1  # as a share of a value's variance given its neighbours
# Rounding error can hold the true residual above the one that the iteration tracks. Beyond this,
# the solution is too poor to use.
_LARGEST_RESIDUAL = 1e-3


class Solution(NamedTuple):
    """α and Σα at every value, and how the solve went. `residual` is recomputed from α."""

    weights: np.ndarray
    product: np.ndarray
    iterations: int
    residual: float


def solve(
    covariance: Covariance,
    factor: VecchiaFactor,
    values: np.ndarray,
    columns: np.ndarray,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
    times: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Solution:
    """Iterate until the relative residual is within the tolerance.

    `values` and each of the trend's `columns` run down every value of the lattice, over its sd.
    Their entries at missing cells must be finite, and have no effect. Away from a lattice, `times`
    must give products with Σ.
    """
    whitener, times = factor.matrix, times or _on_a_lattice(covariance)
    basis, iterations = np.linalg.qr(whitener @ columns)[0], 0

    def project(white: np.ndarray) -> np.ndarray:
        return white - basis @ (white @ basis)

    def apply(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = whitener.T @ project(white)
        product = times(weights)
        return project(whitener @ product), weights, product

    def count(_: np.ndarray) -> None:
        nonlocal iterations
        iterations += 1
        bar.update()

    # The second projection removes the rounding error of the first, which may be all that is left.
    target = project(project(whitener @ values))
    system = LinearOperator((len(target),) * 2, lambda white: apply(white)[0], dtype=float)
    with progress_bar("solving", None) as bar:
        white, unfinished = cg(
            system, target, rtol=tolerance, maxiter=max_iterations, callback=count
        )
    image, weights, product = apply(white)
    residual = float(np.linalg.norm(target - image) / (np.linalg.norm(target) or 1))
    if unfinished and residual > tolerance:
        raise RuntimeError(
            f"The kriging equations did not converge: after {iterations} iterations the relative "
            f"residual is {residual:.2g}, and {tolerance:g} is needed. "
            + remedy(
                "Raise max_iterations or, for a very smooth kernel, add or enlarge a Nugget.",
                shell='If the kernel is very smooth, add "+ nugget" to --kernel.',
            )
        )
    # Where Σ is a covariance, αᵀΣα cannot be negative.
    if not residual <= _LARGEST_RESIDUAL or weights @ product < 0:
        raise SingularCovariance(covariance.kernel)
    return Solution(weights, product, iterations, residual)


def precision_products(data: Data, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
    """Σ⁻¹ c for each row c of `columns`, where Σ is the covariance of the observed values.

    It is solved exactly on a lattice. At scattered sites with little noise it is WᵀW c, with many
    neighbours. Under much noise a few neighbours do not screen off the other values, and WᵀW would
    overstate the precision of a smooth column several times, so W is then only the preconditioner.
    """
    layout, observed = layout_of(data), np.flatnonzero(data.mask)
    covariance = layout.covariance(kernel).with_errors(observed, data.observed_errors)
    sds = np.repeat(covariance.sds, layout.size)
    errors = covariance.errors_of(observed)
    patterns = Patterns.of(layout, observed, covariance.metric(), _MANY_NEIGHBOURS, errors)
    factor, none = VecchiaFactor(covariance, patterns), np.empty((len(sds), 0))
    if isinstance(covariance, LatticeCovariance):
        products = [solve(covariance, factor, c / sds, none, _EXACT).weights for c in columns]
    elif times := _through_the_signal(layout, covariance, factor, observed):
        each = (solve(covariance, factor, c / sds, none, _CLOSE, times=times) for c in columns)
        products = [solution.weights for solution in each]
    else:
        products = [factor.matrix.T @ (factor.matrix @ (c / sds)) for c in columns]
    return np.reshape(products, columns.shape) / sds


def _on_a_lattice(covariance: Covariance) -> Callable[[np.ndarray], np.ndarray]:
    """Products with Σ, by FFT."""
    assert isinstance(covariance, LatticeCovariance)
    with on_the_cpu():
        circulant, known = _circulant(covariance.table), covariance.error_variances

    def times(weights: np.ndarray) -> np.ndarray:
        with on_the_cpu():
            product = np.asarray(_times(circulant, weights))
        return product if known is None else product + known * weights

    return times


def _through_the_signal(
    layout: Layout, covariance: Covariance, factor: VecchiaFactor, observed: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Products with Σ at scattered sites, or `None` if WᵀW is as good as they would make it."""
    # The last entry of a row of W is one over the value's sd given its neighbours.
    share = np.mean(covariance.noise_of(factor.patterns[:, -1]) * factor.rows[:, -1] ** 2)
    if share < _LITTLE_NOISE or covariance.noise.item() == 1:
        return None
    patterns = Patterns(factor.patterns, factor.patterns, np.arange(len(observed)))
    if covariance.error_variances is not None:  # W's order then follows the errors
        patterns = Patterns.of(layout, observed, covariance.metric(), _MANY_NEIGHBOURS)
    signal = SignalFactor.of(layout, covariance, patterns)

    def times(weights: np.ndarray) -> np.ndarray:
        product = np.zeros(len(weights))
        product[signal.order] = signal.times(weights[signal.order]) / covariance.sds[0] ** 2
        return product

    return times


@stage()
def _circulant(table: np.ndarray) -> Circulant:
    return Circulant.holding(table[0, 0]) if len(table) == 1 else BlockCirculant.holding(table)


@stage(calls=30)
def _times(circulant: Circulant, values: np.ndarray) -> Array:
    several = isinstance(circulant, BlockCirculant)
    return (circulant @ values.reshape((-1,) * several + circulant.shape)).ravel()
