"""Random probes of J, the covariance of a Whittle score.

Score j is xᵀA_j x plus a constant, so for a Gaussian field J_jk = 2 tr(A_j Σ A_k Σ), which is
2 E[(A_j x)ᵀ Σ (A_k y)] for any x and y with E[x yᵀ] = Σ. There are two ways to make such a pair.

`FilteredProbes` filters random signs by √|Λ| for x and by sign(Λ) √|Λ| for y, where Λ holds the
eigenvalues of a circulant embedding of Σ. That is unbiased even if some are negative. But negative
ones add power to x that cancels only on average, and under a smooth, tapered spectrum it can exceed
the true power by many decades. In that case `WhitenedProbes` is used. It puts random signs on the
frequencies of the whitened periodogram, and needs only products with Σ.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.keys import complex_signs
from dwjax._runtime.types import AnyArray, Matrix, Shape
from dwjax.kernels.base import Kernel
from dwjax.spatial.embedding import Embedding, embed
from dwjax.spatial.fourier import HalfSpectrum, irfftn, multiplicity, negated
from dwjax.spatial.lag_table import from_periodic, split_blocks
from dwjax.spatial.matrices import inverse
from dwjax.whittle.joint_window import JointWindow
from dwjax.whittle.window import Window

# Limits on the power that negative eigenvalues add to a probe, relative to Ī.
_NEGLIGIBLE_EXCESS = 1e-6  # below this their signs are ignored, which halves the work
_TOLERABLE_EXCESS = 5.0  # above this `WhitenedProbes` is used, which is dearer but less noisy


class ScoreForms(NamedTuple):
    """Ī and ∇log Ī at one θ. With them the score ½ Σ ∇log Ī (I / Ī - 1) needs only I."""

    mean: HalfSpectrum
    slopes: Array  # ∂ log Ī for each parameter, stacked; for several variables, W ∂Ī Wᴴ


class SpectralProbes(eqx.Module):
    """Unbiased estimates of J at one θ.

    Attributes:
        window: The transform F.
        embedding: Gives products with Σ.
        whitener: The W, at each frequency, that gives W F x unit variance.
        diagonals: The D_j for which A_j = Fᴴ Wᴴ D_j W F.
    """

    window: Window | JointWindow
    embedding: Embedding
    whitener: HalfSpectrum
    diagonals: Array
    first_pairs: ClassVar[int] = 4

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return self.embedding.working_bytes * len(self.diagonals)

    @abc.abstractmethod
    def estimate_pair(self, key: Array) -> Array:
        """Two independent estimates, stacked."""

    def estimates(self, key: Array, pairs: range) -> np.ndarray:
        """Two independent estimates for each of these indices, stacked."""
        samples = map_items(
            probe_pair,
            np.array(pairs),
            self,
            key,
            item_bytes=self.working_bytes,
            max_batch=4,
            label="probing J",
            usual_count=2 * self.first_pairs,
        )
        return samples.reshape(-1, *samples.shape[2:])


def probe_pair(index: Array, probes: SpectralProbes, key: Array) -> Array:
    """The two estimates with this index."""
    return probes.estimate_pair(jax.random.fold_in(key, index))


class FilteredProbes(SpectralProbes):
    """Probes from the real and imaginary parts of one complex FFT. Unless `signed`, y is x."""

    signed: bool = eqx.field(static=True)

    def estimate_pair(self, key: Array) -> Array:
        window, embedding = self.window, self.embedding
        noise = complex_signs(key, embedding.size)
        weights = embedding.eigenvalues * multiplicity(embedding.size) / math.prod(embedding.size)

        def applied(field: Array) -> Array:
            """The transforms of A_j x, in which a product with Σ is one with Λ."""
            spectrum = self.whitener**2 * window.transform(field)
            return jax.lax.map(
                lambda diagonal: embedding.transform(window.adjoint(diagonal * spectrum)),
                self.diagonals,
            )

        def estimate(fields: Array) -> Array:
            transforms = jax.lax.map(applied, fields)
            return _symmetric_products(weights, transforms[0], transforms[-1])

        signs = jnp.sign(embedding.eigenvalues)
        signs = jnp.stack([jnp.abs(signs), signs][: 1 + self.signed])
        fields = jax.lax.map(lambda signs: embedding.filter(noise, signs), signs)
        return jax.lax.map(estimate, fields.swapaxes(0, 1))


class WhitenedProbes(SpectralProbes):
    """Probes of 2 tr(S K D_j K D_k S⁻¹), where K is the correlation matrix of W F x.

    The diagonal `balance`, S, leaves the trace as it is. Choosing S² in proportion to the size of
    D makes the matrix nearly symmetric, which can lower a probe's variance tenfold.
    """

    balance: HalfSpectrum

    def or_filtered(self) -> SpectralProbes:
        """Where no eigenvalue is negative, `FilteredProbes` are as accurate in half the time."""
        if isinstance(self.window, JointWindow) or self.window.from_errors is not None:
            return self
        if not is_concrete(self):
            return _EitherProbes(
                self.window, self.embedding, self.whitener, self.diagonals, self.balance
            )
        return self._filtered() if np.asarray(self.embedding.eigenvalues).min() >= 0 else self

    def estimate_pair(self, key: Array) -> Array:
        return jax.lax.map(self._estimate, jax.random.split(key))

    def _estimate(self, key: Array) -> Array:
        shape, each_times = self.window.grid.shape, jax.vmap(self.window.algebra.times, (0, None))
        counts = multiplicity(shape).reshape((1,) * (self.balance.ndim - 1) + (-1,))
        signs = complex_signs(key, self.whitener.shape[-self.balance.ndim :]) / np.sqrt(2)
        # Where the half spectrum holds both ω and -ω, they must be conjugates.
        paired = (
            signs + negated(signs, range(signs.ndim - len(shape), signs.ndim - 1)).conj()
        ) / np.sqrt(2)
        signs = jnp.where(counts == 1, paired, signs)
        right = each_times(self.diagonals, signs / jnp.where(self.balance > 0, self.balance, 1))
        products = jax.lax.map(
            self._correlated, jnp.concatenate([(signs * self.balance)[None], right])
        )
        return _symmetric_products(counts, each_times(self.diagonals, products[0]), products[1:])

    def _filtered(self) -> FilteredProbes:
        return FilteredProbes(self.window, self.embedding, self.whitener, self.diagonals, False)

    def _correlated(self, spectrum: HalfSpectrum) -> HalfSpectrum:
        """K z."""
        window, algebra = self.window, self.window.algebra
        field = window.adjoint(algebra.whiten_adjoint(self.whitener, spectrum))
        product = self.embedding @ field
        if window.error_variances is not None:
            product += window.error_variances * field
        return algebra.whiten(self.whitener, window.transform(product))


class _EitherProbes(WhitenedProbes):
    """The choice of `or_filtered`, made inside a compiled program."""

    def estimate_pair(self, key: Array) -> Array:
        exact = self.embedding.eigenvalues.min() >= 0
        return jax.lax.cond(
            exact,
            lambda: self._filtered().estimate_pair(key),
            lambda: WhitenedProbes.estimate_pair(self, key),
        )


def make_probes(
    window: Window | JointWindow,
    counts: HalfSpectrum,
    information: Matrix,
    forms: ScoreForms,
    kernel: Kernel,
    size: Shape,
) -> SpectralProbes:
    """The cheapest kind that is accurate, given H and the score's forms, at this embedding size."""
    embedding, whitener, diagonals, balance, excess = _prepare(
        size, window, counts, forms, inverse(information), kernel
    )
    # A compiled program cannot choose, so it takes the kind that is always accurate.
    if excess is None or not is_concrete(excess) or float(excess) > _TOLERABLE_EXCESS:
        return WhitenedProbes(window, embedding, whitener, diagonals, balance)
    return FilteredProbes(
        window, embedding, whitener, diagonals, signed=float(excess) > _NEGLIGIBLE_EXCESS
    )


