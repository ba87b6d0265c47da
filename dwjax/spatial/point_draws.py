"""Gaussian draws at scattered points, and the checks that a kernel is a covariance there."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray
from dwjax.data.sites import Sites
from dwjax.kernels.anisotropic import Unturned, anisotropic_parts
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget, without_nuggets
from dwjax.kernels.space_time import SpaceTime
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.vecchia.factor import Patterns, Places, VecchiaFactor
from dwjax.spatial.vecchia.neighbours import NO_CELL
from dwjax.spatial.vecchia.triangular import accumulated, independent_blocks

_MOST_DENSE = 3000  # points, for exact draws
_NEIGHBOURS = 30  # more than a likelihood takes, so that simulated data can test one


class SequentialDraws(eqx.Module):
    """Draws of each point given its earlier neighbours, as a `VecchiaFactor` regresses them.

    Attributes:
        patterns: The factor's, in blocks.
        weights: Those of each pattern's neighbours.
        ranks: Each point's place in the factor's order, which is that of the noise.
        sds: Each point's, given its neighbours.
    """

    patterns: AnyArray
    weights: AnyArray
    ranks: AnyArray
    sds: AnyArray

    @classmethod
    def of(cls, patterns: np.ndarray, rows: np.ndarray) -> "SequentialDraws":
        """From the patterns and the rows of W."""
        blocks, ranks = independent_blocks(patterns), np.argsort(patterns[:, -1])
        is_padding, weights = blocks[..., None] == NO_CELL, -rows[:, :-1] / rows[:, -1:]
        return cls(
            np.where(is_padding, NO_CELL, patterns[blocks]),
            np.where(is_padding, 0, weights[blocks]),
            ranks,
            1 / rows[ranks, -1],
        )

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair of draws takes."""
        return 64 * len(self.sds)

    def sample_pair(self, key: Array) -> Array:
        """Two independent draws."""
        innovations = jax.random.normal(key, (len(self.sds), 2))[self.ranks] * self.sds[:, None]
        return jax.vmap(accumulated, (1, None, None))(innovations, self.patterns, self.weights)


class DenseDraws(eqx.Module):
    """Exact draws, from the Cholesky factor of the points' covariance matrix."""

    root: Array

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair of draws takes."""
        return 64 * len(self.root)

    def sample_pair(self, key: Array) -> Array:
        """Two independent draws."""
        return jax.random.normal(key, (2, len(self.root))) @ self.root.T


def point_source(kernel: Kernel, layout: Places, sites: Sites) -> SequentialDraws | DenseDraws:
    """Exact draws for a few thousand points, and beyond that Vecchia's, with many neighbours."""
    if layout.size > _MOST_DENSE:
        covariance = layout.covariance(kernel)
        patterns = Patterns.of(layout, np.arange(layout.size), covariance.metric(), _NEIGHBOURS)
        factor = VecchiaFactor(covariance, patterns)
        return SequentialDraws.of(factor.patterns, factor.rows / covariance.sds[0])
    root = _dense_root(kernel, sites)
    if not np.isfinite(root).all():
        raise SingularCovariance(kernel)
    return DenseDraws(root)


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
            "Without noise their values would have to be equal: add a Nugget, give them errors, or "
            "average them."
        )


@stage(calls=_MOST_DENSE, unrolled=True)
def _dense_root(kernel: Kernel, sites: Sites) -> Array:
    covariance = dense_covariance(kernel, sites)
    return jnp.linalg.cholesky(covariance + 1e-12 * covariance[0, 0] * jnp.eye(len(covariance)))
