"""A cheap stand-in for a Whittle ℓ with many parameters, where no polynomial can be fitted.

Ī is linear in the kernel. So if the kernel at θ is a weighted sum of the kernels at a few other
values, called snapshots, then Ī(θ) is the same sum of their Ī. The weights come from least squares
on a few hundred values of the kernel's own formula, which is all that a sampler then evaluates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import qr

from dwjax._runtime.batching import map_items
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Vector
from dwjax.data.grid import Grid
from dwjax.inference.adjust.base import LogLikelihood
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel, Sum, has_part
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.matrices import inverse, power
from dwjax.whittle.terms import SpectralTerms

_NUM_PLACES = 512  # lags or frequencies at which the formula is read, in each step of a sampler
_NUM_CANDIDATES = 1024  # vectors among which the snapshots are chosen
# Snapshots are added until they reproduce every candidate's formula to this relative error, or
# until there are so many. Each costs one Ī at first, and a pass over the frequencies in each step.
_TOLERANCE = 1e-6
_MOST_SNAPSHOTS = 192
_ROUNDED_TO = 32  # their number is a multiple of this, so that similar fits share a sampler
# The first candidates have this many times the sds of H⁻¹, with those capped on the unconstrained
# scale. Wider candidates need more snapshots, and narrower ones may not cover the draws.
_WIDENING = 1.5
_WIDEST_SD = 3.0


class SnapshotLikelihood(LogLikelihood):
    """ℓ, with Ī as a weighted sum of snapshots.

    Attributes:
        space: The kernel's parameters.
        lags: Where a covariance is read, as rows.
        omega: Where a spectral density is read.
        weigher: The matrix that takes those readings to the weights.
        means: Each snapshot's Ī, at the frequencies that count.
        periodogram: I there.
        counts: Their weights in ℓ.
    """

    space: ParameterSpace
    lags: np.ndarray
    omega: np.ndarray
    weigher: np.ndarray
    means: np.ndarray
    periodogram: np.ndarray
    counts: np.ndarray

    def __call__(self, vector: Vector) -> Array:
        readings = _readings(self.space.kernel(vector), self.lags, self.omega)[0]
        mean = readings @ self.weigher @ self.means
        return -self.counts @ (jnp.log(mean) + self.periodogram / mean) / 2

    @property
    def data_bytes(self) -> int:
        return self.means.size * 8


def takes_snapshots(fit: Fit) -> bool:
    """Whether this is a Whittle fit of one variable, with an array among its parameters.

    A `SpectralKernel` inside a product has no formula that could be read.
    """
    parts = _summands(fit.space.template)
    if any(has_part(p, SpectralKernel) and not isinstance(p, SpectralKernel) for p in parts):
        return False
    is_whittle = isinstance(fit.likelihood.terms, SpectralTerms)
    has_array = any(parameter.shape for parameter in fit.space.parameters)
    return is_whittle and has_array and len(fit.likelihood.field.variables) == 1


def snapshot_likelihood(fit: Fit, visited: np.ndarray | None = None) -> SnapshotLikelihood:
    """A stand-in for ℓ around the estimate, and also around any vectors that a sampler visited."""
    terms, size, generator = fit.likelihood.terms, len(fit.vector), np.random.default_rng(0)
    assert isinstance(terms, SpectralTerms)
    root = power(inverse(fit.information + np.eye(size) / _WIDEST_SD**2), 0.5)
    candidates = fit.vector + _WIDENING * generator.normal(size=(_NUM_CANDIDATES, size)) @ root
    if visited is not None:
        around = generator.choice(visited, _NUM_CANDIDATES)
        candidates = around + (candidates - fit.vector) / (2 * _WIDENING)
    candidates[0] = fit.vector
    lags, omega = _places(terms.window.grid, generator)
    readings, sizes = map(np.asarray, _read_each(candidates, fit.space, lags, omega))
    scales = np.maximum(np.nanmedian(sizes, axis=0), 1e-100)
    readings = np.nan_to_num(readings / scales, posinf=0, neginf=0)
    lengths = np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-100)

    # Pivoting takes next the candidate that the snapshots so far reproduce worst.
    triangle, order = qr((readings / lengths).T, mode="r", pivoting=True)
    needed = np.count_nonzero(np.abs(np.diag(triangle)) > _TOLERANCE)
    chosen = order[: min(-(-needed // _ROUNDED_TO) * _ROUNDED_TO, _MOST_SNAPSHOTS)]
    counts = np.broadcast_to(terms.counts, terms.periodogram.shape)
    item_bytes, used = terms.working_bytes(), counts > 0
    means = map_items(_mean, candidates[chosen], terms, fit.space, item_bytes=item_bytes, label="Ī")
    means = means[:, used] / lengths[chosen]
    # A snapshot whose Ī is lost in rounding error is given no weight.
    defined = np.isfinite(means).all(axis=1, keepdims=True)
    weigher = np.linalg.pinv(defined * (readings / lengths)[chosen], _TOLERANCE**2)
    return SnapshotLikelihood(
        fit.space,
        lags,
        omega,
        weigher / scales[:, None],
        np.where(defined, means, 0),
        np.asarray(terms.periodogram)[used],
        counts[used],
    )


def _places(grid: Grid, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Lags and frequencies in all directions, and at all the scales that the grid can see."""
    directions = generator.normal(size=(_NUM_PLACES, grid.ndim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    half, spacing = _NUM_PLACES // 2, np.array(grid.spacing)
    shares = np.append(np.geomspace(0.1 / max(grid.shape), 1, half), np.linspace(0, 1, half))
    lags = np.trunc(shares[:, None] * directions * grid.shape) * spacing
    # The frequencies reach twice the Nyquist frequency, because the nearest aliases count too.
    return lags, 2 * np.pi * shares[:, None] * directions / spacing


def _summands(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.parts if isinstance(kernel, Sum) else (kernel,)


def _readings(kernel: Kernel, lags: AnyArray, omega: AnyArray) -> tuple[Array, Array]:
    """Values in which the kernel is linear, and the size against which each one's error counts.

    The last is a constant, for what known errors add to Ī.
    """
    values, sizes = [], []
    for part in _summands(kernel):
        if isinstance(part, SpectralKernel):
            values.append(part.spectral_density(jnp.asarray(omega)))
            sizes.append(values[-1])
        else:
            values.append(part.covariance(jnp.asarray(lags)))
            sizes.append(jnp.full(len(lags), jnp.abs(values[-1]).max()))
    return jnp.concatenate([*values, jnp.ones(1)]), jnp.concatenate([*sizes, jnp.ones(1)])


@stage()
def _read_each(
    vectors: AnyArray, space: ParameterSpace, lags: AnyArray, omega: AnyArray
) -> tuple[Array, Array]:
    return jax.lax.map(lambda vector: _readings(space.kernel(vector), lags, omega), vectors)


def _mean(vector: Vector, terms: SpectralTerms, space: ParameterSpace) -> Array:
    return terms.mean(space.kernel(vector))