@stage(static=1)
def _prepare(
    size: Shape,
    window: Window | JointWindow,
    counts: HalfSpectrum,
    forms: ScoreForms,
    covariance: Matrix,
    kernel: Kernel,
) -> tuple[Embedding, HalfSpectrum, Array, HalfSpectrum, Array | None]:
    """The probes' arrays, and the mean power that negative eigenvalues add, relative to Ī."""
    shape, embedding = window.grid.shape, embed(kernel, window.grid, size)
    diagonals = forms.slopes * (counts / multiplicity(counts.shape[:-1] + shape[-1:]) / 2)[None]
    sizes = jnp.sum(diagonals * jnp.tensordot(covariance, diagonals, 1), axis=0)
    whitener = window.algebra.whitener(forms.mean, window.scale)
    balance = jnp.sqrt(jnp.sqrt(jnp.abs(window.algebra.total(sizes))))
    if isinstance(window, JointWindow) or window.is_prewhitened or window.from_errors is not None:
        # These get `WhitenedProbes`: filters magnify that power, and one kind of probe keeps the
        # random numbers common to all θ. With known errors, no circulant holds Σ.
        return embedding, whitener, diagonals, balance, None
    added = from_periodic(irfftn(2 * jnp.maximum(-embedding.eigenvalues, 0), size), shape)
    excess = jnp.sum(counts * window.weighting.expected(split_blocks(added))[0] / forms.mean)
    return embedding, whitener, diagonals, balance, excess / counts.sum()


def _symmetric_products(weights: AnyArray, left: Array, right: Array) -> Array:
    """M + Mᵀ, where M_jk = Re Σ weights · left_j · conj(right_k)."""

    def entry(j: int, k: int) -> Array:
        return jnp.sum(weights * (left[j] * right[k].conj() + left[k] * right[j].conj()).real)

    indices = range(len(left))
    lower = {(j, k): entry(j, k) for j in indices for k in range(j + 1)}
    return jnp.array([[lower[max(j, k), min(j, k)] for k in indices] for j in indices])
