"""Prediction at any places: kriging of each from observed values near and far.

The trend is estimated from all the data, through Vecchia's factor. A draw is the mean plus the
error that this predictor makes on values simulated jointly at the data and the targets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.points import Sites
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget
from dwjax.linalg.conditionals import matrices_of, pair_covariances, patterns_of
from dwjax.linalg.neighbours import NO_CELL, nearest
from dwjax.linalg.point_factor import PointFactor, point_factor, round_neighbourhoods, singular
from dwjax.prediction.models import Kernels
from dwjax.prediction.places import Places
from dwjax.runtime.batching import map_items
from dwjax.runtime.keys import host_generator
from dwjax.runtime.progress import progress_bar

# As in `neighbours`, but more of them: there is no solve with all the data to follow.
_LAYERS = ((1 / 256, 8), (1 / 64, 8), (1 / 16, 12), (1 / 4, 20), (1, 48))
_FACTOR_NEIGHBOURS, _ROUGHNESS_NEIGHBOURS, _ROUGHNESS_PRIOR = 20, 60, 10
_FEWEST_KERNELS, _KERNELS = 3, 8  # drawn from a posterior
_AGREEMENT = 0.02  # of the sd
_TARGETS_TOGETHER = 64
_JITTER = 1e-13


class Kriged(NamedTuple):
    """One kernel's predictor. `trend_root` times white noise is the error from the trend."""

    weights: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    trend_root: np.ndarray
    whitened: np.ndarray


