"""The covariance of scattered points: whole, or through Vecchia's factor, and draws from it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.points import Sites
from dwjax.kernels.anisotropic import Unturned, anisotropic_parts, rounding_map
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget, without_nuggets
from dwjax.kernels.space_time import SpaceTime
from dwjax.kernels.spectral import SpectralKernel
from dwjax.linalg.conditionals import in_chunks, pair_covariances, patterns_of, rows_of, unwhiten
from dwjax.linalg.neighbours import NO_CELL, Neighbourhoods
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray

_MOST_DENSE = 3000  # points, for exact draws
_NEIGHBOURS = 30
_MANY_POINTS = 2**16  # a factor is made only a few times, so it takes more to repay unrolling


class PointFactor(eqx.Module):
    """W, for which WΣWᵀ ≈ 1. Row i is that of the i-th point in the order."""

    patterns: AnyArray
    rows: AnyArray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """W x, for flat values or rows of them."""
        patterns, rows = np.asarray(self.patterns), np.asarray(self.rows)
        return np.asarray(
            sum(row * values[..., cells] for row, cells in zip(rows.T, patterns.T, strict=True))
        )

    def transpose(self, white: np.ndarray) -> np.ndarray:
        """Wᵀ z."""
        shares, cells = np.asarray(self.rows) * white[:, None], np.maximum(self.patterns, 0)
        return np.bincount(cells.ravel(), shares.ravel(), len(white))

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair of draws takes."""
        return 64 * len(self.rows)

    def sample_pair(self, key: Array) -> Array:
        """Two independent draws."""
        noise = jax.random.normal(key, (len(self.rows), 2))
        return unwhiten(jnp.asarray(self.rows), jnp.asarray(self.patterns), noise).T


class DenseFactor(eqx.Module):
    """A root of Σ."""

    root: Array

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair of draws takes."""
        return 64 * len(self.root)

    def sample_pair(self, key: Array) -> Array:
        """Two independent draws."""
        return jax.random.normal(key, (2, len(self.root))) @ self.root.T


def round_neighbourhoods(sites: Sites, kernel: Kernel) -> tuple[Neighbourhoods, np.ndarray]:
    """With nearness as this kernel sees it, and the map of lags that gives that."""
    metric = rounding_map(kernel, len(sites.extents()))
    return Neighbourhoods.scattered(sites.mapped(metric)), metric


def point_factor(
    kernel: Kernel, sites: Sites, patterns: np.ndarray, noisy: np.ndarray | None = None
) -> PointFactor:
    """The factor for these patterns. If `noisy` is given, only those points have the nugget."""
    rows = np.asarray(_all_rows(kernel, sites, in_chunks(patterns), noisy))[: len(patterns)]
    if not np.isfinite(rows).all():
        raise ValueError(singular(kernel))
    return PointFactor(patterns, np.where(patterns == NO_CELL, 0, rows))


def point_source(kernel: Kernel, sites: Sites) -> PointFactor | DenseFactor:
    """Exact draws for a few thousand points, and beyond that Vecchia's, with many neighbours."""
    require_point_kernel(kernel, sites.geographic, sites.first_repeat())
    if len(sites.positions) > _MOST_DENSE:
        patterns = patterns_of(round_neighbourhoods(sites, kernel)[0], _NEIGHBOURS)
        return point_factor(kernel, sites, patterns)
    root = _dense_root(kernel, sites)
    if not np.isfinite(root).all():
        raise ValueError(singular(kernel))
    return DenseFactor(root)


def dense_covariance(kernel: Kernel, sites: Sites) -> Array:
    """Σ. Two points at one place do not share their noise."""
    positions = jnp.asarray(sites.positions)
    lags = sites.lags(positions[:, None] - positions[None])
    variance = kernel.covariance(lags[:1, 0])[0]
    return jnp.where(
        jnp.eye(len(lags), dtype=bool), variance, without_nuggets(kernel).covariance(lags)
    )


def require_point_kernel(kernel: Kernel, geographic: bool, repeat: tuple[int, int] | None) -> None:
    """Raise unless the kernel is a covariance on points, of which these two are at one place."""
    if has_part(kernel, SpectralKernel):
        raise ValueError(
            "A SpectralKernel is known only at a grid's lags. Between points, use a kernel that is "
            "given by its covariance."
        )
    if geographic and any(not isinstance(p.angle, Unturned) for p in anisotropic_parts(kernel)):
        raise ValueError(
            "On the sphere a kernel sees only the chord and then any time, so it cannot be turned. "
            "For a range in each, use `Anisotropic(kernel, ranges=(None, None), angle=0)`."
        )
    if geographic and has_part(kernel, SpaceTime):
        raise ValueError(
            "Gneiting and Advected need time first and then flat space, so they do not apply on "
            "the sphere. Use `Anisotropic(kernel, ranges=(None, None), angle=0)`."
        )
    if repeat and not has_part(kernel, Nugget):
        raise ValueError(
            f"Locations are repeated, as by the observed points {min(repeat)} and {max(repeat)}. "
            "Without noise their values would have to be equal: add a Nugget, or average them."
        )


def singular(kernel: Kernel) -> str:
    """What to say when a covariance has no Cholesky factor."""
    return (
        f"The covariance matrix of {kernel!r} is not positive definite to rounding error. Points "
        "that are very close, or a very smooth kernel, need a Nugget of 1e-8 of the variance or "
        "more. If the kernel is your own, check that it is a valid covariance."
    )


@stage(calls=100)
def _all_rows(kernel: Kernel, sites: Sites, chunks: AnyArray, noisy: AnyArray | None) -> Array:
    def of_chunk(chunk: Array) -> Array:
        entries = pair_covariances(kernel, sites, chunk, noisy)
        return rows_of(entries, may_unroll=len(sites.positions) > _MANY_POINTS)

    rows = jax.lax.map(of_chunk, chunks)
    return rows.reshape(-1, rows.shape[-1])


@stage(calls=_MOST_DENSE)
def _dense_root(kernel: Kernel, sites: Sites) -> Array:
    covariance = dense_covariance(kernel, sites)
    return jnp.linalg.cholesky(covariance + 1e-12 * covariance[0, 0] * jnp.eye(len(covariance)))