class Nearby:
    """The neighbours of every target, which all kernels like this one share."""

    def __init__(self, places: Places, kernel: Kernel, latent: bool = False) -> None:
        self.places, self.columns, self.count = places, places.columns(), len(places.values)
        self.observed, total = places.sites[: self.count], len(places.sites.positions)
        found, metric = round_neighbourhoods(self.observed, kernel)
        self.ordered, self.targets = found.points, places.sites[self.count :].mapped(metric)
        self.patterns = patterns_of(found, min(_FACTOR_NEIGHBOURS, self.count - 1))
        # Without new noise the sd is smaller, and the same accuracy takes more neighbours.
        layers = tuple((share, count * (1 + latent)) for share, count in _LAYERS)
        if self.count <= sum(count for _, count in layers):
            layers = ((1, self.count),)
        self.around = found.around(self.targets, layers)
        self.noisy = np.arange(total) < (self.count if latent else total)

    def krige(self, kernel: Kernel) -> Kriged:
        """With the trend's own uncertainty in the variance."""
        values, (known, wanted) = self.places.values, np.split(self.columns, [self.count], axis=1)
        patterns = np.column_stack([self.around, np.arange(self.count, len(self.noisy))]).astype(
            np.int32
        )
        padded = np.resize(
            patterns, (-(-len(patterns) // _TARGETS_TOGETHER), _TARGETS_TOGETHER, patterns.shape[1])
        )
        shared = (kernel, jax.device_put(self.places.sites), jax.device_put(self.noisy))
        item_bytes = 32 * _TARGETS_TOGETHER * patterns.shape[1] ** 2
        found = map_items(
            _regress, padded, *shared, item_bytes=item_bytes, label="weighing neighbours"
        )
        weights, variance = (x.reshape(-1, *x.shape[2:])[: len(patterns)] for x in found)
        if not np.isfinite(variance).all():
            raise RuntimeError(singular(kernel))
        factor = point_factor(kernel, self.observed, self.patterns)
        ordinary = known @ values
        whitened = factor(values - ordinary @ known)
        basis, triangle = np.linalg.qr(factor(known).T)
        missed = wanted - self._weighted(weights, known)
        coefficients = ordinary + np.linalg.solve(triangle, basis.T @ whitened)
        trend_root = np.linalg.solve(triangle.T, missed)
        mean = self._weighted(weights, values) + coefficients @ missed
        variance = np.maximum(variance, 0) + np.sum(trend_root**2, axis=0)
        return Kriged(weights, mean, variance, trend_root, whitened - basis @ (basis.T @ whitened))

    def roughness(self, kriged: Kriged) -> np.ndarray:
        """The root mean square of the whitened residuals near each target, shrunk towards 1."""
        count = min(_ROUGHNESS_NEIGHBOURS, self.count)
        squares = np.sum(kriged.whitened[nearest(self.ordered, self.targets, count)] ** 2, axis=1)
        return np.sqrt((squares + _ROUGHNESS_PRIOR) / (count + _ROUGHNESS_PRIOR))

    def errors(self, kriged: Kriged, joint: PointFactor, count: int, key: Array) -> np.ndarray:
        """Joint draws of the predictor's error."""
        pairs = map_items(
            _draw_pair,
            np.arange(-(-count // 2)),
            joint,
            key,
            item_bytes=joint.working_bytes,
            max_batch=1,
            steps=1,
        )
        simulated = pairs.reshape(-1, len(self.noisy))[:count]
        from_trend = (
            host_generator(key).normal(size=(count, len(kriged.trend_root))) @ kriged.trend_root
        )
        return simulated[:, self.count :] - self._weighted(kriged.weights, simulated) + from_trend

    def _weighted(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        pairs = zip(weights.T, self.around.T, strict=True)
        return np.asarray(sum(weight * values[..., cells] for weight, cells in pairs))


def condition_nearby(
    places: Places,
    kernels: Kernels,
    typical: Kernel,
    num_draws: int,
    key: Array,
    latent: bool,
    local_variance: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The mean, the sd and draws at the targets, averaged over the kernels, and the sd's error."""
    nearby, count = Nearby(places, typical, latent), min(kernels.number, _KERNELS)
    first = [nearby.krige(kernels.at(index)) for index in range(min(count, _FEWEST_KERNELS))]
    count = len(first) if _agree(first) else count
    draws = np.empty((num_draws, len(nearby.targets)))
    if num_draws:
        together = round_neighbourhoods(places.sites, typical)[0]
        patterns = patterns_of(together, min(_FACTOR_NEIGHBOURS, len(nearby.noisy) - 1))
    means, variances = np.empty((2, count, len(nearby.targets)))
    with progress_bar("predicting", count) as bar:
        for index in range(count):
            kernel = kernels.at(index)
            kriged = first.pop(0) if first else nearby.krige(kernel)
            means[index], variances[index] = kriged.mean, kriged.variance
            if own := len(draws[index::count]):
                joint = point_factor(
                    kernel, places.sites, patterns, _always_distinct(nearby.noisy, kernel)
                )
                draws[index::count] = kriged.mean + nearby.errors(
                    kriged, joint, own, jax.random.fold_in(key, index)
                )
            bar.update()
    mean, each = means.mean(0), variances + (means - means.mean(0)) ** 2 * count / max(count - 1, 1)
    variance = each.mean(0)
    error = (
        np.sqrt(np.mean(each.var(0) / np.maximum(variance, 1e-300) ** 2) / max(count - 1, 1)) / 2
    )
    scale = nearby.roughness(kriged) if local_variance else 1.0
    return mean, scale * np.sqrt(variance), mean + scale * (draws - mean), float(error)


def _agree(several: list[Kriged]) -> bool:
    """Whether the kernel hardly matters, as when there are many data."""
    found = np.array([(each.mean, np.sqrt(each.variance)) for each in several])
    return bool(found.var(0).sum() < _AGREEMENT**2 * several[0].variance.sum())


def _always_distinct(noisy: np.ndarray, kernel: Kernel) -> np.ndarray:
    """Without a nugget every point is noiseless, and gets the jitter that a repeat needs."""
    return noisy & has_part(kernel, Nugget)


def _regress(patterns: Array, kernel: Kernel, sites: Sites, noisy: Array) -> tuple[Array, Array]:
    matrices = jnp.moveaxis(matrices_of(pair_covariances(kernel, sites, patterns, noisy)), -1, 0)
    among, across = matrices[:, :-1, :-1], matrices[:, :-1, -1:]
    jitter = _JITTER * among[:, :1, :1] * jnp.eye(among.shape[1])[None]
    factor = jax.lax.linalg.cholesky(among + jitter, symmetrize_input=False)
    weights = jax.scipy.linalg.cho_solve((factor, True), across)[..., 0]
    weights = jnp.where(patterns[:, :-1] == NO_CELL, 0, weights)
    return weights, matrices[:, -1, -1] - jnp.sum(weights * across[..., 0], axis=1)


def _draw_pair(index: Array, joint: PointFactor, key: Array) -> Array:
    return joint.sample_pair(jax.random.fold_in(key, index))
